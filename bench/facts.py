"""What facts cost: when they are cached, and when the database is far away or down."""

import asyncio
import contextlib
import statistics
import time
from typing import Any

import uvloop
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from authz.decision.outcomes import Allow
from authz.decision.request import Request
from authz.loopback.network import free_address
from authz.service.runtime import Runtime
from authz.settings.model import Config
from bench import common, users
from harness.stack import Stack

_ROUND_TRIP = 0.05  # seconds
_CALLS = 300
_TEAMS = "SELECT gen_random_uuid() AS value FROM generate_series(1, 5)"
_SQL = {"staff": "SELECT true AS value", "locked": "SELECT false AS value", "teams": _TEAMS}
_OWN = {"where": "org_id = $1", "params": ["claims.org_id"]}
_BY_TEAM = {"where": "team_id = ANY($1)", "params": ["facts.teams"]}
_RULES = {
    "none": _OWN,
    "flag": {"when": "facts.staff", **_OWN},
    "list": _BY_TEAM,
    "three": {"when": "facts.staff && !facts.locked", **_BY_TEAM},
}


def _runtime(electric: str, database: str, cache: str) -> Runtime:
    as_caller = {"role": "postgres", "settings": {"request.jwt.claims": "claims"}}
    base = {"postgres": database, "cache": cache, "timeout": "5s", **as_caller}
    values = {"teams": "answer.rows.map(r, r.value)"}
    sections: dict[str, Any] = {
        "authorizers": {name: base | {"sql": sql} for name, sql in _SQL.items()},
        "facts": {
            name: {"authorizer": name, "value": values.get(name, "answer.rows[0].value")}
            for name in _SQL
        },
        "shapes": {name: {"table": name, "rules": [rule]} for name, rule in _RULES.items()},
    }
    return Runtime(Config.model_validate(common.settings(electric, **sections)))


async def _allowed(runtime: Runtime, shape: str, token: str) -> bool:
    request = Request("GET", f"/shapes/{shape}?offset=-1", users.sending(token))
    return type(await runtime.decider.decide(request)) is Allow


async def _cached(runtime: Runtime, batches: int) -> None:
    tokens, labels = users.tokens("RS256", _CALLS), {"none": "No fact"}
    labels |= {"flag": "A cached boolean", "list": "A cached list of five UUIDs"}
    samples: dict[str, list[float]] = {shape: [] for shape in labels}
    for _ in range(batches):
        for shape, times in samples.items():
            started = time.perf_counter()
            for token in tokens:
                assert await _allowed(runtime, shape, token)
            times.append((time.perf_counter() - started) / _CALLS * 1e6)
    micros = {shape: statistics.median(times[1:]) for shape, times in samples.items()}
    common.print_table(
        ["A known token, and", "µs", "More than with none"],
        ([labels[s], f"{us:.0f}", f"{us - micros['none']:.0f}"] for s, us in micros.items()),
    )


class _DistantDatabase:
    """Holds back what is sent to PostgreSQL, and counts the statements."""

    def __init__(self, url: str) -> None:
        given, self.address = conninfo_to_dict(url), free_address()
        self._socket = f"{given['host']}/.s.PGSQL.{given.get('port', 5432)}"
        self.url = make_conninfo(url, host=self.address.host, port=self.address.port)
        self.statements = 0
        self._writers: list[asyncio.StreamWriter] = []

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_unix_connection(self._socket)
        self._writers += [writer, far_writer]
        sending = self._pass_on(reader, far_writer, _ROUND_TRIP)
        await asyncio.gather(sending, self._pass_on(far_reader, writer, 0))

    async def _pass_on(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float
    ) -> None:
        with contextlib.suppress(OSError, RuntimeError):
            while data := await reader.read(65536):
                self.statements += data.count(b"begin read only")
                asyncio.get_running_loop().call_later(delay, writer.write, data)

    def cut(self) -> None:
        for writer in self._writers:
            writer.close()


async def _uncached(electric: str, url: str) -> None:
    database, token = _DistantDatabase(url), users.tokens("RS256", 1)[0]
    server = await asyncio.start_server(database.relay, *database.address)
    runtime, rows = _runtime(electric, database.url, "0s"), []

    async def arriving(shape: str, delay: float) -> bool:
        await asyncio.sleep(delay)
        return await _allowed(runtime, shape, token)

    async def measure(label: str, shape: str, delays: list[float]) -> None:
        database.statements, started = 0, time.perf_counter()
        allowed = await asyncio.gather(*(arriving(shape, delay) for delay in delays))
        trips = (time.perf_counter() - started) / _ROUND_TRIP
        rows.append(
            [label, f"{sum(allowed)} of {len(delays)}", database.statements, f"{trips:.1f}"]
        )

    await _allowed(runtime, "three", token)  # which connects
    await measure("One request, one fact", "flag", [0])
    await measure("One request, three facts", "three", [0])
    await measure("50 at once, three facts", "three", [0] * 50)
    await measure("50 within 25 ms, three facts", "three", [n / 2000 for n in range(50)])
    server.close()
    database.cut()
    await measure("The database is down; one fact", "flag", [0])
    await measure("The database is down; no fact", "none", [0])
    await runtime.close()
    heading = ["One caller, with no cache", "Allowed", "Statements", "Time, in round trips"]
    common.print_table(heading, ([str(cell) for cell in row] for row in rows))


async def _measure(electric: str, database: str, batches: int) -> None:
    runtime = _runtime(electric, database, "1h")
    await _cached(runtime, batches)
    await runtime.close()
    await _uncached(electric, database)


def run(rounds: int) -> None:
    with Stack() as stack:
        database = stack.postgres()
        uvloop.run(_measure(common.start_static_upstream(stack), database, 6 * rounds))
