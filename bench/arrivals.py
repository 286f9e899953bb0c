"""A crowd of new callers, with a shape each and with shared ones, beside a client that is running.

It gives the time until all are live, and then what a change to their rows costs.
"""

import asyncio
import contextlib
import json
import random
import re
import secrets
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from urllib.parse import urlencode

import psutil
import psycopg

from authz.loopback.stack import StackError
from authz.proxies.deployment import Upstream
from authz.settings.values import Address
from bench import common, users
from bench.changes import Electric, start_ours, until_idle
from bench.client import Answer, Client
from harness.stack import Stack, cpu_seconds

GRANTS, ROWS_EACH, ARRIVING_SECONDS = 20, 100, 5
_PATIENCE = 150  # seconds for one crowd
_RUNNING = 10**6  # the user whose client is already running, with a grant of their own
_DIRECT = "A shape each, no authorization"
_OURS = {
    "A shape each (the default)": ({}, ()),
    "`history: all`": ({"history": "all"}, ()),
    "`history: all` + cache": ({"history": "all"}, ("--cache",)),
}
_COLUMNS = {
    "live": ("All live, s", ".1f"),
    "retries": ("Retries", ",.0f"),
    "lag": ("Running client's longest wait, s", ".2f"),
    "arrival_cpu": ("Electric's CPU, s", ".1f"),
    "change": ("A change reaches the last, ms", ",.0f"),
    "change_cpu": ("Electric's CPU for it, ms", ",.0f"),
    "memory": ("Electric's growth, MB", ",.0f"),
}


@dataclass
class _Sync:
    """Follows a shape as Electric's TypeScript client does, with its default backoff."""

    client: Client
    target: str
    retries: Counter[str]
    live_at: float | None = None
    titles: dict[str, float] = field(default_factory=dict)  # when each changed row came

    async def follow(self, after: float = 0) -> None:
        await asyncio.sleep(after)
        position = "offset=-1"
        while True:
            answer = await self._get(position)
            handle, offset = answer.header("electric-handle"), answer.header("electric-offset")
            if answer.status == 409:
                self.retries["409"] += 1
                position = f"offset=-1&handle={handle}"
                continue
            if self.live_at:
                rows = (one["value"] for one in json.loads(answer.body) if "value" in one)
                self.titles |= {row["title"]: time.perf_counter() for row in rows}
            elif b"electric-up-to-date" in answer.headers:
                self.live_at = time.perf_counter()
            position = f"handle={handle}&offset={offset}"
            if self.live_at:
                position += f"&cursor={answer.header('electric-cursor')}&live=true"

    async def _get(self, position: str) -> Answer:
        delay = 1.0
        while (answer := await self.client.get(self.target + position)).status not in (200, 409):
            if 400 <= answer.status < 500 and answer.status != 429:
                raise StackError(f"a client got {answer.status}, and would stop")
            self.retries[f"{answer.status} {answer.body[:120].decode()}"] += 1
            asked = float(answer.header("retry-after") or 0)
            await asyncio.sleep(max(asked, random.uniform(0, delay)))
            delay = min(2 * delay, 32)
        return answer


class _Crowd:
    def __init__(self, electric: Electric, table: str, address: Address | None, size: int) -> None:
        """With no `address`, clients ask Electric itself."""
        self._electric, self._table, self._address = electric, table, address
        self.retries = Counter[str]()
        self._running = self._sync(_RUNNING, _RUNNING)
        self._syncs = [self._sync(user, user % GRANTS) for user in range(size)]

    def _sync(self, user: int, org: int) -> _Sync:
        if self._address:
            token = users.login_token("ES256", user, org_id=str(org))
            return _Sync(Client(self._address, token), "/shapes/projects?", self.retries)
        shape = {"table": self._table, "where": "org_id = $1 AND $2::text IS NOT NULL"}
        shape |= {"params[1]": str(org), "params[2]": str(user), "secret": self._electric.secret}
        client = Client(Upstream.at(self._electric.url, "--electric").address, "")
        return _Sync(client, f"/v1/shape?{urlencode(shape)}&", self.retries)

    async def measure(self) -> dict[str, float]:
        try:
            async with (
                await psycopg.AsyncConnection.connect(
                    self._electric.database, autocommit=True
                ) as self._db,
                asyncio.timeout(_PATIENCE),
                asyncio.TaskGroup() as self._tasks,
            ):
                following = [self._tasks.create_task(self._running.follow())]
                await _until(lambda: self._running.live_at)
                memory, step = self._megabytes(), ARRIVING_SECONDS / len(self._syncs)
                for number, sync in enumerate(self._syncs):
                    following.append(self._tasks.create_task(sync.follow(number * step)))
                found = await self._arrive()
                found |= await self._change()
                for task in following:
                    task.cancel()
                return found | {"memory": self._megabytes() - memory}
        except TimeoutError:
            live = sum(bool(sync.live_at) for sync in self._syncs)
            raise StackError(f"{live} were live after {_PATIENCE} s: {self.retries}") from None
        finally:
            for sync in (self._running, *self._syncs):
                sync.client.close()

    async def _arrive(self) -> dict[str, float]:
        """Meanwhile the running client's rows change four times a second."""
        began, used, written = time.perf_counter(), cpu_seconds(self._electric.pid), {}
        while not all(sync.live_at for sync in self._syncs):
            written[await self._write([_RUNNING])] = time.perf_counter()
            await asyncio.sleep(0.25)
        used, seen = cpu_seconds(self._electric.pid) - used, self._running.titles
        await _until(lambda: seen.keys() >= written.keys())
        return {
            "live": max(sync.live_at or 0 for sync in self._syncs) - began,
            "retries": self.retries.total(),
            "lag": max(seen[title] - moment for title, moment in written.items()),
            "arrival_cpu": used,
        }

    async def _change(self) -> dict[str, float]:
        """One transaction adds a row to each grant. The median of three."""
        took, used = [], []
        for _ in range(3):
            await until_idle()
            before, began = cpu_seconds(self._electric.pid), time.perf_counter()
            title = await self._write(list(range(GRANTS)))
            while not all(title in sync.titles for sync in self._syncs):
                await asyncio.sleep(0.05)
            took.append(max(sync.titles[title] for sync in self._syncs) - began)
            await until_idle()  # each client's next poll is a part of what the change costs
            used.append(cpu_seconds(self._electric.pid) - before)
        return {
            "change": statistics.median(took) * 1000,
            "change_cpu": statistics.median(used) * 1000,
        }

    async def _write(self, orgs: list[int]) -> str:
        title, rows = secrets.token_hex(8), "select org::text, %s from unnest(%s::int[]) org"
        statement = f"insert into {self._table} (org_id, title) {rows}"
        await self._db.execute(statement.encode(), [title, orgs])
        return title

    def _megabytes(self) -> float:
        return common.megabytes([psutil.Process(self._electric.pid)])


async def _until(condition: Callable[[], object]) -> None:
    while not condition():
        await asyncio.sleep(0.05)


@contextlib.contextmanager
def _new_table(database: str) -> Iterator[str]:
    """So that Electric has none of its shapes yet."""
    table = f"authz_bench_{secrets.token_hex(3)}"
    rows = f"select n % {GRANTS}, md5(n::text) from generate_series(1, {GRANTS * ROWS_EACH}) n"
    with psycopg.connect(database, autocommit=True) as db:
        db.execute(
            f"create table {table} (id serial primary key, org_id text, title text)".encode()
        )
        try:
            db.execute(f"insert into {table} (org_id, title) {rows}".encode())
            yield table
        finally:
            db.execute(f"truncate {table}".encode())  # which makes Electric drop its shapes
            db.execute(f"drop table {table}".encode())


async def _round(electric: Electric, name: str, size: int) -> dict[str, float]:
    with _new_table(electric.database) as table, Stack() as stack:
        address = None
        if name in _OURS:
            sections, options = _OURS[name]
            address = start_ours(stack, electric, table, "--proxy=envoy-http", *options, **sections)
        crowd = _Crowd(electric, table, address, size)
        await until_idle()
        found = await crowd.measure()
    print(f"{name}: {found}; retried after {dict(crowd.retries)}", file=sys.stderr, flush=True)
    return found


async def run(electric: Electric, rounds: int, only: str, size: int = 2000) -> None:
    samples: dict[str, list[dict[str, float]]] = defaultdict(list)
    for name in [name for name in (*_OURS, _DIRECT) if re.search(only, name)] * rounds:
        samples[name].append(await _round(electric, name, size))
    common.print_table(
        [f"{size:,} callers of {GRANTS} grants", *(label for label, _ in _COLUMNS.values())],
        (
            [name]
            + [
                format(statistics.median(one[measure] for one in found), form)
                for measure, (_, form) in _COLUMNS.items()
            ]
            for name, found in samples.items()
        ),
    )
