import pytest

from authz.decision.request import Request
from tests.support.core import (
    API,
    GATEKEEPER_SECRET,
    LOGIN_SECRET,
    core,
    items,
    reason,
    running,
    sent,
    sent_headers,
    token,
)

APP = API | {"cookie": "session"}
OTHER = {"name": "other", "secret": LOGIN_SECRET, "cookie": "older", "issuer": "other"}
VISITOR = {"when": "!has(claims.sub)", "where": "published"}
MEMBER = {"where": "author = $1", "params": ["claims.sub"]}
EXPIRED = token(sub="ann", ttl=-60)


def public(*rules, **settings):
    settings = {"anonymous": True, "stale_cookie": "ignore", **settings}
    return items(*(rules or [VISITOR, MEMBER]), **settings)


@pytest.mark.parametrize(
    "cookie",
    [
        f"session={EXPIRED}",
        "session=junk",
        "session=a; session=b",
        "session=" + "x" * 20_000,
        "session=junk; older=junk",
    ],
)
def test_a_refused_cookie_counts_as_none_only_where_the_shape_says_so(cookie):
    lenient = core(issuers=[APP, OTHER], shapes=public())
    assert sent(lenient.now(cookie=cookie)) == sent(lenient.now())
    assert sent(lenient.now(target="/v1/shape?table=items", cookie=cookie)) == sent(lenient.now())
    assert lenient.now(target="/v1/shape?table=unknown", cookie=cookie).status == 401
    strict = core(issuers=[APP, OTHER], shapes=public(stale_cookie="refuse"))
    assert strict.now(cookie=cookie).status == 401


def test_a_bad_token_or_header_is_refused_even_beside_a_cookie():
    service = core(issuers=[APP | {"header": "x-token", "bearer": True}], shapes=public())
    assert reason(service.now(EXPIRED, cookie="session=junk")) == "token_expired"
    assert (
        reason(service.now(headers={"x-token": "a, b"}, cookie="session=junk")) == "invalid_token"
    )


def test_the_next_cookie_decides():
    cookie = f"session={EXPIRED}; older={token(LOGIN_SECRET, iss='other', sub='bob')}"
    assert (
        sent(core(issuers=[APP, OTHER], shapes=public()).now(cookie=cookie))["params[1]"] == "bob"
    )


def test_a_visitor_whom_no_rule_allows_learns_why_their_cookie_was_refused():
    service = core(issuers=[APP], shapes=public(MEMBER | {"when": "has(claims.sub)"}))
    assert reason(service.now(cookie=f"session={EXPIRED}")) == "token_expired"


@pytest.mark.anyio
async def test_a_revoked_caller_leaves_no_fact_behind_and_an_outage_is_no_revocation(remote):
    ask = {"authorizer": "list", "input": "facts.known", "allow": "answer.stands"}
    sections = {
        "issuers": [APP | {"ask": ask}],
        "facts": {"known": "has(claims.sub)"},
        "authorizers": {"list": {"url": remote.url}},
        "shapes": public({"when": "facts.known", "all_rows": True}, VISITOR),
    }
    cookie = f"session={token(sub='ann')}"
    async with running(**sections) as service:
        assert reason(await service.get(cookie=cookie)) == "authorizer_unavailable"
        remote.routes["*"] = {"stands": False}
        outcome = await service.get(cookie=cookie)
        assert (sent(outcome)["where"], outcome.record.subject) == ("published", None)


@pytest.mark.anyio
async def test_the_gatekeeper_ignores_it_too():
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    service = core(issuers=[APP], shapes=public(), gatekeeper=gatekeeper)
    request = Request(
        "POST", "/gatekeeper/items", sent_headers(cookie=f"session={EXPIRED}"), body=b""
    )
    assert (await service.gatekeeper.issue(request)).document["params"]["where"] == "published"


def test_a_401_names_the_places_that_were_looked_in():
    issuers = [APP | {"bearer": False}, OTHER | {"header": "x-token"}]
    message = core(issuers=issuers, shapes=items()).now().message
    assert message == "Send the header x-token, or the cookie session, or the cookie older."
    assert "Authorization header" in core(shapes=items()).now().message
