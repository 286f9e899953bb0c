"""With no `history`, each caller has a shape of their own."""

import json

import pytest

from authz.decision.request import Request
from authz.decision.upstream import audiences
from authz.identity.caller import LOGIN_CLAIM
from authz.telemetry import log
from tests.support.core import (
    API,
    GATEKEEPER_SECRET,
    LOGIN_SECRET,
    SECRET,
    core,
    finish,
    items,
    query,
    running,
    sent_headers,
    sent_with_mark,
    token,
)
from tests.support.remote import Reply

DAY = 86400
PUBLISHED = {"where": "published"}
SHAPE = {"table": "items", "where": "published"}
STATED = "/v1/shape?" + query(**SHAPE)
GATEKEEPER = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
TENANTS = {"name": "tenants", "issuer": "https://{tenant}.example", "secret": LOGIN_SECRET}
BY_ORG_CLAIM = {"when": "has(claims.org)", "where": "published"}


def mark(service, bearer, target=STATED, now=0):
    params = sent_with_mark(service.now(bearer, target, now=now))
    assert params["where"] == "(published) AND $1::text IS NOT NULL"
    return params["params[1]"]


def bought(service, bearer):
    request = Request("POST", "/gatekeeper/items", sent_headers(bearer), b"")
    issued = finish(service.gatekeeper.issue(request))
    return issued.document["headers"]["Authorization"].removeprefix("Bearer ")


@pytest.fixture(scope="module")
def service():
    shapes = items(BY_ORG_CLAIM, PUBLISHED, anonymous=True)
    return core(shapes=shapes, issuers=[API, TENANTS], gatekeeper=GATEKEEPER)


CALLERS = [
    {"sub": "42"},
    {"sub": "43"},
    {"sub": "42", "key": LOGIN_SECRET, "iss": "https://acme.example"},
    {"sub": "42", "key": LOGIN_SECRET, "iss": "https://beta.example"},
    {"sub": "x" * 200},
    {"sub": "x" * 200 + "1"},
    {"sub": "x" * 200 + "2"},
    {"sub": ..., "org": "a"},
    {"sub": ..., "org": "b"},
    {"sub": '{"org": "a"}'},
]


def test_no_two_callers_share_a_mark(service):
    assert len({mark(service, token(**claims)) for claims in CALLERS}) == len(CALLERS)


@pytest.mark.parametrize("claims", CALLERS)
def test_a_caller_keeps_their_mark_with_any_token_and_at_any_time(service, claims):
    first = mark(service, token(**claims, a=1, b=2))
    renewed = token(**claims, b=2, a=1, ttl=60, iat=1, nbf=2, jti="another")
    assert mark(service, renewed, now=400 * DAY) == first
    assert mark(service, bought(service, renewed), now=800 * DAY) == first


def test_a_mark_is_the_same_in_every_release_and_with_any_secret():
    for secret in ("one", "another"):
        service = core(shapes=items(PUBLISHED), electric={"secret": secret})
        assert mark(service, token(sub="someone")) == "3fbb5996a01b87fb74628f6c9c35acdc"


def test_a_shape_tokens_subject_is_a_caller_too(service):
    ann, bob = (mark(service, token(sub=sub, shape=SHAPE)) for sub in ("ann", "bob"))
    assert bob != ann == mark(service, token(sub="ann"))


def test_only_a_gatekeepers_token_can_name_another_login():
    service = core(shapes=items(PUBLISHED), gatekeeper=GATEKEEPER | {"claims": [LOGIN_CLAIM]})
    posing = token(sub="bob", **{LOGIN_CLAIM: mark(service, token(sub="ann"))})
    own = mark(service, token(sub="bob"))
    assert mark(service, posing) == mark(service, bought(service, posing)) == own


def test_callers_who_cannot_be_told_apart_share_for_a_day(service):
    public_key = token(sub=..., role="anon")  # which no rule reads
    alike = [None, public_key, token(sub=..., shape=SHAPE), token(sub=..., shape=SHAPE, n=1)]
    alike += [bought(service, None), bought(service, public_key)]
    today, tomorrow = (
        {mark(service, bearer, now=start + late) for bearer in alike for late in (0, DAY - 1)}
        for start in (0, DAY)
    )
    assert (len(today), len(tomorrow), today == tomorrow) == (1, 1, False)


def test_an_unfiltered_grant_is_marked_too():
    params = sent_with_mark(core(shapes=items({"all_rows": True})).now(token()))
    assert params["where"] == "$1::text IS NOT NULL"


def test_a_clients_own_filter_cannot_stand_for_anothers_mark():
    service = core(shapes=items(PUBLISHED, client_where="narrow"))
    anns = mark(service, token(sub="ann"))
    params = sent_with_mark(
        service.now(token(sub="bob"), "/shapes/items?" + query(where="title <> $1", p1=anns))
    )
    assert params["where"].endswith(") AND $2::text IS NOT NULL")
    assert params["params[2]"] == mark(service, token(sub="bob"))


@pytest.mark.parametrize(
    ("sections", "claims"),
    [
        ({"history": "all", "shapes": items(PUBLISHED)}, {}),
        ({"history": "1d", "shapes": items(PUBLISHED, history="all")}, {}),
        ({"history": "all"}, {"shape": SHAPE}),
        ({}, {"shape": SHAPE | {"history": "all"}}),
    ],
)
def test_with_all_there_is_no_mark(sections, claims):
    outcome = core(**sections).now(token(SECRET, **claims), STATED)
    assert sent_with_mark(outcome)["where"] == "published"


def test_a_gatekeepers_token_shares_as_its_shape_does():
    service = core(shapes=items(PUBLISHED, history="all"), gatekeeper=GATEKEEPER)
    assert sent_with_mark(service.now(bought(service, token()), STATED))["where"] == "published"


def test_a_proxy_that_cannot_rewrite_is_told_to_share(service):
    outcome = service.now(token(), STATED, can_rewrite=False)
    assert (outcome.reason, "set history: all" in outcome.message) == ("shape_unavailable", True)


@pytest.mark.anyio
async def test_a_colleagues_handle_does_not_lead_to_their_shape(remote):
    async with running(electric={"url": remote.url}, shapes=items(PUBLISHED)) as service:

        async def poll(sub):
            target = "/shapes/items?offset=0_0&handle=1-1"
            return sent_with_mark(await service.get(token(sub=sub), target))

        remote.routes["*"] = Reply(headers={"electric-handle": "1-1"})
        anns = [await poll("ann") for _ in range(3)][-1]  # by now it is a steady poll
        remote.routes["*"] = Reply(headers={"electric-handle": "2-2"})
        bobs = await poll("bob")
    assert (anns["handle"], bobs["handle"]) == ("1-1", "0-0")
    assert anns["params[1]"] != bobs["params[1]"]


@pytest.mark.parametrize(
    ("shapes", "tables"),
    [
        (items(PUBLISHED), ["items"]),
        (items(PUBLISHED, history="1h"), []),
        (items({"where": "owner = $1", "params": ["claims.sub"]}), []),
    ],
)
def test_a_large_audience_with_a_shape_each_is_logged_once(shapes, tables):
    service = core(shapes=shapes)
    log.take()
    for _ in range(audiences.LARGE):
        service.now(token(sub="ann"))
    assert log.take() == ""
    for number in range(3 * audiences.LARGE):
        service.now(token(sub=str(number)))
    assert [json.loads(line)["table"] for line in log.take().splitlines()] == tables
