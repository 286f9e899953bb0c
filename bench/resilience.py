"""Open polls, reloads and restarts. Every answer is checked."""

import asyncio
import itertools
import json
import signal
import time
from collections import Counter
from collections.abc import Awaitable, Callable

import aiohttp
import psycopg
from yarl import URL

from authz.loopback.network import http_get
from authz.loopback.stack import StackError
from bench import common
from bench.common import ELECTRIC_SECRET, SIGNED_TARGET, Replica
from harness.stack import Stack

KINDS = ("envoy", "envoy-http", "caddy", "nginx")


def _session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(total=120)
    )


async def _get(session: aiohttp.ClientSession, url: str, token: str) -> tuple[int, str]:
    try:
        headers = {"authorization": f"Bearer {token}"}
        async with session.get(URL(url, encoded=True), headers=headers) as response:
            return response.status, await response.text()
    except (aiohttp.ClientError, OSError) as error:
        return 0, type(error).__name__


async def _until(condition: Callable[[], object], seconds: float = 60) -> None:
    async with asyncio.timeout(seconds):
        while not await asyncio.to_thread(condition):
            await asyncio.sleep(0.05)


async def _hold_polls(
    stack: Stack, kind: str, database: str, count: int, hold: float
) -> list[object]:
    electric, _ = stack.standin(database, ELECTRIC_SECRET, "--poll", 100)
    # The stand-in finds changes by querying each shape again, so the clients share one.
    front = common.start_proxy(stack, kind, [Replica(stack, electric, sections={"history": "all"})])
    shape = f"{front.url}/v1/shape?{SIGNED_TARGET.format(0, 'a').partition('_0&')[2]}"
    tokens = [common.shape_token("a", user=number) for number in range(count)]
    report = f"{electric}/stand-in/report?secret={ELECTRIC_SECRET}"
    async with _session() as session:
        headers = {"authorization": f"Bearer {tokens[0]}"}
        async with session.get(URL(f"{shape}&offset=now", encoded=True), headers=headers) as first:
            position = "handle={electric-handle}&offset={electric-offset}".format_map(first.headers)
        polls = []
        for number, token in enumerate(tokens):
            polls.append(asyncio.create_task(_get(session, f"{shape}&{position}&live=true", token)))
            if number % 100 == 0:
                await asyncio.sleep(0.1)  # 1,000 new connections a second

        def held() -> int:
            return int(json.loads(http_get(report)[1] or "{}").get("waiting", 0))

        await _until(lambda: held() + sum(poll.done() for poll in polls) >= count)
        await asyncio.sleep(hold)
        at_once, size = held(), common.megabytes(common.family(front.process))
        with psycopg.connect(database) as connection:
            connection.execute("insert into items (org_id) values ('a')")
        answers = await asyncio.gather(*polls)
    errors = sum(status != 200 or '"insert"' not in body for status, body in answers)
    return [kind, f"{at_once:,}", f"{size:.0f}", errors]


async def polls(count: int, kinds: tuple[str, ...] = KINDS, hold: float = 20) -> None:
    rows = []
    with Stack() as outer:
        database = outer.postgres()
        with psycopg.connect(database) as connection:
            connection.execute("create table items (id serial primary key, org_id text)")
        for kind in kinds:
            with Stack() as stack:
                rows.append(await _hold_polls(stack, kind, database, count, hold))
    common.print_table(["Proxy", "Polls open at once", "Proxy MB", "Errors"], rows)
    if any(row[-1] for row in rows):
        raise StackError("some polls failed")


async def _under_load(url: str, clients: int, disturb: Awaitable[None]) -> Counter[str]:
    """Nine requests in ten are valid; the tenth asks for another organisation's rows."""
    seen: Counter[str] = Counter()
    numbers = itertools.count()
    credentials = [(f"org{n}", common.shape_token(f"org{n}")) for n in range(1000)]
    deadline, disturbance = time.monotonic() + 180, asyncio.ensure_future(disturb)

    async def client(session: aiohttp.ClientSession) -> None:
        while not disturbance.done() and time.monotonic() < deadline:
            number = next(numbers)
            (org, token), valid = credentials[number % 1000], number % 10 > 0
            status, body = await _get(
                session, url + SIGNED_TARGET.format(number, org if valid else "x"), token
            )
            seen["requests"] += 1
            if status == 200:
                seen["wrong allows"] += not (valid and common.reached_as(body, org))
            elif valid or status != 409:  # which a running sync gets when it is refused
                seen["4xx" if 400 <= status < 500 else "5xx or cut"] += 1

    async with _session() as session:
        await asyncio.gather(disturbance, *(client(session) for _ in range(clients)))
    return seen


async def _reloads(replicas: list[Replica], count: int) -> None:
    for number in range(count):
        shapes = {f"s{number}": {"table": "items", "rules": [{"where": "false"}]}}
        for replica in replicas:
            generation = await asyncio.to_thread(replica.metric, "config_generation")
            replica.path.write_text(json.dumps(replica.settings | {"shapes": shapes}))
            replica.process.popen.send_signal(signal.SIGHUP)
            await _until(lambda: replica.metric("config_generation") > generation)  # noqa: B023


async def _rolling_restart(replicas: list[Replica]) -> None:
    for replica in replicas:
        await asyncio.to_thread(replica.process.stop)
        await asyncio.to_thread(replica.start)
        await _until(lambda: replica.metric("decisions_total"))  # noqa: B023


async def _kill_a_worker(replica: Replica) -> None:
    await asyncio.sleep(1)
    common.family(replica.process)[1].kill()
    await _until(lambda: replica.metric("worker_restarts_total") and replica.metric("workers") == 2)
    await asyncio.sleep(1)


async def disturbances(reloads: int, kinds: tuple[str, ...] = KINDS, clients: int = 64) -> None:
    rows, failed = [], False
    columns = ("requests", "wrong allows", "4xx", "5xx or cut")
    for kind in kinds:
        with Stack() as stack:
            electric = common.start_static_upstream(stack)
            replicas = [Replica(stack, electric, workers=2) for _ in range(2)]
            url = common.start_proxy(stack, kind, replicas).url
            seen = {
                f"{reloads} reloads": await _under_load(url, clients, _reloads(replicas, reloads))
            }
            shares = [r.metric("worker_decisions_total", worker=n) for r in replicas for n in "01"]
            seen["rolling restart"] = await _under_load(url, clients, _rolling_restart(replicas))
            seen["worker killed"] = await _under_load(url, clients, _kill_a_worker(replicas[0]))
        spread = " / ".join(f"{share / sum(shares):.0%}" for share in shares)
        for name, counts in seen.items():
            rows.append(
                [
                    kind,
                    name,
                    *(f"{counts[c]:,}" for c in columns),
                    spread if "reloads" in name else "",
                ]
            )
            lost = counts["5xx or cut"] and name != "worker killed"
            failed = failed or bool(counts["wrong allows"] or counts["4xx"] or lost)
    common.print_table(
        ["Proxy", "During", *map(str.capitalize, columns), "Share of each worker"], rows
    )
    if failed:
        raise StackError("requests were lost or wrongly answered")
