"""The steps by which a running sync is refused, and those of a subset whose handle is stale."""

import asyncio

import pytest

from authz.decision.request import Request
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import Scenario
from tests.support.core import (
    API,
    BY_ORG,
    ELECTRIC_SECRET,
    config,
    items,
    reason,
    running,
    sent,
    sent_headers,
    token,
)
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
MEMBER, REMOVED = token(org_id="a"), token()
RULE = BY_ORG | {"when": "has(claims.org_id)"}
POLL = "offset=0_0&handle=1-1&live=true"
UP_TO_DATE = [{"headers": {"control": "up-to-date", "global_last_seen_lsn": "77"}}]
SUBSETS = [("&subset__where=true", {}), ("", {"method": "POST", "body": b'{"where": "true"}'})]


def policy(remote, timeout="10s", **sections):
    remote.describes_tables = False
    remote.routes["*"] = Reply(UP_TO_DATE, headers={"electric-handle": "1-1"})
    electric = {"url": remote.url, "secret": ELECTRIC_SECRET, "timeout": timeout}
    return {"electric": electric, "shapes": items(RULE), **sections}


@pytest.fixture
async def service(remote):
    async with running(**policy(remote)) as service:
        yield service


async def ask(service, query, bearer=REMOVED, **options):
    return await service.get(bearer, f"/shapes/items?{query}", **options)


def step(outcome):
    return outcome.status, reason(outcome), dict(outcome.headers).get("electric-handle")


async def test_a_409_an_empty_shape_and_then_the_refusal(service):
    assert step(await ask(service, POLL)) == (409, "sync_refused", "refused-77")
    empty = await ask(service, "offset=-1&handle=refused-77")
    assert (step(empty), empty.document) == ((203, "empty_shape", "refused-77"), UP_TO_DATE)
    headers = dict(empty.headers)
    assert (headers["electric-schema"], headers["cache-control"]) == ("{}", "no-store")
    last = await ask(service, "offset=0_0&handle=refused-77&live=true")
    assert step(last) == (403, "no_matching_rule", None)


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("offset=-1", 403),
        ("offset=now", 403),
        ("offset=-1&expired_handle=1-1", 403),  # a browser keeps that for later syncs
        ("offset=now&subset__where=true", 403),
        ("offset=-1&handle=1-2", 409),
        ("offset=-1&expired_handle=1-1&cache-buster=7", 409),
        ("offset=0_0&handle=0-0", 409),
        (f"{POLL}&live_sse=true", 409),
    ],
)
async def test_only_a_running_sync_is_put_off(service, query, status):
    assert (await ask(service, query)).status == status


@pytest.mark.parametrize(
    ("bearer", "more", "shape", "expected"),
    [
        (MEMBER, "&where=org_id='b'", {}, "sync_refused"),
        (REMOVED, "", {"rules": [BY_ORG]}, "sync_refused"),
        (None, "", {"anonymous": True}, "sync_refused"),
        (None, "", {}, "missing_credentials"),
        (token(ttl=-3600), "", {"anonymous": True}, "token_expired"),
        ("a.b.c", "", {}, "invalid_token"),
        (REMOVED, "&live=true", {}, "duplicate_parameter"),
        (MEMBER, "&subset__where=true", {"subsets": False}, "subsets_not_allowed"),
    ],
)
async def test_which_refusals_drop_rows(remote, bearer, more, shape, expected):
    async with running(**policy(remote, shapes=items(RULE, **shape))) as service:
        assert reason(await ask(service, POLL + more, bearer)) == expected


@pytest.mark.parametrize(
    ("answer", "expected"),
    [({"ok": False}, "sync_refused"), (Reply(status=500), "authorizer_unavailable")],
)
async def test_a_revoked_token_does_and_an_outage_does_not(remote, answer, expected):
    stands = {"authorizer": "app", "input": "[claims.sub]", "allow": "answer.ok"}
    authorizers = {"app": {"url": f"{remote.url}/stands"}}
    sections = policy(remote, issuers=[API | {"ask": stands}], authorizers=authorizers)
    remote.routes["/stands"] = answer
    async with running(**sections) as service:
        assert reason(await ask(service, POLL, MEMBER)) == expected


async def test_forged_requests_share_one_question_that_has_nothing_of_theirs(service, remote):
    forged = [f"offset=0_0&handle={number}-1&replica=full&columns=id" for number in range(50)]
    answers = await asyncio.gather(*(ask(service, query) for query in forged))
    assert {step(answer) for answer in answers} == {(409, "sync_refused", "refused-77")}
    await ask(service, "offset=-1&handle=refused-1&subset__where=true")
    (call,) = remote.requests
    assert "?table=public.items&where=false&log=changes_only&offset=now&cursor=" in call.path


@pytest.mark.parametrize("answer", [Reply(status=503), Reply([]), Reply(UP_TO_DATE, delay=5)])
async def test_the_refusal_does_not_wait_for_electric(remote, answer):
    async with running(**policy(remote, timeout="0.5s")) as service:
        remote.routes["*"] = answer
        assert step(await ask(service, POLL)) == (409, "sync_refused", "refused-0")


async def test_no_other_electrics_position_is_given(remote):
    shapes = items(RULE | {"electric": "claims.org_id"})
    shapes["news"] = {"table": "news", "rules": [{"all_rows": True}]}
    electrics = {"a": {"url": f"{remote.url}/a", "secret": "another-secret"}}
    async with running(**policy(remote, shapes=shapes, electrics=electrics)) as service:
        assert step(await ask(service, POLL)) == (409, "sync_refused", "refused-0")
    assert remote.requests == []


async def test_a_caller_who_is_let_in_again_syncs_afresh(service):
    assert sent(await ask(service, "offset=-1&handle=refused-77", MEMBER))["params[1]"] == "a"
    assert sent(await ask(service, "offset=0_0&handle=refused-77", MEMBER))["handle"] == "0-0"


async def test_a_proxy_that_cannot_rewrite_gets_no_2xx(service):
    for query in ("offset=-1&handle=refused-77", "offset=0_0&handle=0-0&subset__where=true"):
        assert (await ask(service, query, can_rewrite=False)).status == 403


async def test_a_proxy_that_would_lose_the_statuses_gets_the_refusal(service):
    assert (await ask(service, POLL, keeps_statuses=False)).status == 403
    stale = "offset=0_0&handle=9-9&subset__where=true"
    assert sent(await ask(service, stale, MEMBER, keeps_statuses=False))["handle"] == "0-0"


async def test_explain_and_test_show_the_refusal_itself():
    request = Request("GET", f"/shapes/items?{POLL}", sent_headers(REMOVED))
    outcome = await Evaluator(config(shapes=items(RULE))).decide(request, Scenario(None, {}))
    assert reason(outcome) == "no_matching_rule"


@pytest.mark.parametrize("bearer", [MEMBER, REMOVED], ids=["another grant", "refused"])
@pytest.mark.parametrize(("more", "options"), SUBSETS, ids=["GET", "POST"])
async def test_a_stale_subset_loses_its_handle_and_is_then_empty(service, bearer, more, options):
    first = await ask(service, f"offset=0_0&handle=9-9{more}", bearer, **options)
    assert step(first) == (409, "stale_subset", "0-0")
    again = await ask(service, f"offset=0_0&handle=0-0{more}", bearer, **options)
    assert (step(again), again.document["data"]) == ((203, "empty_shape", "0-0"), [])


async def test_it_is_empty_even_if_no_handle_is_confirmed():
    async with running(shapes=items(RULE)) as service:
        outcome = await ask(service, "offset=0_0&handle=0-0&subset__where=true", MEMBER)
        assert reason(outcome) == "empty_shape"


async def test_a_grant_that_outgrows_the_url_drops_its_rows_too(service):
    outgrown = token(org_id="a" * 10_000)
    assert reason(await ask(service, "offset=-1", outgrown)) == "target_too_long"
    assert reason(await ask(service, POLL, outgrown)) == "sync_refused"
    assert reason(await ask(service, "offset=-1&handle=refused-77", outgrown)) == "empty_shape"
    assert reason(await ask(service, f"{POLL}&cursor={'1' * 40_000}", MEMBER)) == "target_too_long"
