"""Each example of the page on moving over, through real proxies that also serve an app."""

import asyncio
import functools
import secrets

import aiohttp
import pytest

from authz import proxies
from authz.settings.values import Address
from tests.support import migrated
from tests.support.app import App
from tests.support.core import API, GATEKEEPER_SECRET, config, items, query, token
from tests.support.deployment import Electric, Proxy, Service, eventually
from tests.support.migrated import ANN, BOB
from tests.support.node import Peer

KINDS = ["envoy", "envoy-http", "caddy", "caddy-legacy@2.8.4", "nginx"]
T = f"authz_{secrets.token_hex(3)}_"
GATEKEEPER = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
NO_RULE, MISSING, TWICE = "403 no_matching_rule", "400 missing_parameter", "400 duplicate_parameter"


@pytest.fixture(scope="module")
def policies(database):
    migrated.create_tables(database, T)
    return migrated.policies(database, T)


@pytest.fixture(scope="module")
def app(module_stack):
    return App(module_stack)


@pytest.fixture(scope="module")
def proxy_for(module_stack, electric, policies, app):
    captured = {
        "table": f"{T}notes",
        "path": "/o/{org}/n.json",
        "rules": [{"where": "org_id = $1", "params": ["path.org"]}],
        "accept": ["client_chosen"],
    }
    shapes = policies[0]["shapes"] | {"captured": captured}
    service = Service(
        module_stack, electric, **policies[0] | {"shapes": shapes}, gatekeeper=GATEKEEPER
    )
    return functools.cache(lambda kind: Proxy(module_stack, kind, service, app=app.url))


@pytest.fixture(params=KINDS)
def proxy(request, proxy_for):
    return proxy_for(request.param)


def outcome(response):
    return response.ids if response.status == 200 else f"{response.status} {response.json['error']}"


def workspace(*names):
    return [("X-Workspace", name) for name in names]


# fmt: off
REQUESTS = [
    ("/api/tasks?org=a", ANN, [], [1, 2]),
    ("/api/tasks?org=b", ANN, [], NO_RULE),
    ("/api/tasks?org=b", BOB, [], [4]),
    ("/api/tasks?org=a", BOB, [], NO_RULE),
    ("/api/tasks?org=a%27%20or%20true--", BOB, [], NO_RULE),
    ("/api/tasks?org=b&%6Frg=a", BOB, [], TWICE),
    ("/api/tasks?org=", BOB, [], MISSING),
    ("/api/my-tasks?", ANN, [], [1]),
    ("/api/my-tasks?", BOB, [], [4]),
    ("/api/my-tasks?", token(sub="nobody"), [], NO_RULE),
    (f"/bot/v1/shape?table={T}tasks", None, [("X-Api-Key", "key-a")], [1, 2]),
    ("/bot/v1/shape?", ANN, [("X-Api-Key", "key-b")], [4]),
    ("/bot/v1/shape?", ANN, [("X-Api-Key", "key-c")], "401 invalid_session"),
    ("/bot/v1/shape?", None, [("X-Api-Key", "revoked")], "401 invalid_session"),
    ("/bot/v1/shape?", None, [("X-Api-Key", "old")], "401 invalid_session"),
    ("/bot/v1/shape?", None, [("X-Api-Key", "key-a"), ("X-Api-Key", "key-b")], "401 invalid_token"),
    ("/bot/v1/shape?", "key-a", [], "401 invalid_token"),
    ("/bot/v1/shape?", token(org_id="b"), [], NO_RULE),
    (f"/v1/shape?table={T}tasks&organizationId=a", ANN, [], [1, 2]),
    (f"/v1/shape?table={T}tasks&organizationId=c", ANN, [], [3]),
    (f"/v1/shape?table={T}notes&organizationId=c", ANN, [], [13]),
    (f"/v1/shape?table={T}notes&organizationId=c", BOB, [], NO_RULE),
    (f"/v1/shape?table={T}members&organizationId=a", ANN, [], "403 no_shape"),
    ("/api/notes?", ANN, workspace("a"), [11]),
    ("/api/notes?", ANN, workspace("c"), [13]),
    ("/api/notes?", ANN, workspace("b"), NO_RULE),
    ("/api/notes?", ANN, workspace("a", "b"), TWICE),
    ("/api/notes?", ANN, [], MISSING),
    ("/api/space?", ANN, [("Referer", "https://app.example/spaces/c")], [13]),
    ("/api/space?", ANN, [("Referer", "https://app.example/spaces/b")], NO_RULE),
    ("/api/search?", ANN, [], [1, 2]),
    ("/api/search?orgId=c", ANN, [], [3]),
    ("/api/search?orgId=b", ANN, [], NO_RULE),
    ("/api/search?status=open", ANN, [], [1]),
    ("/api/search?title=Se", ANN, [], [2]),
    ("/api/search?title=Se&status=open", ANN, [], []),
    ("/api/yjs?" + query(where="room = 'r1'"), ANN, [], [21]),
    ("/api/yjs?" + query(where="room = $1 or org_id = $2", p1="r2", p2="b"), ANN, [], [22]),
    ("/api/yjs?" + query(where="room = 'r1'"), BOB, [], [24]),
    ("/api/yjs?" + query(where="true) or (true"), ANN, [], "400 unsafe_subset"),
    ("/api/yjs?" + query(where="(true or true) is null"), ANN, [], "400 unsafe_subset"),
    ("/api/updates?" + query(where="room = $1", p1="r1"), ANN, [], [21, 22]),
    ("/api/sync?", ANN, [], [1, 2, 3]),
    ("/api/sync?view=open", ANN, [], [1, 3]),
    ("/api/sync?view=open", BOB, [], [4]),
    ("/api/sync?view=notes", ANN, [], [11, 13]),
    ("/api/sync?view=other", ANN, [], [1, 2, 3]),
    (f"/api/sync?view=open&table={T}notes", ANN, [], "403 no_shape"),
    ("/api/sync?view=open&view=notes", ANN, [], TWICE),
    ("/api/titles?columns=id,owner_id", ANN, [], [1, 2, 3]),
    ("/api/by-json?", token(app='{"org": "b"}'), [], [4]),
    ("/api/by-json?", token(app="{org: b}"), [], "403 expression_failed"),
    ("/api/week?", ANN, [], [31]),
    ("/api/recent?", ANN, [], [31]),
    ("/api/recent?", BOB, [], [34]),
    ("/o/b/n.json?", ANN, [], [14]),
    ("/o/a%2Fb/n.json?", ANN, [], []),
]
# fmt: on


def test_each_caller_gets_their_own_rows_from_cold_and_warm_caches(proxy, app):
    app.seen.clear()
    for target, bearer, headers, expected in REQUESTS * 2:
        response = proxy.send(f"{target}&offset=-1", bearer, headers=headers)
        assert outcome(response) == expected, (target, headers)
        assert response.names("vary") >= {"x-workspace", "x-api-key", "referer"}
    assert app.seen == []


def test_declared_inputs_never_reach_electric(proxy, electric):
    if not electric.process:
        pytest.skip("only the stand-in reports what it was sent")
    electric.report()
    headers = [("X-Api-Key", "key-a"), *workspace("a"), ("Referer", "r")]
    assert proxy.send("/bot/v1/shape?offset=-1", headers=headers).status == 200
    assert proxy.send("/api/tasks?offset=-1&org=a", ANN).status == 200
    by_key, by_query = electric.report()["requests"]
    assert not by_key["headers"].keys() & {"x-api-key", "x-workspace", "referer"}
    assert "org=" not in by_query["target"]


def test_cors_allows_the_declared_headers(proxy):
    asks = {"Origin": "https://app.example", "Access-Control-Request-Method": "GET"}
    allowed = proxy.send("/api/notes", method="OPTIONS", headers=asks)
    assert allowed.names("access-control-allow-headers") >= {"x-workspace", "x-api-key"}


def test_the_gatekeeper_reads_them_too(proxy):
    def granted(target, **options):
        response = proxy.send(
            f"/gatekeeper/{target}", ANN, method="POST", **{"body": b"", **options}
        )
        return response.json["params"]["params"] if response.status == 200 else outcome(response)

    assert granted("tasks?org=a") == granted("tasks", body={"query": {"org": "a"}}) == {"1": "a"}
    assert granted("workspace", headers=workspace("c")) == {"1": "c"}
    assert [granted("tasks?org=b"), granted("tasks"), granted("tasks?org=a&org=b")] == [
        NO_RULE,
        MISSING,
        TWICE,
    ]


def test_everything_else_reaches_the_app_as_it_came(proxy):
    headers = {"Cookie": "a=b", "X-Api-Key": "k", "Origin": "https://app.example"}
    for method, target in [
        *[(method, "/api/tasks?org=a") for method in ("PUT", "PATCH", "DELETE")],
        *[
            ("GET", path)
            for path in (
                "/",
                "/api/tasks/7",
                "/shapes/circle",
                "/.well-known/jwks.json",
                "/o/a/nxjson",
            )
        ],
        ("POST", "/login?next=%2Fapi%2Ftasks"),
    ]:
        response = proxy.send(target, ANN, method=method, headers=headers)
        seen = response.json
        assert (seen["app"], seen["target"]) == (method, target)
        sent = {name.lower(): value for name, value in headers.items()}
        sent |= {
            "authorization": f"Bearer {ANN}",
            "host": str(proxy.address),
        }
        assert sent.items() <= seen["headers"].items()
        assert seen["headers"]["x-forwarded-for"]
        assert (response.header("cache-control"), response.header("location")) == (
            "public",
            "/next",
        )
    asks = headers | {"Access-Control-Request-Method": "DELETE"}
    assert proxy.send("/api/tasks", method="OPTIONS", headers=asks).json["app"] == "OPTIONS"


def test_a_post_is_the_apps_only_where_no_shape_has_subsets(proxy):
    asks = {"Origin": "https://app.example", "Access-Control-Request-Method": "POST"}
    for path, is_the_apps in [("/api/titles", True), ("/api/sync", False), ("/v1/shape", False)]:
        posted = proxy.send(f"{path}?offset=now", ANN, method="POST", body={"where": "id = 1"})
        preflight = proxy.send(path, method="OPTIONS", headers=asks)
        assert [b'"app"' in answer.body for answer in (posted, preflight)] == [is_the_apps] * 2
    rows = proxy.send("/api/titles?offset=-1&columns=id,owner_id", ANN).rows
    assert [set(row) for row in rows] == [{"id", "title"}] * 3


def test_large_uploads_and_websockets_reach_the_app(proxy):
    assert proxy.send("/upload", method="POST", body=b"x" * 30_000_000).json["size"] == 30_000_000

    async def echo():
        async with (
            aiohttp.ClientSession() as session,
            session.ws_connect(f"{proxy.url}/live", headers={"Cookie": "a=b"}) as socket,
        ):
            await socket.send_str("hello")
            return await socket.receive_str()

    assert asyncio.run(echo()) == "hello a=b"


def test_no_spelling_of_a_path_reaches_electric_unchecked_or_shows_the_app_its_secret(proxy, app):
    secret = proxy.service.electric.secret
    for path in [
        *(
            "/v1/shape",
            "/v1/shape/",
            "//v1/shape",
            "/v1/%73hape",
            "/V1/SHAPE",
            "/v1//shape",
            "/v1/shape;x",
        ),
        *(
            "/x/../v1/shape",
            "/v1/./shape",
            "/v1%2Fshape",
            "/v1/shape%3F",
            "/gatekeeper/../v1/shape",
        ),
        *("/.electric-shape", "/.electric-authz", "/o/../n.json", "http://electric/v1/shape"),
    ]:
        for method in ("GET", "POST", "DELETE"):
            for headers in (
                {},
                {"Access-Control-Request-Method": "PUT"},
                {"X-Electric-Uri": "/v1/shape?a"},
            ):
                target = f"{path}?table={T}members&offset=-1&secret=guess"
                response = proxy.send(target, method=method, headers=headers)
                assert response.header("electric-server") is None, (method, path)
    assert secret not in str(app.seen)


@pytest.mark.parametrize("kind", ["envoy", "caddy", "caddy-legacy@2.8.4", "nginx"])
def test_a_prefix_and_a_limit(stack, electric, policies, kind):
    app = App(stack)
    service = Service(stack, electric, **policies[1], gatekeeper=GATEKEEPER)
    proxy = Proxy(stack, kind, service, app=app.url)
    busy = token(sub="busy", orgs=["a", "b", "c", "d"])
    first = proxy.send("/sync/shapes/notes?offset=-1&org=a", busy)
    assert first.ids == [11]
    assert proxy.send(f"/sync/v1/shape?table={T}notes&offset=-1&org=b", busy).ids == [14]
    assert proxy.send("/sync/gatekeeper/notes?org=a", busy, method="POST", body={}).json["params"]
    for path in ("/shapes/notes", "/v1/shape", "/gatekeeper/notes"):
        assert proxy.send(path, busy).json["app"] == "GET"

    assert proxy.send("/sync/shapes/notes?offset=-1&org=c", busy).ids == [13]
    refused = proxy.send("/sync/shapes/notes?offset=-1&org=d", busy)
    assert (outcome(refused), int(refused.header("retry-after")) > 30) == (
        "429 too_many_shapes",
        True,
    )
    assert proxy.send(f"/sync/shapes/notes?{first.position}&org=a", busy).status == 200
    assert proxy.send("/sync/shapes/notes?offset=-1&org=b", BOB).ids == [14]

    app.stop()
    service.process.stop()
    assert outcome(proxy.send("/sync/shapes/notes", BOB)) == "503 service_unavailable"
    down = proxy.send("/")
    assert (down.status in (502, 503), b"Electric" in down.body) == (True, False)


def test_traefik_serves_lookups_headers_and_optional_filters_that_are_stated_in_full(
    stack, database, policies
):
    electric = Electric.start(stack, database, secret="")
    shapes = {name: policies[0]["shapes"][name] for name in ("for_bots", "workspace")}
    rules = [shapes["workspace"]["rules"][0] | {"and": [{"where": "id > 0"}]}]
    shapes["workspace"] = shapes["workspace"] | {"rules": rules}
    service = Service(stack, electric, issuers=policies[0]["issuers"], shapes=shapes, history="all")
    proxy = Proxy(stack, "traefik", service)
    tasks = "/v1/shape?" + query(table=f"{T}tasks", where="org_id = $1", p1="a", offset=-1)
    notes = "/v1/shape?" + query(
        table=f"{T}notes", where="org_id = $1 AND id > 0", p1="a", offset=-1
    )
    assert proxy.send(tasks, headers={"X-Api-Key": "key-a"}).ids == [1, 2]
    assert proxy.send(notes, ANN, headers=workspace("a")).ids == [11]
    assert outcome(proxy.send(notes, ANN, headers=workspace("c"))) == "403 shape_mismatch"
    assert not [
        r
        for r in electric.report()["requests"]
        if r["headers"].keys() & {"x-api-key", "x-workspace"}
    ]


@pytest.mark.parametrize(
    ("sections", "app", "named"),
    [
        ({"prefix": "/sync"}, None, "prefix"),
        ({"shapes": items(query=["org"])}, None, "query"),
        ({"shapes": items(client_where="ignore")}, None, "client_where"),
        ({"shapes": items(client_columns="ignore")}, None, "client_columns"),
        ({"shapes": items(match={"view": "a"})}, None, "match"),
        ({}, "http://app", "--app"),
    ],
)
def test_traefik_refuses_what_needs_a_rewrite(sections, app, named):
    at = proxies.Deployment(Address("127.0.0.1", 1), "http://electric", app=app)
    with pytest.raises(ValueError, match=f"cannot serve {named}"):
        proxies.render("traefik", at, config(electric={}, **sections))


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"shapes": items(), "issuers": [API | {"shape_tokens": False}]},
        {"shapes": items(history="all")},  # the issuer's shape tokens would have none
        {"shapes": items(history="1d"), "history": "all"},
    ],
)
def test_traefik_needs_history_all(sections):
    at = proxies.Deployment(Address("127.0.0.1", 1), "http://electric")
    with pytest.raises(ValueError, match="set history: all"):
        proxies.render("traefik", at, config(electric={}, **sections))


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_electrics_yjs_client_syncs_a_document_with_its_own_where(
    stack, proxy_for, database, app, kind
):
    proxy, room = proxy_for(kind), f"room of {kind}"
    peer = Peer(
        stack,
        "yjs",
        url=f"{proxy.url}/api/yjs",
        room=room,
        token=token(orgs=["y"]),
        sendUrl=f"{proxy.url}/api/yjs",
    )

    def store(org, room, text):
        peer.tell(encode=text)
        update = peer.expect("update")
        database.run(
            f"insert into {T}updates values (nextval('{T}updates_id_seq') + 100, '{org}', '{room}', '\\x{update}')"
        )

    peer.expect("synced")
    store("z", room, "another tenant's")
    store("y", "elsewhere", "another room's")
    store("y", room, "hello")
    assert peer.expect("text") == "hello"
    app.seen.clear()
    peer.tell(type="!")
    assert eventually(lambda: app.seen)[0]["app"] == "PUT"
