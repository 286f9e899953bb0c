"""The examples of the page on sessions, through real proxies, with real session middleware."""

import functools
import http.cookiejar
import itertools
import json
import os
import time
import urllib.error
import urllib.request

import pytest
import yaml

from authz.loopback.network import free_address
from tests.support.core import API, ROOT, items, query, token
from tests.support.deployment import ITEMS, Electric, Proxy, Service, eventually, need
from tests.support.docs import examples
from tests.support.node import Peer
from tests.support.remote import Remote, Reply

ROLLING, _, _, _, SIGNED, PUBLIC = map(yaml.safe_load, examples(ROOT / "docs/sessions.md"))
OWN_ROWS = items({"where": "org_id = $1", "params": ["claims.sub"]}, table=ITEMS)
STATED = "/v1/shape?" + query(table=ITEMS, where="org_id = $1", p1="a", offset=-1)
LIFETIME = 4
KINDS = ["envoy", "envoy-http", "caddy", "caddy-legacy@2.8.4", "nginx", "traefik"]
ROW_IDS = itertools.count(100)


def issuer_of(example, url, **more):
    (issuer,) = example["issuers"]
    return issuer | {"session": issuer["session"] | {"url": f"{url}/session", **more}}


class Browser:
    """Keeps cookies until they expire."""

    def __init__(self):
        self.jar = http.cookiejar.CookieJar()
        handlers = urllib.request.HTTPCookieProcessor(self.jar), urllib.request.ProxyHandler({})
        self._opener = urllib.request.build_opener(*handlers)

    def get(self, url):
        try:
            with self._opener.open(url) as response:
                return response.status
        except urllib.error.HTTPError as error:
            with error:
                return json.load(error)["error"]


@pytest.mark.parametrize(
    ("kind", "library", "example"),
    [("envoy", "cookie-session", SIGNED), ("caddy", "express-session", ROLLING)],
)
def test_a_user_who_only_syncs_stays_signed_in(stack, electric, kind, library, example):
    address = free_address()
    app = f"http://{address}"
    Peer(stack, "sessions", port=address.port, library=library, maxAge=LIFETIME * 1000).expect(
        "ready"
    )

    def shape_url(renew):
        issuers = [issuer_of(example, app, cache="200ms", renew=renew)]
        proxy = Proxy(stack, kind, Service(stack, electric, issuers=issuers, shapes=OWN_ROWS))
        return f"{proxy.url}/shapes/items?offset=-1"

    browsers = {shape_url(renew): Browser() for renew in (True, False)}
    for browser in browsers.values():
        browser.get(f"{app}/login?user=a")
    until, seen = time.monotonic() + LIFETIME + 1.5, []
    while not seen or time.monotonic() < until:
        seen.append([browser.get(url) for url, browser in browsers.items()])
        time.sleep(0.3)
    assert (seen[0], seen[-1]) == ([200, 200], [200, "missing_credentials"])
    renewed, _ = browsers.values()
    assert {cookie.name for cookie in renewed.jar} <= {"sid", "sid.sig", "connect.sid"}


def new_cookies(session):
    return [
        f"sid={session}-s%3Anew{{env.HOME}}$uri; Path=/; Expires=Wed, 01 Jan 2070 00:00:00 GMT",
        "sid.sig=fresh; Path=/; HttpOnly",
    ]


def look_up(seen):
    sent = dict(pair.split("=") for pair in seen.headers["cookie"].split("; "))
    if sent["sid"] == "outage":
        return Reply(status=500)
    if sent.keys() != {"sid", "sid.sig"} or sent["sid.sig"] != "signed":
        return Reply(status=401, headers={"set-cookie": "sid=; Max-Age=0"})
    # Spelled apart, to be repeated.
    cookies = zip(("set-cookie", "Set-Cookie"), new_cookies(sent["sid"]), strict=True)
    return Reply({"sub": sent["sid"][0]}, headers={**dict(cookies), "SET-COOKIE": "other=1"})


@pytest.fixture(scope="module")
def app(module_stack):
    remote = module_stack.enter_context(Remote())
    remote.routes["/session"] = look_up
    return remote


@pytest.fixture(scope="module")
def site(module_stack):
    """The page's origin, whose whole session is in a cookie that changes in each lookup."""
    address = free_address()
    options = {"port": address.port, "library": "cookie-session", "name": "whole"}
    Peer(module_stack, "sessions", **options).expect("ready")
    return f"http://{address}"


@pytest.fixture(scope="module")
def live_table(database):
    return database.new_table()


@pytest.fixture(scope="module")
def proxy_for(module_stack, database, electric, app, site, live_table):
    table = database.new_table()
    database.run(f"alter table {table} add published bool default false, add author text")
    database.run(f"update {table} set published = id = 1, author = org_id")
    shapes = OWN_ROWS | {
        "articles": PUBLIC["shapes"]["articles"] | {"table": table},
        "live": OWN_ROWS["items"] | {"table": live_table},
    }
    whole = issuer_of(SIGNED, site, cache="0s", cookies=["whole.sig"])
    issuers = [
        API,
        issuer_of(SIGNED, app.url, cache="1h"),
        whole | {"name": "site", "cookie": "whole"},
    ]

    issuers = [issuer | {"accept": ["shared_subjects"]} for issuer in issuers]  # one set of users

    @functools.cache
    def service(is_for_traefik):
        is_real = "TEST_ELECTRIC_URL" in os.environ and not is_for_traefik
        # This stand-in's polls last 20 s, and it has no secret, which Traefik could not add.
        upstream = electric if is_real else Electric.start(module_stack, database, secret="")
        sections = {"cors": {"origins": [site]}} | ({"history": "all"} if is_for_traefik else {})
        return Service(module_stack, upstream, issuers=issuers, shapes=shapes, **sections)

    @functools.cache
    def start(kind):
        return Proxy(module_stack, kind, service(kind == "traefik"))

    return start


def signed(session):
    return {"Cookie": f"theme=dark; sid={session}; sid.sig=signed"}


def set_cookies(response):
    return [value for name, value in response.raw_headers if name.lower() == "set-cookie"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_renewed_cookie_goes_to_the_request_that_earned_it_and_to_no_cache(proxy_for, kind):
    proxy, ann, bob = proxy_for(kind), f"a-{kind}", f"b-{kind}"
    first = proxy.send(STATED, headers=signed(ann))
    assert (first.ids, set_cookies(first)) == ([1, 2, 3], new_cookies(ann))
    assert "no-store" in first.names("cache-control")

    for headers in (signed(ann), {"Authorization": f"Bearer {token(sub='a')}"}):
        later = proxy.send(STATED, headers=headers | {"X-Electric-Cookie-1": "sid=mine"})
        assert (later.ids, set_cookies(later)) == ([1, 2, 3], [])
        assert "no-store" not in later.names("cache-control") or kind == "traefik"

    denied = proxy.send(STATED, headers=signed(bob))
    assert (denied.status, set_cookies(denied)) == (403, new_cookies(bob))
    forged = proxy.send(STATED, headers={"Cookie": f"sid={ann}; sid.sig=false"})
    assert (forged.status, set_cookies(forged)) == (401, [])

    assert ann not in proxy.service.process.output()
    if proxy.service.electric.process:
        assert ann not in str(proxy.service.electric.report())


def test_a_traefik_file_from_before_renew_was_set_is_sent_no_cookie_to_copy_to_electric(proxy_for):
    answer = proxy_for("traefik").service.ask(
        STATED, route="/forward-auth", headers=signed("a-old")
    )
    assert (answer.status, set_cookies(answer)) == (200, [])


@pytest.mark.parametrize("kind", KINDS)
def test_a_polls_cookie_comes_at_once_in_a_redirect(proxy_for, kind):
    poll, ann = STATED.replace("offset=-1", "offset=0_0&handle=1-1&live=true"), f"a-poll-{kind}"
    answer = proxy_for(kind).send(poll, headers=signed(ann))
    assert (answer.status, set_cookies(answer)) == (307, new_cookies(ann))
    assert "no-store" in answer.names("cache-control")
    assert "/v1/shape" + answer.header("location") == poll + "&authz_renewed=1"


@pytest.fixture(scope="module")
def page(module_stack, site):
    browser = Peer(module_stack, "browser", chromium=need("chromium"), url=site)

    def do(**command):
        browser.tell(**command)
        return browser.expect("result")

    return do


SYNC = """(async (options) => {
    const { Shape, ShapeStream } = await import('/client/index.browser.mjs')
    await fetch(`/login?user=${options.params.params[0]}`)
    Object.assign(window, { asked: [], answers: [], ids: [] })
    const fetchClient = async (url, init) => {
        asked.push(url)
        const response = await fetch(url, { ...init, credentials: 'include' })
        answers.push([response.status, response.redirected])
        return response
    }
    const stream = new ShapeStream({ ...options, fetchClient, onError() {} })
    new Shape(stream).subscribe(({ rows }) => (ids = rows.map((row) => row.id)))
})(%s)"""


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("sse", "change", "user"),
    [(False, "/login?user=b", "b"), (False, "/logout", None), (True, "/login?user=b", "b")],
    ids=["switch", "sign-out", "SSE"],
)
def test_a_poll_does_not_put_the_old_session_back(
    proxy_for, page, database, live_table, kind, sse, change, user
):
    """Electric's client in Chromium, across origins, with a new cookie for every request."""
    proxy, row = proxy_for(kind), next(ROW_IDS)
    org = f"org-{row}"

    def allowed():
        lines = proxy.service.events("decision")
        return [one for one in lines if (one["reason"], one.get("subject")) == ("allowed", org)]

    params = {"table": live_table, "where": "org_id = $1", "params": [org]}
    options = {"url": f"{proxy.url}/v1/shape", "params": params, "liveSse": sse}
    options["headers"] = {"baggage": "a=1"}  # so that each request needs a preflight
    page(reload=True, run=SYNC % json.dumps(options))
    page(until="asked.at(-1)?.includes('live=true')")
    # The last request is a poll that has been allowed, and is now with Electric.
    eventually(lambda: len(allowed()) == page(run="asked.length"))
    assert {status for status, _ in page(run="answers")} == {200}
    assert page(run="asked.at(-1).includes('live_sse=true')") == sse

    page(run=f"fetch('{change}').then(() => 0)")
    database.run(f"insert into {live_table} values ({row}, '{org}')")
    page(until=f"ids.includes({row})")
    assert page(run="fetch('/session').then((answer) => answer.json())").get("sub") == user


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy", "nginx"])
def test_an_ended_session_is_a_visitor_but_an_outage_is_not(proxy_for, kind):
    proxy, ended = proxy_for(kind), {"Cookie": "sid=b; sid.sig=old"}

    def articles(headers):
        response = proxy.send("/shapes/articles?offset=-1", headers=headers)
        return response.ids if response.status == 200 else response.status

    assert [articles(signed("b")), articles({}), articles(ended)] == [[1, 4, 5], [1], [1]]
    assert articles(signed("outage")) == 503
    assert articles(ended | {"Authorization": f"Bearer {token(ttl=-60)}"}) == 401
    assert proxy.send("/shapes/items?offset=-1", headers=ended).status == 401
    service = proxy.service
    eventually(lambda: service.metric("stale_cookies_total", reason="invalid_session"))
    eventually(lambda: any("stale_cookie" in line for line in service.events("decision")))
