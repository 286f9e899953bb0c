"""Each path beside its floor and a Node proxy, in interleaved rounds."""

import random
import re
import statistics
import sys
from collections import defaultdict
from dataclasses import dataclass, field
from operator import truediv
from pathlib import Path

from authz.loopback.network import accepts, free_address, http_get
from authz.loopback.stack import Process, StackError
from bench import common, users
from bench.common import Front, Replica
from bench.load import Load
from harness.stack import Stack

NAMES = {"envoy-http": "Envoy HTTP", "caddy": "Caddy", "envoy": "Envoy gRPC"}
USERS = 1000
_COLUMNS = ("Requests/s", "p99 ms", "Proxy µs", "Service µs", "Of Node", "Of floor")
_AGAINST_COLUMNS = ("Of before", "Service µs, of before")
_MOST_NEW_PER_SECOND = 7500
_NODE_WARM_UP_SECONDS = 6


@dataclass
class Route:
    name: str
    algorithm: str  # "" where tokens are not read
    front: Front
    backend: Process | None = None  # what decides, if that is not the proxy
    replica: Replica | None = None
    is_new: bool = False  # each token is sent once
    samples: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    @property
    def tokens(self) -> str:
        return f"new {self.algorithm}" if self.is_new else self.algorithm

    def median(self, measure: str) -> float:
        return statistics.median(self.samples[measure])


def _node(stack: Stack, electric: str, algorithm: str) -> Route:
    return Route("Node proxy", algorithm, common.start_node(stack, electric, algorithm))


def _routes(stack: Stack, against: Path | None) -> list[Route]:
    electric = common.start_static_upstream(stack)
    routes = [_node(stack, electric, algorithm) for algorithm in users.KEYS]
    grpc, http = free_address(), free_address()
    floor = stack.run("floor", [sys.executable, "-m", "bench.floor", grpc, http])
    floor.wait_until(lambda: accepts(http))
    for kind, name in NAMES.items():
        replica, address = Replica(stack, electric), free_address()
        text = replica.proxy_text(kind, address, [grpc if kind == "envoy" else http])
        routes.append(
            Route(f"{name} floor", "", Front(address, stack.proxy(kind, text, address)), floor)
        )
        front = common.start_proxy(stack, kind, [replica])
        for is_new in (False, True):
            routes += [Route(name, a, front, replica.process, replica, is_new) for a in users.KEYS]
        if against:
            old = Replica(stack, electric, checkout=against)
            front = common.start_proxy(stack, kind, [old])
            routes += [
                Route(f"{name} before", "RS256", front, old.process, old, n) for n in (False, True)
            ]
    return routes


def _check_answers(route: Route) -> None:
    for user in random.sample(range(USERS), 10):
        shape, token = random.choice(users.SHAPES), users.tokens(route.algorithm, USERS)[user]
        url = route.front.url + users.TARGET.format(shape, 1)
        status, body = http_get(url, {"authorization": f"Bearer {token}"})
        forged, _ = http_get(url, {"authorization": f"Bearer {token[:-8]}AAAAAAAA"})
        is_own = common.reached_as(body, users.value_for(shape, user)) and users.HANDLE in body
        if (status, is_own, forged) != (200, True, 401):
            raise StackError(f"{route.name} gave a wrong answer")


def _sample(route: Route, load: Load, seconds: int) -> None:
    if route.algorithm:
        _check_answers(route)
    if route.backend is None:  # Node is far slower for some seconds after the others' turns
        load.run(_NODE_WARM_UP_SECONDS)

    def cache(name: str, result: str) -> float:
        return (
            route.replica.settled_metric("cache_total", cache=name, result=result)
            if route.replica
            else 0
        )

    def surprises() -> float:
        return cache("token", "hit" if route.is_new else "miss") + cache("handle", "miss")

    before = surprises(), common.cpu_seconds(route.front.process), common.cpu_seconds(route.backend)
    result = load.run(seconds)
    if surprises() > before[0] + result["requests"] / 1000:
        raise StackError(f"{route.name}, {route.tokens}: the caches were not as the row says")
    result["proxy"] = (
        (common.cpu_seconds(route.front.process) - before[1]) / result["requests"] * 1e6
    )
    result["service"] = (common.cpu_seconds(route.backend) - before[2]) / result["requests"] * 1e6
    for measure, value in result.items():
        route.samples[measure].append(value)
    (route.backend or route.front.process).log.write_bytes(b"")


def _warmed(stack: Stack, route: Route, seconds_in_all: int) -> Load:
    known = Load(stack, route.front.url, users.tokens(route.algorithm or "ES256", USERS))
    while known.sent < (6 if route.replica else 20) * USERS:  # Node's compiler needs the longer one
        known.run(2)
    if not route.is_new:
        return known
    each = seconds_in_all * _MOST_NEW_PER_SECOND // USERS
    return Load(stack, route.front.url, users.tokens(route.algorithm, USERS, each))


def run(seconds: int, rounds: int, only: str, against: Path | None) -> dict[tuple[str, str], float]:
    with Stack() as stack:
        routes = [r for r in _routes(stack, against) if re.search(only, f"{r.name} {r.tokens}")]
        loaded = [(route, _warmed(stack, route, seconds * rounds)) for route in routes]
        for number in range(rounds):
            print(f"round {number + 1} of {rounds}", file=sys.stderr, flush=True)
            for route, load in loaded[:: -1 if number % 2 else 1]:
                _sample(route, load, seconds)
    samples = {(route.name, route.tokens): route.samples for route in routes}

    def ratio(route: Route, name: str, tokens: str, measure: str = "rate") -> str:
        # Within each round, as a machine's speed drifts between rounds.
        others = samples.get((name, tokens), defaultdict(list))[measure] if route.replica else []
        ratios = list(map(truediv, route.samples[measure], others))
        return f"{statistics.median(ratios):.2f}" if ratios else ""

    common.print_table(
        ["Path", "Tokens", *_COLUMNS, *_AGAINST_COLUMNS],
        (
            [r.name, r.tokens, f"{r.median('rate'):,.0f}"]
            + [f"{r.median(m):.0f}" if r.median(m) else "" for m in ("p99", "proxy", "service")]
            + [ratio(r, "Node proxy", r.algorithm), ratio(r, f"{r.name} floor", "")]
            + [ratio(r, f"{r.name} before", r.tokens, m) for m in ("rate", "service")]
            for r in routes
        ),
    )
    return {(route.name, route.tokens): route.median("rate") for route in routes}
