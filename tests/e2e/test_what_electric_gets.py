"""Electric's secret goes to Electric alone, with few headers, and its errors do clients no harm."""

import asyncio
import functools
import gzip

import pytest
import yaml

from authz.diagnosis.doctor import Doctor
from authz.loopback.stack import StackError
from tests.support.cases import GOOD, ORIGIN, url
from tests.support.core import GATEKEEPER_SECRET, ROOT
from tests.support.deployment import Electric, Proxy, Service, eventually
from tests.support.remote import Remote, Reply

LEGACY = ["caddy-legacy@2.10.2", "caddy-legacy@2.8.4"]
KINDS = ["envoy", "envoy-http", "caddy", *LEGACY, "nginx", "traefik"]
SECRET = "hush-hush"
NEEDED = {
    "accept": "*/*",
    "accept-encoding": "gzip",
    "if-none-match": '"1:2:3"',
    "traceparent": f"00-{'1' * 32}-{'2' * 16}-01",
    "tracestate": "electric=rate:5",
    "user-agent": "a browser",
}
OTHERS = ["Referer", "CF-Connecting-IP", "CDN-Loop", "Fastly-FF", "X-Amz-Cf-Id", "Via", "Forwarded"]
OTHERS += ["X-Forwarded-For", "X-Electric-Any", "Accept-Language", "Trace", "Tracestate-2", "Vary"]
REFUSAL = b'{"message":"Unauthorized - Invalid API secret"}'
QUOTING = b'{"message":"invalid input syntax for type uuid: the salary of another tenant"}'
POSTED = {"method": "POST", "body": {"limit": 1, "order_by": "id"}}


@pytest.fixture(scope="module")
def upstream(module_stack):
    return module_stack.enter_context(Remote())


@pytest.fixture(scope="module")
def service_for(module_stack, upstream):
    sections = {
        "cors": {"origins": [ORIGIN["Origin"]]},
        "gatekeeper": {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET},
    }
    start = functools.cache(
        lambda secret, **more: Service(
            module_stack, Electric(upstream.url, secret), **sections, **more
        )
    )
    return lambda kind: start("", history="all") if kind == "traefik" else start(SECRET)


@pytest.fixture(scope="module", params=KINDS)
def proxy(request, module_stack, service_for):
    return Proxy(module_stack, request.param, service_for(request.param))


def seen_by(upstream, proxy, **options):
    upstream.routes["*"] = []
    assert proxy.send(url(), GOOD, **options).status == 200
    seen = upstream.requests[-1]
    headers = {name.lower(): value for name, value in seen.headers.items()}
    for name in ("host", "x-request-id", *(["origin"] if proxy.kind == "traefik" else [])):
        headers.pop(name, None)
    return headers, seen.body


def test_only_the_headers_that_electric_needs_reach_it(proxy, upstream):
    sent = NEEDED | ORIGIN | dict.fromkeys(OTHERS, "1")
    assert seen_by(upstream, proxy, headers=sent)[0] == NEEDED
    assert "" not in seen_by(upstream, proxy)[0].values()
    if proxy.kind not in ("caddy-legacy", "nginx"):
        post = {"method": "POST", "headers": {"content-type": "application/json"}, "body": b"{}"}
        headers, body = seen_by(upstream, proxy, **post)
        assert (headers["content-type"], body) == ("application/json", b"{}")


@pytest.mark.parametrize("packed", [False, True], ids=["plain", "gzip"])
def test_electrics_401_is_a_503_and_a_log_line(proxy, upstream, packed):
    def logs():
        return proxy.process.output() + proxy.service.process.output()

    encoding = {"content-encoding": "gzip"} if packed else {}
    upstream.routes["*"] = Reply(gzip.compress(REFUSAL) if packed else REFUSAL, 401, encoding)
    logged = logs().count("Electric refused the secret")
    refused = proxy.send(url(), GOOD, headers=ORIGIN)
    assert (refused.status, refused.json["error"]) == (503, "electric_unavailable")
    names = ["content-type", "content-encoding", "retry-after"]
    assert [refused.header(name) for name in names] == ["application/json", None, "1"]
    assert refused.names("cache-control") - {"private", "no-cache"} == {"no-store"}
    assert refused.header("access-control-allow-origin") == ORIGIN["Origin"]
    assert "retry-after" in refused.names("access-control-expose-headers")
    eventually(lambda: logs().count("Electric refused the secret") > logged)
    assert SECRET not in logs() + str(refused)
    assert proxy.send(url(), GOOD, method="HEAD").status == 503
    assert [proxy.send(url(), bearer).status for bearer in (None, "a.b.c")] == [401, 401]


def test_so_is_a_401_that_asks_for_a_token_or_answers_a_post(proxy, upstream):
    upstream.routes["*"] = Reply(REFUSAL, 401, {"www-authenticate": "Bearer"})
    assert proxy.send(url(), GOOD).status == 503
    if proxy.kind not in ("caddy-legacy", "nginx"):
        refused = proxy.send(url(), GOOD, method="POST", body={"limit": 1, "order_by": "id"})
        assert (refused.status, refused.json["error"]) == (503, "electric_unavailable")


@pytest.mark.parametrize(
    ("status", "given"),
    [(500, {}), (503, {"retry-after": "7"}), (502, {"content-encoding": "gzip"}), (507, {})],
)
def test_the_body_of_a_5xx_is_replaced(proxy, upstream, status, given):
    body = gzip.compress(QUOTING) if "content-encoding" in given else QUOTING
    upstream.routes["*"] = Reply(body, status, {"content-type": "application/json", **given})
    posts = [POSTED] if proxy.kind not in ("caddy-legacy", "nginx") else []
    for target, options in [(url(), {}), (url(live="true"), {}), *((url(), one) for one in posts)]:
        failed = proxy.send(target, GOOD, headers=ORIGIN, **options)
        assert (failed.status, failed.json["error"]) == (503, "electric_unavailable")
        assert f"status {status}." in failed.json["message"]
        assert "salary" not in str(failed)
        kept = proxy.kind != "traefik" and given.get("retry-after")
        assert failed.header("retry-after") == (kept or "1")
        assert failed.names("cache-control") - {"private", "no-cache"} == {"no-store"}
        assert failed.header("access-control-allow-origin") == ORIGIN["Origin"]
        assert "retry-after" in failed.names("access-control-expose-headers")
    head = proxy.send(url(), GOOD, method="HEAD")
    assert (head.status, head.header("content-length") != str(len(body))) == (503, True)


def test_only_a_streams_409_names_the_new_handle(proxy, upstream):
    must_refetch = [{"headers": {"control": "must-refetch"}}]
    caching = {"cache-control": "public, max-age=60, must-revalidate"}
    upstream.routes["*"] = Reply(must_refetch, 409, {"electric-handle": "7-7", **caching})
    resync = proxy.send(url(), GOOD, headers=ORIGIN)
    assert (resync.status, resync.json) == (409, must_refetch)
    assert resync.header("electric-handle") == "7-7"
    assert "electric-handle" in resync.names("access-control-expose-headers")
    assert resync.header("access-control-allow-origin") == ORIGIN["Origin"]
    assert resync.names("cache-control") & {"max-age=0", "no-cache", "no-store"}

    subsets = [(url(subset__where="id = 1"), {}), (url(subset__order_by="id"), {})]
    subsets += [(url(), POSTED)] if proxy.kind not in ("caddy-legacy", "nginx") else []
    for target, options in subsets:
        stale = proxy.send(target, GOOD, headers=ORIGIN, **options)
        assert (stale.status, stale.header("electric-handle")) == (409, "0-0")
        assert "electric-handle" in stale.names("access-control-expose-headers")
        assert stale.header("access-control-allow-origin") == ORIGIN["Origin"]


def test_doctor_says_where_the_cause_of_a_5xx_is(proxy, upstream):
    upstream.routes["*"] = Reply(QUOTING, 500)
    (finding,) = asyncio.run(Doctor(proxy.url, GOOD).examine())
    assert ("status 500" in finding.detail, "Read Electric's log" in finding.fix) == (True, True)


def test_doctor_names_a_wrong_secret(proxy, upstream):
    upstream.routes["*"] = Reply(REFUSAL, 401)
    (finding,) = asyncio.run(Doctor(proxy.url, GOOD).examine())
    assert (finding.result, "Set electric.secret" in finding.fix) == ("failed", True)


def test_an_envoy_set_up_like_istios_does_both(stack, service_for, upstream):
    *_, shipped = yaml.safe_load_all((ROOT / "deploy/kubernetes/istio/routing.yaml").read_text())

    def edit(text):
        config = yaml.safe_load(text)
        (chain,) = config["static_resources"]["listeners"][0]["filter_chains"]
        check, lua, *_ = chain["filters"][0]["typed_config"]["http_filters"]
        del check["typed_config"]["allowed_headers"]
        lua.update(shipped["spec"]["configPatches"][-1]["patch"]["value"])
        return yaml.safe_dump(config)

    proxy = Proxy(stack, "envoy", service_for("envoy"), edit)
    seen, _ = seen_by(upstream, proxy, headers=NEEDED | dict.fromkeys(OTHERS, "1"))
    assert seen == NEEDED | {"x-forwarded-for": "1"}
    test_electrics_401_is_a_503_and_a_log_line(proxy, upstream, packed=True)
    test_so_is_a_401_that_asks_for_a_token_or_answers_a_post(proxy, upstream)
    test_the_body_of_a_5xx_is_replaced(proxy, upstream, 503, {"retry-after": "7"})
    test_only_a_streams_409_names_the_new_handle(proxy, upstream)


def off_loopback(stack, kind, service, upstream, env, **options):
    """Go never uses a proxy for loopback, but does for 0.0.0.0, which is this machine too."""
    listeners = {"authz": "grpc" if kind == "envoy" else "http", "gatekeeper": "public"}
    for option, name in listeners.items():
        options[option] = [service.addresses[name]._replace(host="0.0.0.0")]
    elsewhere = upstream.url.replace("127.0.0.1", "0.0.0.0")
    options |= {"electric": elsewhere, "app": None if kind == "traefik" else elsewhere}
    unset = dict.fromkeys(["HTTP_PROXY", "http_proxy", "NO_PROXY", "no_proxy"], "")
    return Proxy(stack, kind, service, env=unset | env, **options)


@pytest.mark.parametrize("kind", ["envoy", "caddy", "nginx"])
def test_http_proxy_is_passed_by(stack, service_for, upstream, remote, kind):
    env = dict.fromkeys(["HTTP_PROXY", "http_proxy"], remote.url)
    proxy = off_loopback(stack, kind, service_for(kind), upstream, env)
    upstream.routes["*"] = []
    assert [proxy.send(target, GOOD).status for target in (url(), "/app")] == [200, 200]
    assert proxy.send("/gatekeeper/items", method="POST", body={}).json["error"] == "not_found"
    upstream.routes["*"] = Reply(REFUSAL, 401)
    assert proxy.send(url(), GOOD).json["error"] == "electric_unavailable"
    assert remote.requests == []


@pytest.mark.parametrize("kind", [*LEGACY, "traefik"])
def test_a_proxy_that_cannot_pass_it_by_does_not_serve(stack, service_for, upstream, remote, kind):
    start = functools.partial(off_loopback, stack, kind, service_for(kind), upstream)
    upstream.routes["*"] = []
    assert start({}).send(url(), GOOD).status == 200
    for name in ("HTTP_PROXY", "http_proxy"):
        try:
            proxy = start({name: f"http://user:{SECRET}@{remote.address}"}, ready=None)
            said = eventually(lambda p=proxy: "Unset" in p.process.output() and p.process.output())
            assert proxy.send(url(), GOOD).status == 404
        except StackError as error:
            said = str(error)
        assert ("Unset HTTP_PROXY" in said, SECRET in said, remote.requests) == (True, False, [])
