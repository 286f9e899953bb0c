"""Real processes on loopback, and a client that sends exactly the bytes it is given."""

import fcntl
import http.client
import json
import os
import secrets
import signal
import sys
import tempfile
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

import psycopg
import pytest
import yaml

from authz import proxies
from authz.loader.load import load
from authz.loopback.network import free_address, status_of
from authz.proxies.programs import find_program
from harness.stack import read_metric
from tests.support.core import ELECTRIC_SECRET, ROOT, document

# Prefixed, as the database may be someone's own.
ITEMS, USERS, OTHER_ITEMS = "authz_items", "authz_users", '"Authz_Items"'
ROOMS = "authz_rooms"  # starts empty
OURS = '{"time":"'
ROWS = "(1,'a','a one','note 1'), (2,'a','a two','note 2'), (3,'a','a three','note 3'), (4,'b','b one','note 4'), (5,'b','b two','note 5')"
COLUMNS = "(id int primary key, org_id text, title text, secret_note text)"


def need(program):
    return find_program(program) or pytest.skip(f"{program} is not installed")


def history_for(kind):
    """The part of a policy that this kind of proxy needs."""
    return {"history": "all"} if kind == "traefik" else {}


def eventually(condition, seconds=15, progress=lambda: 0):
    """Fails once `progress`, such as a process's CPU time, has hardly grown for `seconds`."""
    deadline, seen = time.monotonic() + seconds, progress()
    while not (result := condition()):
        if time.monotonic() > deadline:
            assert progress() > seen + 0.5, "the condition never came true"
            deadline, seen = time.monotonic() + seconds, progress()
        time.sleep(0.03)
    return result


class Database:
    def __init__(self, url):
        self.url = url
        self.run(f"drop table if exists {ITEMS}, {USERS}, {OTHER_ITEMS}, {ROOMS}")
        self.new_table(ITEMS)
        self.run(f"create table {OTHER_ITEMS} {COLUMNS}; insert into {OTHER_ITEMS} values (9, 'a')")
        self.run(f"create table {USERS} (id int primary key, org_id text, password_hash text)")
        self.run(f"insert into {USERS} values (71, 'a', 'hash-a'), (72, 'b', 'hash-b')")
        self.run(f"create table {ROOMS} {COLUMNS}")

    def run(self, statement):
        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute(statement)

    def new_table(self, name=None):
        name = name or f"authz_{secrets.token_hex(4)}"
        self.run(f"create table {name} {COLUMNS}; insert into {name} values {ROWS}")
        return name


@dataclass
class Response:
    status: int
    raw_headers: list
    body: bytes

    def header(self, name):
        return ", ".join(v for k, v in self.raw_headers if k.lower() == name) or None

    def names(self, header):
        return {part.strip().lower() for part in (self.header(header) or "").split(",")}

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def rows(self):
        messages = self.json.get("data", []) if isinstance(self.json, dict) else self.json
        return [message["value"] for message in messages if "value" in message]

    @property
    def ids(self):
        return sorted(int(row["id"]) for row in self.rows)

    @property
    def position(self):
        return f"handle={self.header('electric-handle')}&offset={self.header('electric-offset')}"


def send(url, target, bearer=None, method="GET", headers=(), body=None, context=None):
    netloc = urlsplit(url).netloc
    if context:
        connection = http.client.HTTPSConnection(netloc, timeout=40, context=context)
    else:
        connection = http.client.HTTPConnection(netloc, timeout=40)
    headers = list(headers.items() if isinstance(headers, dict) else headers)
    headers += [("Authorization", f"Bearer {bearer}")] if bearer else []
    body = json.dumps(body).encode() if isinstance(body, dict) else body
    chunked = ("Transfer-Encoding", "chunked") in headers
    if body is not None and not chunked:
        headers.append(("Content-Length", len(body)))
    try:
        connection.putrequest(method, target, skip_accept_encoding=True)
        for name, value in headers:
            connection.putheader(name, value)
        try:
            connection.endheaders(body, encode_chunked=chunked)
        except (BrokenPipeError, ConnectionResetError):
            if not body:  # with one, the answer may simply have come first
                raise
        response = connection.getresponse()
        return Response(response.status, response.getheaders(), response.read())
    finally:
        connection.close()


@dataclass
class Electric:
    url: str
    secret: str
    process: object = None
    ca: str = ""

    @classmethod
    def start(cls, stack, database, *options, secret=ELECTRIC_SECRET):
        url, process = stack.standin(database.url, secret, *options)
        return cls(url, secret, process)

    def send(self, target, **options):
        return send(self.url, f"{target}&secret={self.secret}", **options)

    def report(self):
        return self.send("/stand-in/report?").json


class Service:
    def __init__(self, stack, electric, workers=1, listen=(), env=(), options=(), **sections):
        self.env, self.options = dict(env), options
        self.stack, self.electric, self.workers = stack, electric, workers
        self.addresses = {name: free_address() for name in ("grpc", "http", "admin", "public")}
        listen = {name: str(a) for name, a in self.addresses.items()} | {
            "drain": "0s",
            **dict(listen),
        }
        given = {"url": electric.url or "off"}
        given |= {key: getattr(electric, key) for key in ("secret", "ca") if getattr(electric, key)}
        self.document = document(electric=given, listen=listen, **sections)
        self.path = stack.file("authz.yaml", self.text())
        self.config = load(self.path, {**os.environ, **self.env}).config
        self.start()

    def text(self, **sections):
        return yaml.safe_dump(self.document | sections)

    def start(self):
        self.process = self.stack.service(self.path, self.env, self.workers, *self.options)

    def reload(self, **sections):
        generation = self.metric("config_generation")
        self.path.write_text(self.text(**sections))
        self.process.popen.send_signal(signal.SIGHUP)
        eventually(lambda: self.metric("config_generation") > generation)

    def url(self, listener):
        return f"http://{self.addresses[listener]}"

    def ask(self, target, bearer=None, route="/forward-auth/rewrite", headers=(), **options):
        forwarded = {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": target, **dict(headers)}
        return send(self.url("http"), route, bearer, headers=forwarded, **options)

    def events(self, name):
        # A proxy that the service runs writes to the same file, through standard error.
        whole = self.process.output().split("\n")[:-1]
        lines = [json.loads(line) for line in whole if line.startswith(OURS)]
        return [line for line in lines if line.get("event") == name]

    def metric(self, name, **labels):
        return read_metric(self.addresses["admin"], name, **labels)


class Proxy:
    """`kind` may end in a version of Caddy, as in caddy-legacy@2.8.4."""

    def __init__(
        self,
        stack,
        kind,
        service,
        edit=None,
        env=(),
        ready=401,
        text=None,
        host="127.0.0.1",
        **deployment,
    ):
        self.kind, _, version = kind.partition("@")
        self.service, self.address = service, free_address()._replace(host=host)
        self.url = f"http://{self.address}"
        program = ROOT / f".tools/caddy-{version}/bin/caddy" if version else None
        if program and not program.exists():
            pytest.skip(f"Caddy {version} is not installed; `make test` installs it")
        program = program or need(self.kind.partition("-")[0])
        at = proxies.Deployment(self.address, **{"electric": service.electric.url, **deployment})
        self.text = text(self) if text else proxies.render(self.kind, at, service.config)
        if edit:
            edited = edit(self.text)
            assert edited != self.text
            self.text = edited
        self.process = stack.proxy(self.kind, self.text, self.address, dict(env), program)
        if ready:
            path = service.config.shape_path
            self.process.wait_until(lambda: status_of(self.url + path) == ready)

    def send(self, target, bearer=None, **options):
        return send(self.url, target, bearer, **options)


def start_demo(stack, *args, env=()):
    """One at a time, even across test processes, as each prefers the same ports."""
    with open(f"{tempfile.gettempdir()}/authz-demo.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        demo = stack.run("demo", [sys.executable, "-m", "authz", "demo", *args], dict(env))
        return demo.wait_until(lambda: "Ctrl-C" in demo.output(), 90)
