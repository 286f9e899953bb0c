"""How soon a change reaches a crowd, and what that costs Electric, with a cache and without.

Every path shares shapes, as `history: all` does.
"""

import asyncio
import json
import secrets
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from operator import truediv
from typing import NamedTuple

import psutil
import psycopg

from authz.loopback.network import accepts, free_address
from authz.loopback.stack import StackError
from authz.proxies import varnish
from authz.proxies.deployment import Upstream
from authz.proxies.programs import find_program
from authz.settings.values import Address
from bench import common, users
from bench.client import Answer, Client
from harness.stack import Stack, cpu_seconds

DIRECT, CACHED = "No authorization", "Envoy HTTP + authz + cache"
_SNAPSHOT_USER = 10**6
Samples = dict[str, list[float]]  # by path


class Electric(NamedTuple):
    url: str
    secret: str
    database: str
    pid: int


@dataclass
class Path:
    name: str
    address: Address
    target: Callable[[str], str] = lambda _: "/shapes/projects?"  # of an organisation's shape


def start_ours(
    stack: Stack, electric: Electric, table: str, *options: str, **sections: str
) -> Address:
    address, listen = free_address(), {n: str(free_address()) for n in ("grpc", "http", "admin")}
    shapes = {"projects": users.POLICY["projects"] | {"table": table}}
    settings = common.settings(
        electric.url, shapes=shapes, listen=listen | {"drain": "0s"}, **sections
    )
    settings["electric"]["secret"] = electric.secret
    stack.service(
        stack.file("authz.yaml", json.dumps(settings)), {}, 1, "--listen", address, *options
    )
    return address


def _varnish(stack: Stack, electric: str) -> str:
    address = free_address()
    file = stack.file("cache.vcl", varnish.render(varnish.upstream(electric), address))
    command = [find_program("varnishd"), "-j", "none", "-F", "-n", stack.directory / "varnish"]
    process = stack.run("varnish", [*command, "-a", address, "-f", file, *varnish.arguments()])
    process.wait_until(lambda: accepts(address))
    return f"http://{address}"


def _paths(stack: Stack, electric: Electric, table: str) -> list[Path]:
    def node(url: str) -> Address:
        env = {"ELECTRIC_SECRET": electric.secret, "PROJECTS": table}
        return common.start_node(stack, url, "RS256", env).address

    def ours(*options: str) -> Address:
        return start_ours(stack, electric, table, *options, history="all")

    def stated(org: str) -> str:
        shape = f"table={table}&where=org_id+%3D+%241&params%5B1%5D={org}"
        return f"/v1/shape?{shape}&secret={electric.secret}&"

    return [
        Path(DIRECT, Upstream.at(electric.url, "--electric").address, stated),
        Path("Node proxy", node(electric.url)),
        Path("Node proxy + cache", node(_varnish(stack, electric.url))),
        Path("Envoy HTTP + authz", ours("--proxy=envoy-http")),
        Path(CACHED, ours("--proxy=envoy-http", "--cache")),
        Path("Caddy + authz + cache", ours("--proxy=caddy", "--cache")),
    ]


def _position(answer: Answer) -> str:
    handle, offset, cursor = (
        answer.header(f"electric-{n}") for n in ("handle", "offset", "cursor")
    )
    return f"handle={handle}&offset={offset}&cursor={cursor}&live=true"


class _Trial:
    """One crowd on one path: every client polls, and one transaction adds a row to each shape."""

    def __init__(self, electric: Electric, table: str, path: Path, shapes: int) -> None:
        self._electric, self._table, self._path = electric, table, path
        self._orgs = [users.value_for("projects", user) for user in _first_users(shapes)]
        self._mark, self._arrivals, self._failures = secrets.token_hex(8), list[float](), 0

    async def _follow(self, client: Client, org: str, position: str) -> None:
        while True:
            answer = await client.get(self._path.target(org) + position)
            if answer.status != 200:
                self._failures += 1
                await asyncio.sleep(0.1)
                continue
            if f"{self._mark} {org}".encode() in answer.body:
                self._arrivals.append(time.perf_counter())
            position = _position(answer)

    async def _start(self, client: Client, org: str) -> str:
        for _ in range(100):
            if (answer := await client.get(f"{self._path.target(org)}offset=now")).status == 200:
                return _position(answer)
            await asyncio.sleep(0.1)
        raise StackError(f"{self._path.name} did not serve a shape")

    async def run(self, tokens: list[str]) -> dict[str, float]:
        clients, shapes = [Client(self._path.address, token) for token in tokens], len(self._orgs)
        starts: list[str] = []
        for first in range(0, shapes, 20):
            some = zip(clients[first:], self._orgs[first : first + 20], strict=False)
            starts += await asyncio.gather(*(self._start(client, org) for client, org in some))
        following = []
        for n, client in enumerate(clients):
            follow = self._follow(client, self._orgs[n % shapes], starts[n % shapes])
            following.append(asyncio.create_task(follow))
            await asyncio.sleep(0.05 if n % 50 == 0 else 0)  # 1,000 new connections a second
        await until_idle()
        try:
            used, began = cpu_seconds(self._electric.pid), self._write(self._mark)
            async with asyncio.timeout(60):
                while len(self._arrivals) < len(clients):
                    await asyncio.sleep(0.02)
            await until_idle()  # each client's next poll is a part of what the change costs
            micros = (cpu_seconds(self._electric.pid) - used) / len(clients) * 1e6
        finally:
            for task, client in zip(following, clients, strict=True):
                task.cancel()
                client.close()
        self._write("")  # ends the polls that Electric still holds
        await until_idle()
        return {"ms": (max(self._arrivals) - began) * 1000, "cpu": micros, "failed": self._failures}

    def _write(self, mark: str) -> float:
        rows = "select org, %s || ' ' || org from unnest(%s::text[]) org"
        with psycopg.connect(self._electric.database) as db:
            db.execute(
                f"insert into {self._table} (org_id, title) {rows}".encode(), [mark, self._orgs]
            )
            return time.perf_counter()  # it commits on the way out


def _first_users(orgs: int) -> range:
    return range(0, orgs * users.USERS_PER_ORG, users.USERS_PER_ORG)


async def until_idle() -> None:
    """The machine, for 0.2 s; but no longer than a poll lasts."""
    for _ in range(25):
        psutil.cpu_percent()
        await asyncio.sleep(0.2)
        if psutil.cpu_percent() < 15:
            return


async def _snapshots(path: Path, count: int) -> dict[str, float]:
    token = users.login_token("RS256", _SNAPSHOT_USER)
    # A parameter of its own, so that no cache has this answer yet.
    target = path.target(users.value_for("projects", _SNAPSHOT_USER))
    target += f"offset=-1&cursor={secrets.randbits(32)}"
    clients, began = [Client(path.address, token) for _ in range(count)], time.perf_counter()
    answers = await asyncio.gather(*(client.get(target) for client in clients))
    took = time.perf_counter() - began
    for client in clients:
        client.close()
    failed = sum(answer.status != 200 or len(answer.body) < 5e6 for answer in answers)
    await until_idle()
    return {"ms": took * 1000, "failed": failed}


def _print(title: str, measures: dict[str, Samples]) -> None:
    def cells(measure: str, name: str) -> list[str]:
        own, direct = measures[measure][name], measures[measure][DIRECT]
        ratio = f"{statistics.median(map(truediv, own, direct)):.2f}" if all(direct) else ""
        return [f"{statistics.median(own):,.0f}", ratio]

    shown = {"ms": "Last client, ms", "cpu": "Electric's µs for each"}
    shown = {measure: label for measure, label in shown.items() if measure in measures}
    common.print_table(
        [title, *(cell for label in shown.values() for cell in (label, "Of direct")), "Failed"],
        (
            [
                name,
                *(cell for measure in shown for cell in cells(measure, name)),
                f"{sum(failed):.0f}",
            ]
            for name, failed in measures["failed"].items()
        ),
    )


Measure = Callable[[Path], Awaitable[dict[str, float]]]


async def _compare(title: str, paths: list[Path], rounds: int, run: Measure) -> dict[str, Samples]:
    found: dict[str, Samples] = defaultdict(lambda: defaultdict(list))
    for number in range(rounds + 1):  # the first only warms up
        print(f"{title}: round {number} of {rounds}", file=sys.stderr, flush=True)
        for path in paths[:: -1 if number % 2 else 1]:
            measured = await run(path)
            for measure, value in measured.items() if number else ():
                found[measure][path.name].append(value)
    _print(title, found)
    return found


async def run(electric: Electric, rounds: int) -> Samples:
    """Returns the milliseconds of the first comparison."""
    table = f"authz_bench_{secrets.token_hex(3)}"
    with Stack() as stack, psycopg.connect(electric.database, autocommit=True) as db:
        columns = "id serial primary key, org_id text, title text"
        db.execute(f"create table {table} ({columns})".encode())
        rows = "select %s, repeat(md5(n::text), 4) from generate_series(1, 20000) n"
        org = users.value_for("projects", _SNAPSHOT_USER)
        db.execute(f"insert into {table} (org_id, title) {rows}".encode(), [org])

        async def crowd(clients: int, shapes: int) -> Samples:
            firsts = [*_first_users(shapes)] * (clients // shapes)
            tokens = [users.login_token("RS256", user) for user in firsts]

            def trial(path: Path) -> Awaitable[dict[str, float]]:
                return _Trial(electric, table, path, shapes).run(tokens)

            title = f"{clients} clients of {shapes}"
            return (await _compare(title, paths, rounds if shapes < 100 else 2, trial))["ms"]

        try:
            paths = _paths(stack, electric, table)
            first = await crowd(2000, 20)
            await crowd(2, 1)
            await _compare("50 snapshots", paths, rounds, lambda path: _snapshots(path, 50))
            await crowd(2000, 2000)  # last, as its shapes stay in Electric
        finally:
            db.execute(f"drop table {table}".encode())
    return first
