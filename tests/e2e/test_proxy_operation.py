"""Generated configurations under long requests, outages, TLS and replicas."""

import json
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest
import yaml

from authz import proxies
from authz.loopback.network import accepts, free_address
from authz.proxies.programs import child_options
from tests.support.cases import GOOD, A, url
from tests.support.certs import Authority
from tests.support.core import API, ROOT, items, query, token
from tests.support.deployment import (
    ITEMS,
    Electric,
    Proxy,
    Service,
    eventually,
    history_for,
    need,
    send,
)
from tests.support.node import Peer
from tests.support.remote import Reply, slow_facts

REWRITING = ["envoy", "envoy-http", "caddy", "nginx"]
PROXY_KEY = "proxy-key-0123456789"
BEARER = {"authorization": f"Bearer {GOOD}"}


@pytest.fixture(scope="module")
def long_requests(shared_stack, database):
    """Opened by this file's first test and judged by its last, so the minute is not spent idle."""
    stack = shared_stack
    service = Service(stack, Electric.start(stack, database))
    open_service = Service(stack, Electric.start(stack, database, secret=""), history="all")
    proxies = [Proxy(stack, kind, service) for kind in REWRITING]
    proxies.append(Proxy(stack, "traefik", open_service))

    def watch(proxy, extra):
        position = proxy.send(url(offset="now"), GOOD).position
        target = f"{proxy.url}{url(offset=None)}&{position}&live=true{extra}"
        started = time.monotonic()
        with httpx.stream("GET", target, headers=BEARER, timeout=70) as response:
            arrivals = [time.monotonic() - started for _ in response.iter_raw()]
        return response.status_code, arrivals, time.monotonic() - started

    pool = ThreadPoolExecutor(10)
    polls = {proxy.kind: pool.submit(watch, proxy, "") for proxy in proxies}
    streams = {proxy.kind: pool.submit(watch, proxy, "&live_sse=true") for proxy in proxies}
    pool.shutdown(wait=False)
    return proxies, polls, streams


def test_other_requests_are_served_while_long_ones_are_open(long_requests):
    for proxy in long_requests[0]:
        assert proxy.send(url(), GOOD).ids == A


@pytest.mark.parametrize("kind", [*REWRITING, "caddy-legacy@2.8.4", "traefik"])
def test_outages_are_5xx_and_leave_no_secret_in_any_log(stack, database, kind):
    electric = Electric.start(
        stack, database, "--poll", 5, secret="" if kind == "traefik" else "hush-hush"
    )
    service = Service(stack, electric, **history_for(kind))
    proxy = Proxy(stack, kind, service)
    live = f"{proxy.url}{url(offset=None)}&{proxy.send(url(offset='now'), GOOD).position}&live=true"
    with (
        httpx.stream("GET", f"{live}&live_sse=true", headers=BEARER),
        pytest.raises(httpx.ReadTimeout),
    ):
        httpx.get(live, headers=BEARER, timeout=0.2)  # a client that leaves
    with ThreadPoolExecutor() as pool:
        cut = [
            pool.submit(httpx.get, live + extra, headers=BEARER) for extra in ("", "&live_sse=true")
        ]
        eventually(lambda: electric.report()["waiting"] >= 2)
        electric.process.stop()
    assert cut[0].result().status_code >= 500
    assert proxy.send(url(), GOOD).status >= 500

    service.process.stop()
    down = proxy.send(url(), GOOD, headers={"Origin": "https://app.example"})
    assert down.status >= 500
    if kind != "traefik":
        assert (down.status, down.json["error"]) == (503, "service_unavailable")
        assert (down.header("retry-after"), down.header("access-control-allow-origin")) == (
            "1",
            "*",
        )
    proxy.process.stop()
    logs = proxy.process.output() + service.process.output()
    assert "hush-hush" not in logs
    assert GOOD.split(".")[2] not in logs


@pytest.mark.parametrize("kind", [*REWRITING, "traefik"])
def test_tls_on_every_hop_with_a_proxy_key(stack, database, standin, kind):
    authority = Authority(stack)
    plain = Electric.start(stack, database, secret="") if kind == "traefik" else standin
    front = free_address()
    stack.proxy(
        "caddy",
        "{\n admin off\n auto_https off\n servers {\n protocols h1 h2\n }\n}\n"
        f"https://localhost:{front.port} {{\n bind 127.0.0.1\n"
        f" tls {authority.cert} {authority.key}\n reverse_proxy {plain.url}\n}}\n",
        front,
    )
    tls = {"cert": authority.cert, "key": authority.key, "client_ca": authority.ca}
    electric = Electric(f"https://localhost:{front.port}", plain.secret, ca=authority.pem)
    service = Service(
        stack, electric, listen={"tls": tls, "proxy_key": PROXY_KEY}, **history_for(kind)
    )

    def start(key, **changes):
        key_file = stack.file("key.conf", f'proxy_set_header X-Electric-Authz-Key "{key}";')
        options = {
            "tls_cert": authority.cert,
            "tls_key": authority.key,
            "electric_ca": authority.ca,
            "authz_ca": authority.ca,
            "authz_name": "localhost",
            "key_file": str(key_file),
            "client_cert": authority.cert,
            "client_key": authority.key,
            **changes,
        }
        proxy = Proxy(
            stack, kind, service, env={"ELECTRIC_AUTHZ_PROXY_KEY": key}, ready=None, **options
        )
        assert key not in proxy.text
        client = stack.enter_context(httpx.Client(http2=True, verify=authority.context()))

        def get(**headers):
            try:
                return client.get(f"https://{proxy.address}{url()}", headers=headers)
            except httpx.ConnectError:  # Traefik has not read its certificate yet
                return httpx.Response(404)

        return get

    get = start(PROXY_KEY)
    eventually(lambda: get().status_code == 401)
    response = get(**BEARER)
    assert (response.status_code, response.http_version) == (200, "HTTP/2")
    assert [m["value"]["id"] for m in response.json() if "value" in m] == ["1", "2", "3"]

    get = start("a-wrong-key-0123456789")
    eventually(
        lambda: (
            get(**BEARER).status_code == 503
            and service.metric("decisions_total", reason="invalid_proxy_key")
        )
    )
    assert get(**BEARER, **{"x-electric-authz-key": PROXY_KEY}).status_code == 503

    get = start(PROXY_KEY, electric_ca=Authority(stack).ca)
    eventually(lambda: get().status_code == 401)
    assert get(**BEARER).status_code >= 500, "an untrusted Electric must not get the secret"

    with pytest.raises(OSError):  # noqa: PT011
        send(service.url("http"), "/healthz", context=authority.context())


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_cleartext_http2(proxy_of, kind):
    with httpx.Client(http1=False, http2=True) as client:
        response = client.get(proxy_of(kind).url + url(), headers=BEARER)
    assert (response.status_code, response.http_version) == (200, "HTTP/2")


@pytest.mark.parametrize("kind", REWRITING)
def test_a_dead_replica_costs_no_request(stack, standin, kind):
    replicas = [Service(stack, standin), Service(stack, standin)]
    listener = "grpc" if kind == "envoy" else "http"
    proxy = Proxy(stack, kind, replicas[0], authz=[r.addresses[listener] for r in replicas])
    eventually(
        lambda: proxy.send(url(), GOOD) and all(r.metric("decisions_total") for r in replicas)
    )
    for worker in psutil.Process(replicas[0].process.popen.pid).children():
        worker.kill()
    posts = {} if kind == "nginx" else {"method": "POST", "body": {}}
    for options in [posts, {}] * 5:
        assert proxy.send(url(), GOOD, **options).ids == A


@pytest.mark.parametrize("kind", REWRITING)
def test_the_proxy_waits_for_a_slow_authorizer_and_asks_once(stack, standin, remote, kind):
    remote.routes["/"] = Reply({"ok": True}, delay=1.2)
    rule = {"ask": {"authorizer": "slow", "input": "{}", "allow": "answer.ok"}, "all_rows": True}
    authorizers = {"slow": {"url": f"{remote.url}/", "timeout": "8s"}}
    service = Service(stack, standin, shapes=items(rule, table=ITEMS), authorizers=authorizers)
    proxy = Proxy(stack, kind, service)
    assert re.search(r"timeout:? 12s", proxy.text)
    assert proxy.send("/shapes/items?offset=-1", token()).status == 200
    assert len(remote.requests) == 1


def test_a_decision_that_is_too_slow_is_a_503_for_the_client_and_in_the_log(stack, standin, remote):
    service = Service(stack, standin, **slow_facts(remote, count=12, seconds=0.85, table=ITEMS))
    fronts = [Proxy(stack, kind, service) for kind in REWRITING]
    with ThreadPoolExecutor() as pool:
        sent = [pool.submit(front.send, "/shapes/items?offset=-1", token()) for front in fronts]
    answers = [(one.result().status, one.result().json["error"]) for one in sent]
    assert answers == [(503, "deadline_exceeded")] * len(fronts)

    def logged():
        return [line["reason"] for line in service.events("decision") if "subject" in line]

    eventually(lambda: logged() == ["deadline_exceeded"] * len(fronts))


def test_envoys_few_connections_still_reach_every_worker(stack, standin):
    service = Service(stack, standin, workers=2)
    proxy = Proxy(
        stack, "envoy", service, lambda text: text.replace("connection: 500", "connection: 5")
    )
    assert {proxy.send("/v1/shape").status for _ in range(150)} == {401}
    assert eventually(
        lambda: all(service.metric("worker_decisions_total", worker=n) > 5 for n in "01")
    )


def test_envoy_without_the_body_refuses_a_post_and_says_how_to_fix_it(stack, standin):
    service = Service(stack, standin)
    for kind in ("envoy", "envoy-http"):
        edit = lambda text: text.replace("with_request_body:", "# ")  # noqa: E731
        proxy = Proxy(stack, kind, service, edit)
        claims_whole = {"x-envoy-auth-partial-body": "false"}
        response = proxy.send(url(), GOOD, method="POST", body={"table": "x"}, headers=claims_whole)
        assert response.json["error"] == "body_not_seen", kind
        assert "with_request_body" in response.json["message"]


def test_the_current_caddyfile_on_an_old_caddy_refuses_a_post(stack, standin):
    proxy = Proxy(stack, "caddy@2.10.2", Service(stack, standin))
    assert proxy.send(url(), GOOD, method="POST", body={}).json["error"] == "body_not_seen"


def start_cache(stack, upstream, key="$request_uri"):
    need("nginx")
    address = free_address()
    text = f"""error_log stderr; events {{}}\nhttp {{
        access_log off;
        map $request_uri $less_buster {{
            "~^(.*)&cache-buster=[^&]*(.*)$" $1$2; default $request_uri; }}
        proxy_cache_key {key};
        proxy_cache_path {stack.directory}/cache keys_zone=shapes:1m;
        server {{ listen {address};
            location / {{ proxy_pass {upstream}; proxy_cache shapes; proxy_cache_lock on;
                proxy_http_version 1.1;
                proxy_ignore_headers Vary;  # as many CDNs do
                add_header X-Cache $upstream_cache_status; }} }} }}"""
    stack.proxy("nginx", text, address)
    assert accepts(address)
    return f"http://{address}"


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy"])
class TestCaches:
    @pytest.fixture
    def shapes(self, database):
        rule = {"where": "org_id = $1", "params": ["claims.org_id"]}
        return {"items": {"table": database.new_table(), "rules": [rule]}}

    def test_one_behind_the_proxy_collapses_equal_grants_only(self, stack, standin, shapes, kind):
        cache = Electric(start_cache(stack, standin.url), standin.secret)
        proxy = Proxy(
            stack, kind, Service(stack, cache, issuers=[API], shapes=shapes, history="all")
        )
        standin.report()

        def sync(number, org="a"):
            target = "/shapes/items?" + query(offset=-1, noise=number)
            return proxy.send(target, token(sub=f"user{number}", org_id=org)).ids

        with ThreadPoolExecutor(20) as pool:
            assert list(pool.map(sync, range(100))) == [A] * 100
        assert len(standin.report()["requests"]) == 1
        assert sync(0, "b") == [4, 5]

    def test_one_in_front_of_the_proxy_stores_nothing(self, stack, standin, shapes, kind):
        cache = start_cache(stack, Proxy(stack, kind, Service(stack, standin, shapes=shapes)).url)
        for org, ids in (("a", A), ("a", A), ("b", [4, 5])):
            response = send(cache, "/shapes/items?offset=-1", token(org_id=org))
            assert (response.ids, response.header("x-cache")) == (ids, "MISS")
        assert not [path for path in (stack.directory / "cache").rglob("*") if path.is_file()]


def test_a_20s_poll_and_a_60s_stream_pass_unbuffered(long_requests):
    _, polls, streams = long_requests
    for kind in polls:
        status, _, lasted = polls[kind].result()
        assert (status, lasted > 19.5) == (200, True), kind
        status, arrivals, lasted = streams[kind].result()
        assert (status, lasted > 59.5) == (200, True), kind
        assert lasted - arrivals[0] > 20, f"{kind} buffered the stream"


def with_istios_retry(text):
    routing = yaml.safe_load_all((ROOT / "deploy/kubernetes/istio/routing.yaml").read_text())
    (shipped,) = (resource for resource in routing if resource["kind"] == "EnvoyFilter")
    policy = shipped["spec"]["configPatches"][0]["patch"]["value"]["route"]["retry_policy"]
    return re.sub(r"\{retry_on: reset.*", json.dumps(policy), text)


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy", "nginx", "istio"])
def test_a_connection_that_electric_closes_unannounced_costs_no_request(kind, stack, remote):
    def drop_the_second(_):
        if len(remote.requests) == 2:
            raise ConnectionError
        return []

    remote.routes["*"] = drop_the_second
    kind, edit = ("envoy", with_istios_retry) if kind == "istio" else (kind, None)
    proxy = Proxy(stack, kind, Service(stack, Electric(remote.url, "s"), shapes=items()), edit)
    with httpx.Client(headers={"authorization": f"Bearer {token(org_id='a')}"}) as client:
        statuses = [client.get(f"{proxy.url}/shapes/items").status_code for _ in range(3)]
    assert (statuses, len(remote.requests)) == ([200] * 3, 4)


@pytest.mark.parametrize("kind", REWRITING)
def test_private_is_said_once(proxy_of, kind):
    directives = proxy_of(kind).send(url(), GOOD).header("cache-control")
    assert (directives.count("private"), "public" in directives) == (1, False)


def test_traefik_lets_a_page_send_its_trace(proxy_of):
    asks = {"Origin": "https://app.example", "Access-Control-Request-Method": "GET"}
    allowed = proxy_of("traefik").send("/v1/shape", method="OPTIONS", headers=asks)
    assert allowed.names("access-control-allow-headers") >= {"traceparent", "tracestate"}


def test_caddy_stops_while_a_poll_is_open(stack, remote):
    remote.routes["*"] = Reply([], delay=60)
    proxy = Proxy(stack, "caddy", Service(stack, Electric(remote.url, "s"), shapes=items()))
    with ThreadPoolExecutor() as pool:
        pool.submit(proxy.send, "/shapes/items", token(org_id="a"))
        eventually(lambda: remote.requests)
        proxy.process.popen.terminate()
        assert proxy.process.popen.wait(30) == 0


def test_nginx_logs_to_a_socket_as_under_systemd(stack):
    address, (ours, its) = free_address(), socket.socketpair()
    text = proxies.render(
        "nginx", proxies.Deployment(address, "http://127.0.0.1:1", [free_address()])
    )
    command = [need("nginx"), *stack.arguments("nginx", text, address)]
    nginx = stack.enter_context(subprocess.Popen(command, stdout=its, env={}, **child_options()))
    stack.callback(nginx.terminate)
    with ours, its:
        ours.settimeout(15)
        eventually(lambda: accepts(address))
        assert send(f"http://{address}", "/v1/shape").status == 503
        assert any('"status":503' in line for line in ours.makefile())


def test_a_cache_that_ignores_cache_buster_causes_one_409(stack, electric, database):
    table = database.new_table()
    cache = Electric(start_cache(stack, electric.url, "$less_buster"), electric.secret)
    proxy = Proxy(stack, "caddy", Service(stack, cache, shapes=items(table=table)))
    peer = Peer(stack, "client", url=f"{proxy.url}/shapes/items", token=token(org_id="a"))
    peer.expect("ids", A)
    database.run(f"truncate {table}; insert into {table} values (8, 'a')")
    peer.expect("ids", [8])
    database.run(f"insert into {table} values (9, 'a')")
    peer.expect("ids", [8, 9])
    assert peer.all("status").count(409) == 1
