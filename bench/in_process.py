"""One decision, with no server around it."""

import itertools
import statistics
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import jwt

from authz.decision.outcomes import Allow
from authz.decision.request import Request
from authz.service.runtime import Runtime
from authz.settings.model import Config
from bench import common, users
from harness.stack import Stack

_CALLS = 300  # short batches, many times over, so that noise hits each alike
Batch = Callable[[], Awaitable[None]]


def _decisions(runtime: Runtime, requests: Iterator[Request]) -> Batch:
    async def batch() -> None:
        for request in itertools.islice(requests, _CALLS):
            if type(await runtime.decider.decide(request)) is not Allow:
                raise AssertionError("a valid request was denied")

    return batch


def _polls(tokens: list[str], shapes: tuple[str, ...] = users.SHAPES) -> list[Request]:
    return [
        Request("GET", users.TARGET.format(shapes[n % len(shapes)], n), users.sending(token))
        for n, token in enumerate(tokens)
    ]


def _pyjwt(algorithm: str) -> Batch:
    key, tokens = users.KEYS[algorithm].material.public_key(), users.tokens(algorithm, _CALLS)

    async def batch() -> None:
        for token in tokens:
            jwt.decode(token, key, [algorithm], issuer=users.ISSUER, audience=users.AUDIENCE)

    return batch


def _with_lookups(database: str) -> dict[str, Any]:
    member = {"postgres": database, "sql": "SELECT role FROM members WHERE user_id = $1"}
    sections: dict[str, Any] = {"authorizers": {}, "shapes": dict(users.POLICY)}
    for name, cache in (("cached", "1h"), ("uncached", "0s")):
        ask = {"authorizer": name, "input": "[claims.sub]", "allow": "size(answer.rows) > 0"}
        rule = {"ask": ask, "where": "org_id = $1", "params": ["claims.org_id"]}
        sections["authorizers"][name] = member | {"cache": cache}
        sections["shapes"][name] = {"table": name, "rules": [rule]}
    return sections


async def _measure(electric: str, database: str, batches_each: int) -> dict[str, float]:
    runtime = Runtime(Config.model_validate(common.settings(electric, **_with_lookups(database))))
    known = users.tokens("RS256", _CALLS)
    signed = [
        Request("GET", common.SIGNED_TARGET.format(n, n), users.sending(common.shape_token(str(n))))
        for n in range(_CALLS)
    ]
    batches = {}
    for algorithm in users.KEYS:
        new = _polls(users.tokens(algorithm, _CALLS, batches_each))
        batches[f"One `jwt.decode`, {algorithm}"] = _pyjwt(algorithm)
        batches[f"A new {algorithm} token"] = _decisions(runtime, iter(new))
    for name, requests in {
        "A known token": _polls(known),
        "A known shape token": signed,
        "A known token and a cached PostgreSQL lookup": _polls(known, ("cached",)),
        "A known token and a PostgreSQL lookup, in turn": _polls(known, ("uncached",)),
    }.items():
        batches[name] = _decisions(runtime, itertools.cycle(requests))
    samples: dict[str, list[float]] = {name: [] for name in batches}
    for _ in range(batches_each):
        for name, batch in batches.items():
            started = time.perf_counter()
            await batch()
            samples[name].append((time.perf_counter() - started) / _CALLS * 1e6)
    await runtime.close()
    return {name: statistics.median(times[1:]) for name, times in samples.items()}


def run(rounds: int) -> None:
    import psycopg
    import uvloop

    with Stack() as stack:
        database = stack.postgres()
        with psycopg.connect(database) as db:
            db.execute("create table members (user_id uuid primary key, role text)")
            for user in range(_CALLS):
                db.execute("insert into members values (%s)", [users.value_for("notes", user)])
        micros = uvloop.run(_measure(common.start_static_upstream(stack), database, 6 * rounds))
    decode = {algorithm: micros[f"One `jwt.decode`, {algorithm}"] for algorithm in users.KEYS}
    common.print_table(
        ["In process", "µs", "Of one `jwt.decode`"],
        (
            [name, f"{value:.0f}", f"{value / decode['ES256' if 'ES256' in name else 'RS256']:.2f}"]
            for name, value in micros.items()
        ),
    )
