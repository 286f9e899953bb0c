import asyncio
import time
from types import SimpleNamespace

import pytest

from authz.decision.upstream import quota
from tests.support.core import hang_up_on, items, reason, running, token
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN, BOB = token(sub="ann"), token(sub="bob")
SECTIONS = {
    "shapes": items({"where": "room = $1", "params": ["query.room"]}, query=["room"]),
    "limits": {"shapes_per_minute": 2},
}


async def ask(service, room, handle="", bearer=ANN):
    return await service.get(bearer, f"/shapes/items?room={room}&handle={handle}")


async def test_each_subject_gets_so_many_new_shapes_a_minute(monkeypatch):
    async with running(**SECTIONS) as service:
        assert [reason(await ask(service, room)) for room in "abac"] == ["allowed"] * 3 + [
            "too_many_shapes"
        ]
        refused = await ask(service, "c", bearer=token(sub="ann", new="token"))
        assert (refused.status, 50 < int(dict(refused.headers)["retry-after"]) <= 60) == (429, True)
        assert reason(await ask(service, "c", "made-up")) == "too_many_shapes"
        assert reason(await ask(service, "c", bearer=BOB)) == "allowed"
        monkeypatch.setattr(quota, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 61))
        assert [reason(await ask(service, room)) for room in "cdea"] == [
            "allowed",
            "allowed",
            "too_many_shapes",
            "allowed",
        ]


async def test_a_shape_that_began_at_another_worker_is_never_refused(remote):
    remote.routes["*"] = Reply(headers={"electric-handle": "1-1"})
    async with running(electric={"url": remote.url}, **SECTIONS) as service:
        syncing = [ask(service, f"old{n}", "1-1") for n in range(10)]
        assert {reason(outcome) for outcome in await asyncio.gather(*syncing)} == {"allowed"}
        assert [reason(await ask(service, room)) for room in "abc"] == ["allowed"] * 2 + [
            "too_many_shapes"
        ]
        syncing = [ask(service, f"older{n}", "1-1") for n in range(10)]
        assert {reason(outcome) for outcome in await asyncio.gather(*syncing)} == {"allowed"}

        remote.requests.clear()
        invented = [ask(service, f"new{n}", "9-9") for n in range(50)]
        assert {reason(outcome) for outcome in await asyncio.gather(*invented)} == {
            "too_many_shapes"
        }
        assert len(remote.requests) == 3, "asking Electric creates the shape"
        assert reason(await ask(service, "old1", "1-1")) == "allowed"


async def test_neither_new_tokens_nor_failing_calls_escape_the_limit(remote):
    remote.routes["*"] = Reply(status=500)
    async with running(electric={"url": remote.url}, **SECTIONS) as service:
        outcomes = [await ask(service, n, "1-1", token(ttl=100 + n, jti=n)) for n in range(8)]
    assert [outcome.status for outcome in outcomes] == [503] * 5 + [429] * 3


async def test_requests_do_not_queue_without_end_behind_a_slow_electric(remote):
    remote.routes["*"] = Reply(headers={"electric-handle": "1-1"}, delay=0.15)
    async with running(electric={"url": remote.url, "timeout": "1s"}, **SECTIONS) as service:
        outcomes = await asyncio.gather(*(ask(service, n, "1-1") for n in range(30)))
    assert {reason(outcome) for outcome in outcomes} >= {"allowed", "electric_unavailable"}


async def test_hanging_up_while_a_handle_is_confirmed_costs_a_caller_nothing(remote):
    remote.routes["*"] = Reply(headers={"electric-handle": "1-1"}, delay=0.1)
    async with running(electric={"url": remote.url}, **SECTIONS) as service:
        for room in "abc":
            await hang_up_on(ask(service, room, "1-1"), remote)
        assert [reason(await ask(service, room, "1-1")) for room in "defg"] == ["allowed"] * 4
