"""One worker, asked as Envoy asks it by HTTP: with many users, and with costly bodies."""

import base64
import itertools
import json
import statistics
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

from authz.loopback.stack import StackError
from authz.transports import ext_authz_pb2 as pb
from authz.transports.ext_authz import SERVICE_NAME
from bench import common, users
from bench.common import Replica
from bench.load import Load
from harness.stack import Stack

_MIB = 1024 * 1024
_POSTED = "/shapes/items?offset=now"


def _load(stack: Stack, replica: Replica, count: int) -> Load:
    url = f"http://{replica.addresses['http']}"
    load = Load(stack, url, users.tokens("ES256", count), "/ext-authz")
    while load.sent < len(users.SHAPES) * count:  # each user has polled each shape
        load.run(2 if count < 10_000 else 20)
        replica.process.log.write_bytes(b"")
    return load


def many_users(count: int, seconds: int, rounds: int, against: Path | None) -> None:
    versions = {"": None} | ({", before": against} if against else {})
    with Stack() as stack:
        electric = common.start_static_upstream(stack)
        replicas, loads = {}, {}
        for number, (label, checkout) in itertools.product((1000, count), versions.items()):
            name = f"{number:,}{label}"
            replicas[name] = Replica(stack, electric, checkout=checkout)
            loads[name] = _load(stack, replicas[name], number)
        rates = [{n: load.run(seconds)["rate"] for n, load in loads.items()} for _ in range(rounds)]
        common.print_table(
            ["Live tokens", "Requests/s", "Of the rate with 1,000", "Worker MB"],
            (
                [
                    name,
                    f"{statistics.median(rate[name] for rate in rates):,.0f}",
                    f"{statistics.median(rate[name] / rate['1,000'] for rate in rates):.2f}",
                    f"{common.megabytes(common.family(replica.process)[1:]):.0f}",
                ]
                for name, replica in replicas.items()
            ),
        )


def _costly_bodies() -> dict[str, bytes]:
    comparisons = " or ".join(["id=1"] * 8000)
    params = {str(number): "a" * 90 for number in range(1, 9001)}
    subsets: dict[str, dict[str, object]] = {
        "A list of 32,000 values": {"where": f"id in ({','.join(['1'] * 32_000)})"},
        "8,000 comparisons, and 21,000 sort keys": {
            "where": comparisons,
            "order_by": ",".join(["id"] * 21_000),
        },
        "9,000 parameters": {
            "where": f"title in ({','.join('$' + n for n in params)})",
            "params": params,
        },
    }
    bodies = {name: json.dumps(subset).encode().ljust(_MIB) for name, subset in subsets.items()}
    bodies["12,000 objects"] = json.dumps({"where_expr": [{}] * 12_000}).encode().ljust(_MIB)
    bodies["24,000 numbers"] = b'{"where_expr": [%b0]}' % (b"1.5," * 24_000)
    bodies["24,000 keys"] = b'{"params": {%b"0":0}}' % b"".join(
        b'"%d":0,' % n for n in range(1, 24_000)
    )
    bodies["500,000 escapes"] = json.dumps({"params": {"1": '"' * 500_000}}).encode()
    return bodies


def _post(url: str, headers: dict[str, str], body: bytes | None) -> int:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, body, headers), timeout=30) as answer:
            return int(answer.status)
    except urllib.error.HTTPError as error:
        return error.code


def _strangers(replica: Replica, channel: grpc.Channel, body: bytes) -> list[list[str]]:
    base, whole = f"http://{replica.addresses['http']}", {"x-envoy-auth-partial-body": "false"}
    in_header = {"x-forwarded-method": "POST", "x-forwarded-uri": _POSTED}
    in_header["x-electric-body"] = base64.b64encode(body).decode()
    request = pb.CheckRequest()
    http = request.attributes.request.http
    http.method, http.path, http.raw_body = "POST", _POSTED.encode(), body
    http.headers.add(key=b"x-envoy-auth-partial-body", value=b"false")
    check: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
        f"/{SERVICE_NAME}/Check"
    )
    message = request.SerializeToString()
    ways: dict[str, Callable[[], int]] = {
        "Envoy HTTP": lambda: _post(f"{base}/ext-authz{_POSTED}", whole, body),
        "Caddy": lambda: _post(f"{base}/forward-auth/rewrite-with-body", in_header, None),
        "Envoy gRPC": lambda: (
            pb.CheckResponse.FromString(check(message)).denied_response.status.code
        ),
    }
    rows = []
    for name, ask in ways.items():
        before = common.cpu_seconds(replica.process)
        if {ask() for _ in range(200)} != {401}:
            raise StackError("a stranger's body was not refused")
        rows.append([name, f"{(common.cpu_seconds(replica.process) - before) / 200 * 1000:.1f}"])
    return rows


def _p99_beside(replica: Replica, load: Load, body: bytes, seconds: int) -> tuple[float, float]:
    """Other callers' p99, and how long each post took, in milliseconds."""
    url = f"http://{replica.addresses['http']}/ext-authz{_POSTED}"
    headers = {"x-envoy-auth-partial-body": "false"}
    headers["authorization"] = f"Bearer {users.tokens('ES256', 1000)[0]}"
    done = threading.Event()

    def keep_posting() -> list[float]:
        took: list[float] = []
        while not done.is_set() and len(took) < 10_000:
            started = time.perf_counter()
            if _post(url, headers, body) != 200:
                raise StackError("a body that should be allowed was refused")
            took.append(time.perf_counter() - started)
        return took

    with ThreadPoolExecutor() as pool:
        posting = pool.submit(keep_posting)
        try:
            p99 = load.run(seconds, connections=8)["p99"]
        finally:
            done.set()
        return p99, statistics.median(posting.result()) * 1000


def bodies(seconds: int) -> None:
    with Stack() as stack:
        replica, costly = Replica(stack, common.start_static_upstream(stack)), _costly_bodies()
        load = _load(stack, replica, 1000)
        with grpc.insecure_channel(str(replica.addresses["grpc"])) as channel:
            rows = _strangers(replica, channel, costly["12,000 objects"])
        common.print_table(["1 MiB with no credential, as sent by", "Worker ms"], rows)
        rows = [["Nothing", "", f"{load.run(seconds, connections=8)['p99']:.1f}"]]
        for name, body in costly.items():
            p99, took = _p99_beside(replica, load, body, seconds)
            rows.append([name, f"{took:.0f}", f"{p99:.1f}"])
        common.print_table(["One caller keeps posting", "ms each", "Others' p99 ms"], rows)
