"""One decision, with no server around it."""

import asyncio
import statistics
import time
from collections.abc import Awaitable, Callable

import jwt

from authz.decision.outcomes import Allow
from authz.decision.request import Request
from authz.runtime import Runtime
from authz.settings.model import Config
from authz.signing import sign
from bench import common

_CALLS = 1000  # short batches, many times over, so that noise hits each alike
Batch = Callable[[], Awaitable[None]]


def _decisions(config: Config, target: str, credentials: list[tuple[str, str]]) -> Batch:
    decide = Runtime(config).decider.decide
    drawn = enumerate(credentials)
    requests = [(target.format(offset, org), f"Bearer {token}") for offset, (org, token) in drawn]

    async def batch() -> None:
        for url, authorization in requests:
            if type(await decide(Request("GET", url, authorization))) is not Allow:
                raise AssertionError("a valid request was denied")

    return batch


def _policy(count: int) -> Batch:
    rules = [
        {"when": 'has(claims.roles) && "admin" in claims.roles', "all_rows": True},
        {"where": common.WHERE, "params": ["claims.org_id"]},
    ]
    shapes = {f"s{n}": {"table": f"t{n}", "columns": ["id"], "rules": rules} for n in range(count)}
    claims = [{"exp": time.time() + 3600, "org_id": f"org{n}"} for n in range(_CALLS)]
    position = common.TARGET.partition("?")[2].partition("&params")[0]
    return _decisions(
        Config.model_validate(common.settings(shapes=shapes)),
        f"/shapes/s{count - 1}?{position}",
        [("", sign(common.KEYS["HS256"], one)) for one in claims],
    )


async def _measure(rounds: int) -> dict[str, float]:
    credentials = common.tokens("HS256", _CALLS)

    async def pyjwt() -> None:
        for _, token in credentials:
            jwt.decode(token, common.SECRET, ["HS256"])

    batches = {
        "One PyJWT HS256 decode": pyjwt,
        "Shape token": _decisions(
            Config.model_validate(common.settings()), common.TARGET, credentials
        ),
        "Policy of 10 shapes": _policy(10),
        "Policy of 1,000 shapes": _policy(1000),
    }
    samples: dict[str, list[float]] = {name: [] for name in batches}
    for _ in range(40 * rounds):
        for name, batch in batches.items():
            started = time.perf_counter()
            await batch()
            samples[name].append((time.perf_counter() - started) / _CALLS * 1e6)
    return {name: statistics.median(times[1:]) for name, times in samples.items()}


def run(rounds: int) -> None:
    micros = asyncio.run(_measure(rounds))
    decode, _, few, many = micros.values()
    common.print_table(
        ["In process, known token", "µs", "Of one decode (target 0.33)"],
        ([name, f"{value:.1f}", f"{value / decode:.2f}"] for name, value in micros.items()),
    )
    print(f"\n1,000 shapes against 10: {many / few:.2f} (target 1.2)")
