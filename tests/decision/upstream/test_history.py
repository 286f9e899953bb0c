from urllib.parse import parse_qsl

import pytest

from authz.decision import request
from authz.decision.upstream import choice, handles
from tests.support.core import ELECTRIC_SECRET, core, items, reason, running, token
from tests.support.core import sent_with_mark as sent
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN, DAY = token(sub="ann", org_id="a", ttl=10**7), 86400


class FakeElectric:
    """Gives each filter a handle that holds the time at which it was first asked for."""

    def __init__(self, clock):
        self.clock, self.shapes = clock, {}

    def handle_of(self, params):
        key = tuple(value for name, value in params.items() if name.startswith(("where", "params")))
        return self.shapes.setdefault(key, f"{len(self.shapes) + 1}-{int(self.clock.now * 1e6)}")

    def __call__(self, request):
        params = dict(parse_qsl(request.path.partition("?")[2]))
        return Reply(headers={"electric-handle": self.handle_of(params)})


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 20_000.5 * DAY

        def time(self):
            return self.now

    monkeypatch.setattr(request, "time", clock := Clock())
    monkeypatch.setattr(handles, "PAUSE", 0)
    return clock


@pytest.fixture
def upstream(remote, clock):
    remote.routes["*"] = electric = FakeElectric(clock)
    return electric


def service_for(remote, shapes=None, **sections):
    electric = {"url": remote.url, "secret": ELECTRIC_SECRET}
    return running(electric=electric, shapes=shapes or items(), **{"history": "1d", **sections})


@pytest.fixture
async def service(remote, upstream):
    async with service_for(remote) as service:
        yield service


async def start(service, bearer=ANN, more=""):
    return sent(await service.get(bearer, f"/shapes/items?offset=-1{more}"))


async def poll(service, handle, bearer=ANN, more=""):
    return await service.get(bearer, f"/shapes/items?offset=0_0&handle={handle}{more}")


async def test_each_period_has_a_shape_of_its_own(service, clock):
    first = await start(service)
    assert first["where"] == "(org_id = $1) AND $2::text IS NOT NULL"
    clock.now += DAY / 4
    assert await start(service) == first
    clock.now += DAY / 2
    assert (await start(service))["params[2]"] != first["params[2]"]


async def test_a_running_sync_keeps_its_shape_at_any_replica(service, remote, upstream, clock):
    first = await start(service)
    handle = upstream.handle_of(first)
    clock.now += 3 * DAY
    async with service_for(remote) as other:
        going_on = sent(await poll(other, handle))
    assert (going_on["handle"], going_on["params[2]"]) == (handle, first["params[2]"])
    assert len(upstream.shapes) == 1


async def test_a_shape_made_just_after_its_period_ended_is_still_found(service, upstream, clock):
    clock.now = 20_001 * DAY - 1
    first = await start(service)
    clock.now += 3
    handle = upstream.handle_of(first)
    assert sent(await poll(service, handle))["params[2]"] == first["params[2]"]


@pytest.mark.parametrize("offset", ["-1", "now"])
async def test_an_old_handle_cannot_start_a_sync_in_its_period(service, upstream, clock, offset):
    old = await start(service)
    handle = upstream.handle_of(old)
    clock.now += DAY
    got = sent(await service.get(ANN, f"/shapes/items?offset={offset}&handle={handle}"))
    assert (got["handle"], got["params[2]"] == old["params[2]"]) == ("0-0", False)


@pytest.mark.parametrize("made_up", ["9-{}", "{}", "x", "9-9{}000", "9-{}-1"])
async def test_a_made_up_handle_resyncs_in_the_current_period(service, upstream, clock, made_up):
    then = int(clock.now * 1e6)
    old = upstream.handle_of(await start(service))
    clock.now += DAY
    outcome = await poll(service, made_up.format(then))
    assert sent(outcome) == await start(service) | {"offset": "0_0", "handle": "0-0"}
    assert old not in str(outcome)


async def test_made_up_handles_create_few_shapes(service, upstream, clock):
    for days in range(1, 200):
        await poll(service, f"9-{int((clock.now - days * DAY) * 1e6)}")
    assert len(upstream.shapes) == 1 + 8 + choice.MAX_MISSES


async def test_one_callers_misses_do_not_stop_anothers_sync(service, upstream, clock):
    handle = upstream.handle_of(await start(service))
    clock.now += 30 * DAY
    for days in range(1, 20):
        await poll(service, f"9-{int((clock.now - days * DAY) * 1e6)}")
    assert sent(await poll(service, handle, token(sub="bob", org_id="a")))["handle"] == handle


async def test_misses_do_not_stop_a_recent_sync_of_the_same_caller(service, upstream, clock):
    handle = upstream.handle_of(await start(service))
    clock.now += 2 * DAY
    for days in range(3, 30):
        await poll(service, f"9-{int((clock.now - days * DAY) * 1e6)}")
    assert sent(await poll(service, handle))["handle"] == handle


async def test_a_tokens_missing_parameter_is_not_filled_with_the_periods_mark(service):
    signed = token(shape={"table": "t", "where": "a <> $1"})
    assert (
        reason(await service.get(signed, "/v1/shape?table=t&where=a+<>+$1"))
        == "invalid_shape_claim"
    )


async def test_a_handle_from_a_replica_whose_clock_is_ahead_waits(service, clock):
    clock.now = 20_001 * DAY - 2
    assert reason(await poll(service, f"9-{(20_001 * DAY + 1) * 10**6}")) == "electric_unavailable"


async def test_a_grant_with_no_filter_and_a_shape_token_have_periods_too(remote, upstream, clock):
    async with service_for(remote, items({"all_rows": True})) as service:
        assert (await start(service))["where"] == "$1::text IS NOT NULL"
        signed = token(shape={"table": "t", "where": "a OR b"})
        got = sent(await service.get(signed, "/v1/shape?table=t&where=a+OR+b&offset=-1"))
        assert got["where"] == "(a OR b) AND $1::text IS NOT NULL"


async def test_a_shape_or_a_token_can_have_its_own_history(remote, upstream, clock):
    async with service_for(remote, items(history="1h")) as service:
        first = await start(service)
        clock.now += 3600
        assert await start(service) != first
        signed = token(
            shape={"table": "items", "where": "org_id = $1", "params": ["a"], "history": 3600}
        )
        target = "/v1/shape?table=items&where=org_id+%3D+%241&params[1]=a&offset=-1"
        assert sent(await service.get(signed, target)) == await start(service)


async def test_a_proxy_that_cannot_rewrite_is_refused(service):
    target = "/v1/shape?table=items&where=org_id+%3D+%241&params[1]=a&offset=-1"
    assert reason(await service.get(ANN, target, can_rewrite=False)) == "shape_unavailable"


def test_without_electrics_url_a_sync_starts_afresh_in_each_period(clock):
    service, signed = core(), token(shape={"table": "t", "history": 60})
    poll = f"/v1/shape?table=t&offset=0_0&handle=1-{int(clock.now * 1e6)}"
    first = sent(service.now(signed, poll))
    clock.now += 60
    assert sent(service.now(signed, poll))["params[1]"] != first["params[1]"]


def windowed(*params, **rule):
    params = params or ['sync_start - duration("168h")']
    return items({"where": "created_at >= $1", "params": list(params), **rule})


async def test_today_moves_at_midnight(remote, upstream, clock):
    async with service_for(remote, windowed("today"), history="1000d") as service:
        first = await start(service)
        clock.now += DAY / 2 - 1
        assert (await start(service))["params[1]"] == first["params[1]"] == "2024-10-04T00:00:00Z"
        clock.now += 1
        assert (await start(service))["params[1]"] == "2024-10-05T00:00:00Z"


async def test_sync_start_holds_still_for_a_running_sync_even_through_a_fact(
    remote, upstream, clock
):
    facts = {"since": 'sync_start - duration("168h")'}
    async with service_for(remote, windowed("facts.since"), facts=facts) as service:
        first = await start(service)
        assert first["params[1]"] == "2024-09-27T00:00:00Z"
        handle = upstream.handle_of(first)
        clock.now += 3 * DAY
        assert sent(await poll(service, handle)) == first | {"offset": "0_0", "handle": handle}
        assert (await start(service))["params[1]"] == "2024-09-30T00:00:00Z"


async def test_a_made_up_handle_does_not_widen_the_window(remote, upstream, clock):
    async with service_for(remote, windowed()) as service:
        await poll(service, f"1-{int((clock.now - 32 * DAY) * 1e6)}")
        assert [key[1] for key in upstream.shapes] == ["2024-09-27T00:00:00Z"]
        old = f"1-{int((clock.now - 20 * DAY) * 1e6)}"
        for position in (f"offset=0_0&handle={old}", f"offset=-1&handle={old}"):
            got = sent(await service.get(ANN, f"/shapes/items?{position}"))
            assert (got["params[1]"], got["handle"]) == ("2024-09-27T00:00:00Z", "0-0")


async def test_an_earlier_periods_grant_is_judged_in_full(remote, upstream, clock):
    early = {"when": 'sync_start < timestamp("2024-10-05T00:00:00Z")', "columns": ["id"]}
    shapes = items(early | {"all_rows": True}, {"all_rows": True})
    async with service_for(remote, shapes) as service:
        handle = upstream.handle_of(await start(service))
        clock.now += DAY
        assert sent(await poll(service, handle))["columns"] == "id"
        assert (
            await poll(service, handle, more="&subset__order_by=title")
        ).reason == "stale_subset"


async def test_only_a_question_that_differs_is_asked_again(remote, upstream, clock):
    remote.routes["/acl"] = remote.routes["/dated"] = {"ok": True}
    sections = {
        "authorizers": {name: {"url": f"{remote.url}/{name}"} for name in ("acl", "dated")},
        "facts": {"ok": {"authorizer": "acl", "value": "answer.ok"}},
    }
    ask = {"authorizer": "dated", "input": "[sync_start]", "allow": "answer.ok"}
    async with service_for(remote, windowed(when="facts.ok", ask=ask), **sections) as service:
        handle = upstream.handle_of(await start(service))
        clock.now += DAY
        remote.requests.clear()
        assert sent(await poll(service, handle))["handle"] == handle
        assert [(seen.path, seen.body) for seen in remote.requests if seen.body] == [
            ("/acl", b"[]"),
            ("/dated", b'["2024-10-05T00:00:00Z"]'),
            ("/dated", b'["2024-10-04T00:00:00Z"]'),
        ]
        remote.routes["/dated"] = lambda seen: Reply(
            {"ok": True}, 500 if b"-04" in seen.body else 200
        )
        assert reason(await poll(service, handle)) == "authorizer_unavailable"
