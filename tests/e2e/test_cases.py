"""The shared table of cases, through every real proxy."""

import functools

import pytest

from tests.support.cases import (
    BOB,
    CASES,
    EITHER,
    GOOD,
    ORIGIN,
    OWNER,
    A,
    B,
    check_case,
    signed,
    url,
)
from tests.support.deployment import ROOMS, send

KINDS = [
    "envoy",
    "envoy-http",
    "caddy",
    "caddy-legacy@2.10.2",
    "caddy-legacy@2.8.4",
    "nginx",
    "traefik",
]
by_name = {"ids": lambda case: case.name}


@pytest.fixture(params=KINDS)
def proxy(request, proxy_of):
    return proxy_of(request.param)


@pytest.fixture(scope="session")
def target_of(database):
    @functools.cache
    def owners_handle(electric_url, secret):
        first = send(electric_url, url(table=ROOMS, p1=OWNER, secret=secret))
        change = f"insert into {ROOMS} values (66, '{OWNER}') on conflict (id) do update set title = random()"
        database.run(change)
        return first.header("electric-handle")

    def target_of(case, electric):
        if not case.stolen_handle:
            return case.target
        if not electric.process:
            pytest.skip("the collision is of the stand-in's hash")
        return f"{case.target}&handle={owners_handle(electric.url, electric.secret)}"

    return target_of


@pytest.mark.parametrize("case", CASES, **by_name)
def test_case(proxy, case, target_of):
    check_case(proxy, case, target_of(case, proxy.service.electric))


@pytest.mark.parametrize("case", [case for case in CASES if case.leaks], **by_name)
def test_the_case_leaks_when_sent_straight_to_electric(electric, case, target_of):
    response = electric.send(
        target_of(case, electric), method=case.method, body=case.body, headers=case.headers
    )
    assert sorted(set(response.ids)) == case.leaks
    if case.leaks == A:  # the rows are the caller's own, so the leak is a column
        assert "secret_note" in response.rows[0]


def test_responses_are_private_to_their_caller(proxy):
    response = proxy.send(url(), GOOD, headers=ORIGIN)
    assert response.names("vary") >= {"authorization", "cookie", "origin", "accept-encoding"}
    unlike = {"traefik": {"no-cache"}, "envoy": {"no-cache", "max-age=0"}}
    lifetime = unlike.get(proxy.kind, {"max-age=0"})
    assert response.names("cache-control") == {"private", *lifetime}
    assert response.header("access-control-allow-origin") == ORIGIN["Origin"]
    assert response.header("access-control-allow-credentials") == "true"
    assert response.names("access-control-expose-headers") >= {"electric-handle", "electric-schema"}
    assert not [name for name, _ in response.raw_headers if name.lower().startswith("x-electric")]


def test_electrics_errors_keep_their_status_and_lifetime(proxy):
    stale = proxy.send(url(handle="1-1", offset="0_0"), GOOD)
    assert stale.status == 409
    assert stale.names("cache-control") & {"private", "no-store"}
    assert stale.header("electric-handle") == proxy.send(url(), GOOD).header("electric-handle")
    assert stale.json == [{"headers": {"control": "must-refetch"}}]
    invalid = proxy.send(url(offset="x"), GOOD)
    assert invalid.status == 400
    assert proxy.kind == "traefik" or "no-store" in invalid.names("cache-control")


def test_a_running_sync_is_refused_in_three_steps(proxy):
    def ask(method="GET", body=None, **position):
        answer = proxy.send(
            url(**position), signed(params=["b"]), method=method, body=body, headers=ORIGIN
        )
        assert answer.header("cache-control") == "no-store"
        assert answer.header("content-type") == "application/json"
        assert answer.header("access-control-allow-origin") == ORIGIN["Origin"]
        assert answer.names("access-control-expose-headers") >= {"electric-handle"}
        assert not [name for name, _ in answer.raw_headers if name.lower().startswith("x-electric")]
        return answer

    resync = ask(handle="1-1", offset="0_0", live="true")
    assert (resync.status, resync.json) == (409, [{"headers": {"control": "must-refetch"}}])
    handle = resync.header("electric-handle")
    empty = ask(handle=handle)
    assert (empty.status, [m["headers"]["control"] for m in empty.json]) == (203, ["up-to-date"])
    assert (empty.position, empty.header("electric-schema")) == (
        f"handle={handle}&offset=0_0",
        "{}",
    )
    assert ask(handle=handle, offset="0_0", live="true").json["error"] == "shape_mismatch"

    subsets = [{"subset__where": "id = 1"}]
    if proxy.kind not in ("caddy-legacy", "nginx"):
        subsets.append({"method": "POST", "body": {"where": "id = 1"}})
    for subset in subsets:
        stale = ask(handle="1-1", offset="0_0", **subset)
        assert (stale.status, stale.header("electric-handle")) == (409, "0-0")
        for given in ("0-0", handle):
            assert ask(handle=given, offset="0_0", **subset).json["data"] == []


def test_an_unlisted_origin_may_not_read(proxy):
    for bearer in (GOOD, None):
        response = proxy.send(url(), bearer, headers={"Origin": "https://other.example"})
        assert response.header("access-control-allow-origin") is None


def test_a_preflight_needs_no_token(proxy):
    asks = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization",
    }
    response = proxy.send(url(), method="OPTIONS", headers=ORIGIN | asks)
    assert response.status in (200, 204)
    assert response.header("access-control-allow-origin") == ORIGIN["Origin"]
    assert response.names("access-control-allow-headers") >= {"authorization", "content-type"}


def test_etags_and_head_work(proxy):
    head = proxy.send(url(), GOOD, method="HEAD")
    assert (head.status, head.body) == (200, b"")
    assert proxy.send(url(), GOOD, headers={"If-None-Match": head.header("etag")}).status == 304


def test_the_gatekeeper_is_routed(proxy):
    answer = proxy.send("/gatekeeper/items", BOB, method="POST", body={"columns": ["id"]}).json
    assert proxy.send(url(p1="b", columns="id"), headers=answer["headers"]).ids == B


def test_electric_gets_no_credentials_and_one_url_for_one_grant(proxy, standin):
    upstream = proxy.service.electric
    if proxy.kind != "traefik" and upstream is not standin:
        pytest.skip("only the stand-in reports what it was sent")
    upstream.report()
    extra = {"Cookie": "a=b", "X-Electric-Uri": "/x", "X-Electric-Body": "e30="}
    proxy.send(
        url(), GOOD, headers=extra | ({} if proxy.kind == "traefik" else {"X-Electric-Any": "1"})
    )
    proxy.send(
        "/v1/shape?" + "&".join(url().partition("?")[2].split("&")[::-1]), signed(params={"1": "a"})
    )
    first, second = (r for r in upstream.report()["requests"] if "offset=-1" in r["target"])
    assert not [
        name
        for name in first["headers"]
        if name.startswith(("authorization", "cookie", "x-electric"))
    ]
    assert proxy.kind == "traefik" or first["target"] == second["target"]


def test_a_top_level_or_syncs_past_its_first_page(proxy):
    bearer, shape = signed(where=EITHER, params=None), {"where": EITHER, "p1": None}
    position = proxy.send(url(**shape), bearer).position
    assert proxy.send(f"{url(**shape, offset=None)}&{position}", bearer).status == 200
