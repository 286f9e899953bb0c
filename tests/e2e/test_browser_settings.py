"""Wildcard origins, max_age and compression, in each generated proxy."""

import gzip
import json
import re

import pytest

from authz.proxies.templating import numbers_over
from tests.support.core import items, query, token
from tests.support.deployment import ITEMS, Electric, Proxy, Service, history_for, need
from tests.support.node import MODULES, Peer
from tests.support.remote import Reply

KINDS = ["envoy", "envoy-http", "caddy", "caddy-legacy@2.8.4", "nginx", "traefik"]
ORIGINS = {
    "https://pr-7.preview.example.com": True,
    "http://[::1]:3000": True,
    "https://a.b.preview.example.com": False,
    "https://preview.example.com": False,
    "https://pr.preview.example.com.evil.test": False,
    "https://pr-preview.example.com": False,
    "https://pr.previewxexample.com": False,
    "http://pr.preview.example.com": False,
    "https://pr.preview.example.com:8443": False,
}
GZIP = {"Accept-Encoding": "gzip"}


def allowed_origins(proxy, target, bearer, status):
    found = {}
    for origin in ORIGINS:
        response = proxy.send(target, bearer, headers={"Origin": origin})
        assert response.status == status
        found[origin] = response.header("access-control-allow-origin") == origin
        assert found[origin] or response.header("access-control-allow-origin") is None
        assert not found[origin] or response.header("access-control-allow-credentials") == "true"
        if status == 503:
            assert (response.json["error"], response.header("retry-after")) == (
                "service_unavailable",
                "1",
            )
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_origins_lifetimes_compression_and_outages(stack, database, kind):
    table = database.new_table()
    database.run(f"insert into {table} select n, 'a', 'a title' from generate_series(10, 500) n")
    electric = Electric.start(
        stack, database, "--poll", 1, secret="" if kind == "traefik" else "hush"
    )
    cors = {"origins": ["https://*.preview.example.com", "http://[::1]:3000"]}
    service = Service(stack, electric, cors=cors, max_age="30s", **history_for(kind))
    proxy, bearer = Proxy(stack, kind, service), token(shape={"table": table})
    shape = "/v1/shape?" + query(table=table)
    snapshot = f"{shape}&offset=-1"

    plain, packed = (proxy.send(snapshot, bearer, headers=headers) for headers in ({}, GZIP))
    assert (packed.header("content-encoding"), len(packed.body) < len(plain.body) / 5) == (
        "gzip",
        True,
    )
    assert json.loads(gzip.decompress(packed.body)) == plain.json
    assert packed.names("vary") >= {"accept-encoding", "authorization", "origin"}
    assert (
        proxy.send(snapshot, bearer, headers=GZIP | {"If-None-Match": packed.header("etag")}).status
        == 304
    )
    live = f"{shape}&{plain.position}&live=true"
    stream = proxy.send(f"{live}&live_sse=true", bearer, headers=GZIP)
    assert (stream.header("content-encoding"), b"keep-alive" in stream.body) == (None, True)

    if kind != "traefik":
        assert plain.names("cache-control") == {"private", "max-age=30"}
        assert proxy.send(live, bearer).names("cache-control") == {"private", "max-age=5"}
    assert allowed_origins(proxy, snapshot, bearer, 200) == ORIGINS
    assert allowed_origins(proxy, snapshot, None, 401) == ORIGINS
    for part in (electric, service) if kind != "traefik" else ():
        part.process.stop()
        assert allowed_origins(proxy, snapshot, bearer, 503) == ORIGINS


def test_a_long_max_age_keeps_electrics_own_times(stack, standin):
    service = Service(stack, standin, shapes=items(table=ITEMS), max_age="38d")
    for kind in ("envoy", "caddy", "nginx"):
        answer = Proxy(stack, kind, service).send("/shapes/items?offset=-1", token(org_id="a"))
        own = {"max-age=604800", "stale-while-revalidate=2629746"}
        assert answer.names("cache-control") == {"private", *own}


@pytest.mark.parametrize("limit", [0, 5, 9, 10, 59, 99, 600, 604799])
def test_the_expression_for_longer_lifetimes(limit):
    numbers = {*range(700), *range(max(limit - 20, 0), limit + 20), 604800, 2629746}
    assert {n for n in numbers if re.fullmatch(numbers_over(limit), str(n))} == {
        n for n in numbers if n > limit
    }


SYNC = """(async () => {
    const { Shape, ShapeStream } = await import('/client.mjs')
    const stop = new AbortController(), seen = new Set()
    document.cookie = 'sid=the-same'
    const stream = new ShapeStream({ url: `${location.origin}/shapes/items`, signal: stop.signal })
    stream.subscribe((messages) => messages.forEach((m) => m.value && seen.add(m.value.org_id)))
    await new Shape(stream).rows
    stop.abort()
    return [...seen].sort()
})()"""


@pytest.mark.parametrize(
    ("kind", "max_age", "after"),
    [
        ("envoy", None, ["b"]),
        ("envoy-http", None, ["b"]),
        ("caddy", None, ["b"]),
        ("caddy", "38d", ["a"]),
    ],
)
def test_in_chromium_a_user_who_changes_organisation_sees_no_former_row(
    stack, standin, remote, kind, max_age, after
):
    client = (MODULES / "@electric-sql/client/dist/index.browser.mjs").read_bytes()
    remote.routes = {
        "/": Reply(b"<p>app", headers={"content-type": "text/html"}),
        "/client.mjs": Reply(client, headers={"content-type": "text/javascript"}),
        "/me": {"sub": "ann", "org_id": "a"},
    }
    issuer = {"name": "app", "cookie": "sid", "session": {"url": f"{remote.url}/me", "cache": "0s"}}
    settings = {"max_age": max_age} if max_age else {}
    service = Service(stack, standin, issuers=[issuer], shapes=items(table=ITEMS), **settings)
    browser = Peer(
        stack,
        "browser",
        chromium=need("chromium"),
        url=Proxy(stack, kind, service, app=remote.url).url,
    )
    browser.tell(run=SYNC)
    assert browser.expect("result") == ["a"]
    remote.routes["/me"] = {"sub": "ann", "org_id": "b"}
    browser.tell(reload=True, run=SYNC)
    assert after[0] in (seen := browser.expect("result"))
    assert max_age or seen == after
