import asyncio

import pytest

from authz.decision.upstream import handles
from tests.support.core import ELECTRIC_SECRET, items, reason, running, sent, token
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN, BOB = token(org_id="a"), token(org_id="b")


def answer_with(remote, handle, **options):
    remote.routes["*"] = Reply(headers={"electric-handle": handle}, **options)


def service_for(remote, earlier=None, history=None, **limits):
    electric = {"url": remote.url, "secret": ELECTRIC_SECRET}
    return running(
        earlier,
        electric=electric,
        shapes=items(history=history) if history else items(),
        limits=limits,
    )


@pytest.fixture
async def service(remote):
    answer_with(remote, "1-1")
    async with service_for(remote) as service:
        yield service


@pytest.fixture
async def sharing(remote):
    answer_with(remote, "1-1")
    async with service_for(remote, history="all") as service:
        yield service


async def poll(service, handle, bearer=ANN, more=""):
    return await service.get(bearer, f"/shapes/items?offset=0_0&handle={handle}{more}")


async def passed(*args, **options):
    return sent(await poll(*args, **options))["handle"]


async def test_callers_of_one_shape_share_one_call_and_later_polls_cost_none(sharing, remote):
    users = [token(org_id="a", sub=str(number)) for number in range(50)]
    for more in ("", "&live=true&cursor=7", "&subset__where=true&expired_handle=0-1"):
        assert (
            await asyncio.gather(*(passed(sharing, "1-1", u, more) for u in users)) == ["1-1"] * 50
        )
    (call,) = remote.requests
    assert "params%5B1%5D=a&offset=now&handle=1-1&cursor=" in call.path  # a running sync's
    assert "authorization" not in call.headers


@pytest.mark.parametrize(
    ("bearer", "more"),
    [(BOB, ""), (ANN, "&replica=full"), (ANN, "&log=changes_only"), (ANN, "&columns=id")],
    ids=["grant", "replica", "log", "columns"],
)
async def test_a_confirmation_holds_for_one_shape_only(service, remote, bearer, more):
    assert [await passed(service, "1-1") for _ in range(3)] == ["1-1"] * 3
    answer_with(remote, "1-2")
    assert await passed(service, "9-9") == "0-0"
    assert await passed(service, "1-1", bearer, more) == "0-0"


async def test_a_new_handle_is_accepted_at_once_even_behind_an_older_call(service, remote):
    answer_with(remote, "1-1", delay=0.2)
    earlier = asyncio.create_task(passed(service, "9-9"))
    while not remote.requests:
        await asyncio.sleep(0.01)
    answer_with(remote, "1-2")
    assert (await passed(service, "1-2"), await earlier) == ("1-2", "0-0")


async def test_a_call_that_has_just_finished_is_not_waited_for_again(service, monkeypatch):
    async def answer(*_):
        return "1-1"

    monkeypatch.setattr(service.decider.shapes.handles[None], "_ask", answer)
    monkeypatch.setattr(handles, "PAUSE", 0)
    polls = []
    for number in range(40):  # one arrives in each turn of the loop
        polls.append(asyncio.create_task(passed(service, f"9-{number}")))
        await asyncio.sleep(0)
    assert set(await asyncio.gather(*polls)) == {"0-0"}


async def test_spellings_of_a_mode_make_no_new_shape(service, remote):
    for more in ("", "&replica=default", "&replica=&log=full"):
        assert await passed(service, "1-1", more=more) == "1-1"
    for more in ("&replica=%20", "&log=x"):
        assert reason(await poll(service, "1-1", more=more)) == "invalid_query"
    assert len(remote.requests) == 1


@pytest.fixture
def long_pause(monkeypatch):
    monkeypatch.setattr(handles, "PAUSE", 600)  # which a busy machine does not outlast


async def test_wrong_handles_cost_few_calls(long_pause, service, remote, monkeypatch):
    pauses = []
    sleep = asyncio.sleep
    monkeypatch.setattr(handles.asyncio, "sleep", lambda s: pauses.append(s) or sleep(0))
    for batch in range(3):
        wrong = [passed(service, f"{batch}-{number}0") for number in range(1, 200)]
        assert set(await asyncio.gather(*wrong)) == {"0-0"}
    assert await passed(service, "2-10") == "0-0"
    assert len(remote.requests) == 3
    assert [pause > 0 for pause in pauses] == [False, False, True]


@pytest.mark.parametrize("reply", [Reply(status=503), Reply(status=401), Reply(), None])
async def test_electric_out_of_reach_is_503(service, remote, reply):
    assert await passed(service, "1-1") == "1-1"
    remote.routes["*"] = reply
    if not reply:
        remote.stop()
    outcome = await poll(service, "1-2")
    assert (outcome.status, outcome.reason) == (503, "electric_unavailable")
    assert ELECTRIC_SECRET not in str(outcome)
    assert await passed(service, "1-1") == "1-1"
    assert reason(await service.get(ANN, "/shapes/items?offset=-1")) == "allowed"


async def test_an_answer_that_comes_too_late_is_kept_for_the_retry(remote, monkeypatch):
    monkeypatch.setattr(handles, "_PATIENCE", 600)  # which a busy machine does not outlast
    answer_with(remote, "1-1", delay=0.3)
    async with running(electric={"url": remote.url, "timeout": "100ms"}, shapes=items()) as service:
        assert reason(await poll(service, "1-1")) == "electric_unavailable"
        for _ in range(100):
            if reason(outcome := await poll(service, "1-1")) == "allowed":
                break
    assert (sent(outcome)["handle"], len(remote.requests)) == ("1-1", 1)


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ({"where": ["At location 9: invalid syntax for type uuid: none"]}, "sync_refused"),
        ({"where": ["At location 0: unknown reference org_id"]}, "electric_unavailable"),
        ({"connection": ["not available"]}, "electric_unavailable"),
    ],
)
async def test_a_running_sync_never_gets_electrics_400(service, remote, errors, expected):
    remote.routes["*"] = Reply({"errors": errors}, 400)
    assert reason(await poll(service, "1-1")) == expected


async def test_confirmations_are_bounded_and_outlast_a_reload(remote):
    answer_with(remote, "1-1")
    async with service_for(remote, cached_handles=5) as old:
        for number in range(20):
            await poll(old, "1-1", token(org_id=str(number)))
        assert len(old.decider.shapes.confirmed) == 5
        async with service_for(remote, old, cached_handles=5) as new:
            assert await passed(new, "1-1", token(org_id="19")) == "1-1"
    assert len(remote.requests) == 20


async def test_a_proxy_that_cannot_rewrite_gets_a_409_for_a_wrong_handle(sharing):
    target = "/v1/shape?table=items&where=org_id%20%3D%20%241&params%5B1%5D=a&offset=0_0&handle=9-9"
    outcome = await sharing.get(ANN, target, can_rewrite=False)
    assert (outcome.reason, dict(outcome.headers)["electric-handle"]) == ("wrong_handle", "1-1")


@pytest.mark.parametrize(
    ("status", "said"), [(401, "refuses electric.secret"), (409, "answered 409")]
)
async def test_only_a_200_confirms_a_handle(service, remote, status, said):
    answer_with(remote, "1-1", status=status)
    assert said in (await poll(service, "1-1")).message
