"""The deployment that every part of the benchmark uses."""

import functools
import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import psutil
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from authz import proxies
from authz.config.load import load
from authz.demo.stack import Process, Stack, free_address, read_metric, wait_for_route
from authz.identity import keys
from authz.settings.values import Address
from authz.signing import sign

SECRET = "benchmark-secret-0123456789abcdef"
ELECTRIC_SECRET = "benchmark-electric-secret"
WHERE = "org_id = $1"
# As Electric's client writes a live request; the two blanks are the offset and the organisation.
TARGET = (
    "/v1/shape?cursor=69295880&handle=69896998-1797727867679638&live=true&log=full"
    "&offset={}_0&params%5B1%5D={}&table=items&where=org_id+%3D+%241"
)
_EC = ec.generate_private_key(ec.SECP256R1())
PUBLIC_PEM = (
    _EC.public_key()
    .public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    .decode()
)
KEYS = {"HS256": keys.secret_key(SECRET), "ES256": keys.Key(_EC, ("ES256",), "es")}


def shape_token(org: str, algorithm: str = "HS256", user: object = "") -> str:
    shape = {"table": "items", "where": WHERE, "params": [org]}
    claims = {"sub": f"user-{org}{user}", "exp": int(time.time()) + 7200, "shape": shape}
    return sign(KEYS[algorithm], claims)


@functools.cache
def tokens(algorithm: str, count: int, prefix: str = "org") -> list[tuple[str, str]]:
    orgs = (f"{prefix}{number}" for number in range(count))
    return [(org, shape_token(org, algorithm)) for org in orgs]


def settings(**sections: Any) -> dict[str, Any]:
    issuers = [{"name": "hs", "secret": SECRET}, {"name": "es", "public_key": PUBLIC_PEM}]
    return {
        "electric": {"secret": ELECTRIC_SECRET},
        "issuers": [issuer | {"shape_tokens": True} for issuer in issuers],
        **sections,
    }


def family(process: Process) -> list[psutil.Process]:
    parent = psutil.Process(process.popen.pid)
    return [parent, *parent.children(recursive=True)]


def megabytes(processes: Iterable[psutil.Process]) -> float:
    return sum(process.memory_info().rss for process in processes) / 1e6


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


class Replica:
    def __init__(self, stack: Stack, workers: int = 1) -> None:
        self._stack, self._workers = stack, workers
        self.addresses = {name: free_address() for name in ("grpc", "http", "admin")}
        self.settings = settings(listen={name: str(at) for name, at in self.addresses.items()})
        self.path = stack.file("authz.yaml", json.dumps(self.settings))
        self.start()

    def start(self) -> None:
        self.process = self._stack.service(self.path, workers=self._workers)

    def listener(self, kind: str) -> Address:
        return self.addresses["grpc" if kind == "envoy" else "http"]

    def metric(self, name: str, **labels: str) -> float:
        return read_metric(self.addresses["admin"], name, **labels)


@dataclass
class Front:
    address: Address
    process: Process

    @property
    def url(self) -> str:
        return f"http://{self.address}"


def proxy_text(kind: str, address: Address, electric: str, authz: Sequence[Address]) -> str:
    config = load(None, {}, need_secrets=False).config
    return proxies.render(kind, proxies.Deployment(address, electric, authz), config)


def start_proxy(stack: Stack, kind: str, electric: str, replicas: Sequence[Replica]) -> Front:
    address = free_address()
    text = proxy_text(kind, address, electric, [replica.listener(kind) for replica in replicas])
    front = Front(address, stack.proxy(kind, text, address))
    wait_for_route(front.process, address)
    return front


def start_static_upstream(stack: Stack) -> str:
    """nginx with Electric's headers. It demands the secret, and echoes the query that it got."""
    address = free_address()
    text = f"""error_log stderr; events {{ worker_connections 4096; }}\nhttp {{
      access_log off; keepalive_requests 100000000;
      server {{ listen {address} backlog=4096; default_type application/json;
        if ($arg_secret != {ELECTRIC_SECRET}) {{ return 401; }}
        add_header cache-control "public, max-age=5, stale-while-revalidate=5";
        add_header access-control-allow-origin *; add_header vary accept-encoding;
        add_header electric-handle 69896998-1797727867679638; add_header electric-offset 0_0;
        return 200 '["$args"]'; }} }}"""
    stack.proxy("nginx", text, address)
    return f"http://{address}"


def reached_as(body: str, org: str) -> bool:
    return f"params%5B1%5D={org}&" in body and "where=org_id" in body
