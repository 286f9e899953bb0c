import asyncio

import pytest

from authz.decision.request import Request
from authz.offline.evaluator import Evaluator
from authz.offline.explain import explain
from authz.offline.scenario import Scenario
from authz.telemetry import log
from tests.support.core import GATEKEEPER_SECRET, config, items, reason, running, sent, sent_headers
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN = {"sub": "ann", "org_id": "a"}


def service_for(remote, bearer=False, **session):
    issuer = {"name": "app", "cookie": "sid", "bearer": bearer}
    issuer["session"] = {"url": remote.url, "cookies": ["sig"], "renew": True, **session}
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    return running(issuers=[issuer], shapes=items(), gatekeeper=gatekeeper)


def setting(*cookies, delay=0):
    """Each header is spelled apart, to be repeated."""
    names = ("set-cookie"[:n].upper() + "set-cookie"[n:] for n in (0, 1, 2, 3, 5, 6, 7, 8, 9))
    return Reply(ANN, headers=dict(zip(names, cookies, strict=False)), delay=delay)


async def test_a_second_cookie_is_sent_and_is_in_the_caches_key(remote):
    remote.routes["*"] = lambda seen: ANN if seen.headers["cookie"] == "sid=1; sig=good" else None
    async with service_for(remote) as service:
        cookies = ["x=y; sig=good; sid=1", "sid=1; sig=bad", "sid=1", "sig=good"]
        assert [reason(await service.get(cookie=cookie)) for cookie in cookies] == [
            "allowed",
            "invalid_session",
            "invalid_session",
            "missing_credentials",
        ]


async def test_only_its_own_cookies_and_their_pieces_are_passed_on(remote):
    own = ("sid=2; Path=/a", "sig=; path=/; Max-Age=0", "sid.0=a; Path=/", "sidC1=b; Path=/")
    remote.routes["*"] = setting(*own, "sid2=x", "sid.sig=x", "SID=x", "sid", "csrf=sid=x")
    async with service_for(remote) as service:
        assert (await service.get(cookie="sid=1")).record.renewed == own


async def test_only_the_requests_that_waited_for_the_lookup_get_them(remote):
    remote.routes["*"] = lambda seen: setting(seen.headers["cookie"] + "+", delay=0.05)
    async with service_for(remote) as service:
        together = await asyncio.gather(*(service.get(cookie=f"sid={n}") for n in (1, 2, 1)))
        outcomes = [*together, await service.get(cookie="sid=1")]
        assert [o.record.renewed for o in outcomes] == [
            (f"sid={n}+; Path=/",) for n in (1, 2, 1)
        ] + [()]
        assert "sid=" not in repr(outcomes)
        request = Request("POST", "/gatekeeper/items", sent_headers(cookie="sid=3"), body=b"")
        assert ("set-cookie", "sid=3+; Path=/") in (await service.gatekeeper.issue(request)).headers


async def test_none_is_passed_on_without_renew_or_for_a_bearer_token(remote):
    remote.routes["*"] = setting("sid=2")
    async with service_for(remote, renew=False) as service:
        assert (await service.get(cookie="sid=1")).record.renewed == ()
    async with service_for(remote, bearer=True) as service:
        assert (await service.get("opaque")).record.renewed == ()


@pytest.mark.parametrize("odd", [["sig=\xe9"], ["sig=" + "x" * 24_000], ["sid.1=x"] * 8])
async def test_cookies_that_cannot_all_be_passed_on_are_all_dropped(remote, odd):
    remote.routes["*"] = setting("sid=2", *odd)
    async with service_for(remote) as service:
        log.take()
        outcome = await service.get(cookie="sid=1")
        assert (reason(outcome), outcome.record.renewed) == ("allowed", ())
        assert "renewal_dropped" in log.take()


async def test_a_second_cookie_has_the_limit_of_a_token(remote):
    async with service_for(remote) as service:
        outcome = await service.get(cookie="sid=1; sig=" + "x" * 20_000)
        assert (reason(outcome), remote.requests) == ("token_too_large", [])


async def test_a_renewed_cookie_comes_in_one_redirect_that_electric_never_hears_of(remote):
    remote.routes["*"] = setting("sid=2; Path=/")
    async with service_for(remote, cache="0s") as service:
        poll = "/shapes/items?offset=0_0&handle=1-1&live=true&cursor="
        first = await service.get(target=poll, cookie="sid=1")
        assert (first.status, first.body) == (307, b"")
        assert {("set-cookie", "sid=2; Path=/"), ("cache-control", "no-store")} < set(first.headers)
        target = "/shapes/items" + dict(first.headers)["location"]
        assert target == poll + "&authz_renewed=1"
        second = await service.get(target=target, cookie="sid=2")
        assert second.record.set_cookies == ()
        remote.routes["*"] = ANN
        assert sent(second) == sent(await service.get(target=poll, cookie="sid=2"))


async def test_the_redirect_spells_the_query_so_that_it_means_the_same(remote):
    remote.routes["*"] = setting("sid=2")
    async with service_for(remote) as service:
        outcome = await service.get(
            target="/shapes/items?live=true&a=%2F+[1]&b=é#\r\n", cookie="sid=1"
        )
    assert (
        dict(outcome.headers)["location"]
        == "?live=true&a=%2F+[1]&b=%C3%A9%23%0D%0A&authz_renewed=1"
    )


async def test_explain_shows_the_decision_behind_the_redirect(remote):
    remote.routes["*"] = setting("sid=2")
    issuer = {"name": "app", "cookie": "sid", "session": {"url": remote.url, "renew": True}}
    request = Request("GET", "/shapes/items?live=true", sent_headers(cookie="sid=1"))
    evaluator = Evaluator(config(issuers=[issuer], shapes=items()))
    report = await explain(evaluator, request, Scenario(None))
    assert (report["allowed"], report["dropped"]) == (True, [])


FROM_AUTHJS = "authjs.callback-url=x"


@pytest.mark.parametrize(
    ("body", "cookies", "status", "said"),
    [
        (None, [FROM_AUTHJS], 503, "Check its database"),
        (None, [FROM_AUTHJS, "sid=; Max-Age=0"], 401, "not active"),
        ({"user": {}}, [FROM_AUTHJS, "sid=2"], 503, "session callback"),
        ({"org_id": "a"}, [], 401, "has no sub"),
    ],
)
async def test_an_answer_that_names_nobody_is_401_unless_authjs_did_not_end_it(
    remote, body, cookies, status, said
):
    remote.routes["*"] = Reply(body, headers=setting(*cookies).headers)
    async with service_for(remote) as service:
        denial = await service.get(cookie="sid=1")
    assert (denial.status, said in denial.message) == (status, True)
