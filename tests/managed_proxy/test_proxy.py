"""`serve --proxy`, with the real proxies."""

import http.client
import signal
import socket
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import psutil
import pytest

from authz.loopback.network import accepts, free_address, status_of
from authz.proxies.rendering import PROXY_KEY_VARIABLE
from authz.transports import ext_authz
from authz.transports import ext_authz_pb2 as pb
from tests.support.certs import Authority
from tests.support.core import token
from tests.support.deployment import ITEMS, Electric, Service, eventually, need, send
from tests.support.remote import Reply

ANN = token(sub="ann", org_id="a")
TARGET = "/shapes/items?offset=-1"
RULES = [{"where": "org_id = $1", "params": ["claims.org_id"]}]
SHAPES = {"items": {"table": ITEMS, "rules": RULES}}

each_proxy = pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy"])


def serve(stack, kind, electric, *options, **sections):
    need(kind.partition("-")[0])
    address, scratch = free_address(), stack.directory / "tmp"
    scratch.mkdir()
    options = ["--proxy", kind, "--listen", address, *options]
    env = {"TMPDIR": str(scratch)}
    service = Service(stack, electric, options=options, env=env, shapes=SHAPES, **sections)
    service.address, service.front, service.scratch = address, f"http://{address}", scratch
    return service


def proxy_process(service):
    children = psutil.Process(service.process.popen.pid).children()
    (proxy,) = (child for child in children if child.name() in ("envoy", "caddy"))
    return proxy


def keep_asking(address, done, keep_alive):
    seen, connection = Counter(), http.client.HTTPConnection(str(address), timeout=20)
    headers = {"Authorization": f"Bearer {ANN}", "X-Org": "a"}
    while not done.is_set():
        try:
            connection.request("GET", TARGET, headers=headers)
            answer = connection.getresponse()
            answer.read()
            seen[answer.status] += 1
        except (OSError, http.client.HTTPException) as error:
            seen[type(error).__name__] += 1
            connection.close()
        if not keep_alive:
            connection.close()
    connection.close()
    return seen


@each_proxy
def test_changes_reach_the_proxy_under_load_and_lose_no_request(kind, stack, electric):
    service = serve(stack, kind, electric, listen={"proxy_key": "k" * 32})
    assert send(service.front, TARGET, ANN).ids == [1, 2, 3]
    org = 'headers["x-org"]'
    by_header = [{"when": f"{org} == claims.org_id", "where": "org_id = $1", "params": [org]}]
    needs_header = {"items": {"table": ITEMS, "headers": ["x-org"], "rules": by_header}}
    done, proxy = threading.Event(), proxy_process(service)
    with ThreadPoolExecutor() as pool:
        clients = [pool.submit(keep_asking, service.address, done, n % 2) for n in range(6)]
        try:
            service.reload(shapes=needs_header)
            service.reload(cors={"origins": ["https://app.example.com"]})
            service.reload(max_age="7s")
        finally:
            done.set()
    assert set(sum((client.result() for client in clients), Counter())) == {200}
    assert "max-age=7" in send(service.front, TARGET, ANN).names("cache-control")
    assert (proxy_process(service), service.metric("proxy_file_stale")) == (proxy, 0)


@each_proxy
def test_an_open_poll_outlasts_a_change(kind, stack, remote):
    released = threading.Event()
    remote.routes["*"] = lambda _: released.wait(30) and Reply(["late"])
    service = serve(stack, kind, Electric(remote.url, "s"))
    with ThreadPoolExecutor() as pool:
        poll = pool.submit(send, service.front, TARGET, ANN)
        eventually(lambda: remote.requests)
        service.reload(cors={"origins": ["https://app.example.com"]}, max_age="0s")
        assert not poll.done()
        released.set()
        assert poll.result().json == ["late"]


@each_proxy
def test_a_killed_proxy_comes_back_and_stopping_leaves_nothing(kind, stack, electric):
    service = serve(stack, kind, electric)
    service.reload(max_age="9s")
    proxy_process(service).kill()
    service.reload(max_age="7s")
    eventually(lambda: service.metric("proxy_restarts_total") == 1)
    eventually(lambda: status_of(service.url("admin") + "/readyz") == 200)
    assert "max-age=7" in send(service.front, TARGET, ANN).names("cache-control")
    children = psutil.Process(service.process.popen.pid).children()
    service.process.stop()
    assert service.process.popen.returncode == 0
    assert ([c for c in children if c.is_running()], list(service.scratch.iterdir())) == ([], [])


@pytest.mark.parametrize("options", [["envoy"], ["envoy-http", "--cache"], ["caddy"]], ids=" ".join)
def test_with_no_setting_only_its_own_proxy_gets_the_secret(options, stack, remote):
    need("varnishd")
    remote.routes["*"] = ["rows"]
    service = serve(stack, options[0], Electric(remote.url, "hush"), *options[1:])
    public = {"items": {"table": ITEMS, "anonymous": True, "rules": [{"all_rows": True}]}}
    service.reload(shapes=public)
    assert send(service.front, TARGET).json == ["rows"]

    by_http = service.ask(TARGET)
    assert (by_http.json["error"], by_http.header("x-electric-uri")) == ("invalid_proxy_key", None)
    check = pb.CheckRequest(
        attributes={"request": {"http": {"method": "GET", "path": TARGET.encode()}}}
    )
    with grpc.insecure_channel(str(service.addresses["grpc"])) as channel:
        by_grpc = channel.unary_unary(ext_authz.CHECK)(check.SerializeToString(), timeout=20)
    assert (b"invalid_proxy_key" in by_grpc, b"hush" in by_grpc) == (True, False)

    # No admin endpoint is on a port, and all that it keeps is in a directory closed to others.
    supervisor = psutil.Process(service.process.popen.pid)
    parts = [supervisor, *supervisor.children(recursive=True)]
    sockets = [one for part in parts for one in part.net_connections("all")]
    ports = {one.laddr.port for one in sockets if one.status == psutil.CONN_LISTEN}
    assert ports == {
        service.address.port,
        *(service.addresses[n].port for n in ("grpc", "http", "admin")),
    }
    (directory,) = service.scratch.iterdir()
    named = {
        Path(one.laddr).parent for one in sockets if one.family == socket.AF_UNIX and one.laddr
    }
    assert (named, directory.stat().st_mode & 0o777) == ({directory}, 0o700)

    key = proxy_process(service).environ()[PROXY_KEY_VARIABLE]
    shown = [service.process.output(), remote.requests, *(part.cmdline() for part in parts)]
    shown += [file.read_bytes() for file in directory.iterdir() if file.is_file()]
    assert (len(key), key in str(shown)) == (64, False)


def test_no_other_program_can_listen_for_the_key_while_the_workers_are_down(stack, remote):
    service = serve(stack, "caddy", Electric(remote.url, "s"))
    supervisor = psutil.Process(service.process.popen.pid)
    (worker,) = set(supervisor.children()) - {proxy_process(service)}
    supervisor.suspend()  # so that it starts no new worker
    try:
        worker.kill()
        for name in ("http", "grpc"):
            eventually(lambda name=name: not accepts(service.addresses[name]))
            with pytest.raises(OSError, match="in use"):
                socket.create_server(service.addresses[name]).close()
    finally:
        supervisor.resume()
    eventually(lambda: send(service.front, TARGET).status == 401)


def test_it_is_not_ready_without_its_proxy_which_ends_if_the_service_is_killed(stack, electric):
    service = serve(stack, "envoy", electric)
    proxy_process(service).kill()
    ready = lambda: send(service.url("admin"), "/readyz").body  # noqa: E731
    eventually(lambda: b"waiting for the proxy" in ready())
    eventually(lambda: ready().startswith(b"ready"))
    service.process.popen.send_signal(signal.SIGKILL)
    eventually(lambda: not accepts(service.address))


@each_proxy
def test_a_refused_change_keeps_all_as_it_was_and_a_renewal_is_served(kind, stack, electric):
    first, second = Authority(stack), Authority(stack)
    cert, key, new_cert, new_key = map(Path, (first.cert, first.key, second.cert, second.key))
    service = serve(stack, kind, electric, "--tls-cert", cert, "--tls-key", key)

    def ask(authority):
        return send(service.front, TARGET, ANN, context=authority.context()).status

    cert.write_bytes(new_cert.read_bytes())  # beside the old key
    service.path.write_text(service.text(shapes={}))
    (problem,) = eventually(lambda: service.events("reload_refused"))[0]["problems"]
    assert (problem.startswith(f"--proxy {kind}: "), "key" in problem) == (True, True)
    assert (ask(first), service.metric("config_stale")) == (200, 1)
    key.write_bytes(new_key.read_bytes())
    service.reload()
    assert ask(second) == 200


@pytest.mark.parametrize(
    ("args", "has_url", "said"),
    [
        (["--listen", "127.0.0.1:1"], True, "--listen goes with --proxy"),
        (["--proxy", "caddy", "--listen", "TAKEN"], True, "--listen: cannot listen on"),
        (["--proxy", "envoy", "--tls-cert", "/no.pem", "--tls-key", "/no"], True, "read /no.pem"),
        (["--proxy", "caddy", "--tls-cert", "a+key", "--tls-key", "a+key"], True, "is not shown"),
        (["--proxy", "envoy", "--listen", "OURS"], True, "the service's own listeners"),
        (["--proxy", "envoy"], False, "is off, so it needs --electric"),
    ],
)
def test_what_cannot_start_says_why(args, has_url, said, stack, remote):
    service = Service(stack, Electric(remote.url if has_url else "", "s"))
    service.process.stop()
    addresses = {"TAKEN": remote.address, "OURS": service.addresses["http"]}
    args = [str(addresses.get(arg, arg)) for arg in args]
    command = [sys.executable, "-m", "authz", "serve", "-c", service.path]
    command += ["--listen", str(free_address()), *args]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode, said in result.stderr) == (2, True), result.stderr


def test_the_proxy_has_none_of_our_secrets_and_keeps_its_electric(stack, remote, monkeypatch):
    monkeypatch.setenv("AUTH_SECRET", "hush")
    service = serve(stack, "caddy", Electric(remote.url, "s"))
    assert "hush" not in proxy_process(service).environ().values()
    service.path.write_text(service.text(electric={"url": "http://127.0.0.1:1", "secret": "new"}))
    assert "needs a restart" in str(eventually(lambda: service.events("reload_refused")))
