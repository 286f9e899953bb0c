"""The examples of the page on tenants, through real proxies."""

import functools
import os
import secrets

import psycopg
import pytest
import yaml

from authz import proxies
from authz.diagnosis.database import examine
from authz.electric.identifiers import quoted
from authz.loopback.network import free_address, status_of
from tests.support.core import API, ROOT, config, items, token
from tests.support.deployment import Database, Electric, Proxy, Service, eventually, need, send
from tests.support.docs import examples
from tests.support.node import Peer
from tests.support.remote import Remote, Reply

SCHEMAS, ELECTRICS, _, KEYS = map(yaml.safe_load, examples(ROOT / "docs/tenants.md"))
KINDS = ["envoy", "envoy-http", "caddy", "caddy-legacy@2.8.4", "nginx"]
HOME, ABROAD = token(org_id="a"), token(org_id="a", region="eu")
TARGET = "/shapes/items?offset=-1"


def shapes_on(table):
    return {"items": ELECTRICS["shapes"]["items"] | {"table": table}}


@pytest.fixture(scope="module")
def second(module_stack, database, electric):
    """Another Electric, on another database."""
    if url := os.environ.get("TEST_TWIN_ELECTRIC_URL"):
        secret = os.environ.get("TEST_TWIN_ELECTRIC_SECRET", electric.secret)
        return Electric(url, secret), Database(os.environ["TEST_TWIN_DATABASE_URL"])
    name = f"authz_{secrets.token_hex(4)}"
    database.run(f"create database {name}")
    other = Database(psycopg.conninfo.make_conninfo(database.url, dbname=name))
    return Electric.start(module_stack, other, "--poll", 1, secret="second-secret"), other


@pytest.mark.parametrize("kind", KINDS)
def test_a_tenant_who_is_moved_syncs_afresh_and_loses_no_row(
    stack, database, electric, second, kind
):
    (eu, eu_database), table = second, database.new_table()
    eu_database.new_table(table)
    eu_database.run(f"insert into {table} values (6, 'a')")
    electrics = {"eu": {"url": eu.url, "secret": eu.secret}}
    service = Service(stack, electric, shapes=shapes_on(table), electrics=electrics, history="1d")
    proxy = Proxy(stack, kind, service)
    assert [proxy.send(TARGET, bearer).ids for bearer in (HOME, ABROAD)] == [
        [1, 2, 3],
        [1, 2, 3, 6],
    ]
    peer = Peer(stack, "client", url=f"{proxy.url}/shapes/items", token=HOME)
    peer.expect("ids", [1, 2, 3])
    peer.tell(token=ABROAD)
    database.run(f"update {table} set title = 'ends the open poll' where id = 1")
    peer.expect("ids", [1, 2, 3, 6])
    eu_database.run(f"insert into {table} values (7, 'a')")
    peer.expect("ids", [1, 2, 3, 6, 7])
    assert peer.all("status").count(409) == 1


@pytest.fixture(scope="module")
def mocks(module_stack):
    """Two that report what they were sent, an app, and a running proxy of each kind."""
    home, eu, app = (module_stack.enter_context(Remote()) for _ in range(3))
    for name, remote in (("home", home), ("eu", eu), ("app", app)):
        remote.routes["*"] = Reply(
            [name] * 99, headers={"content-type": "application/json", "cache-control": "public"}
        )
    electrics = {"eu": {"url": f"{eu.url}/under", "secret": "eu-secret"}}
    service = Service(
        module_stack,
        Electric(home.url, "home-secret"),
        shapes=shapes_on("items"),
        electrics=electrics,
    )
    return (
        home,
        eu,
        app,
        service,
        functools.cache(lambda k: Proxy(module_stack, k, service, app=app.url)),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_each_secret_goes_to_its_own_electric_whatever_a_client_sends(mocks, kind):
    home, eu, app, service, proxy_for = mocks
    route = service.ask(TARGET, ABROAD, "/routing/forward-auth/rewrite").header("x-electric-uri")
    route = route.partition("/v1/")[0]
    steering = {
        "X-Electric-Uri": f"{route}/v1/shape?a",
        "X-Electric-Cluster": f"electric-{route[11:]}",
    }
    for headers in (
        {},
        steering,
        {"X-Electric-Cluster": "electric", "X-Electric-Uri": "/v1/shape?a"},
    ):
        for more in ("", "&live=true"):
            answers = [
                proxy_for(kind).send(TARGET + more, b, headers=headers) for b in (HOME, ABROAD)
            ]
            assert [answer.json[0] for answer in answers] == ["home", "eu"]
            assert "private" in answers[1].names("cache-control")
    assert proxy_for(kind).send(f"{route}/v1/shape?table=items", ABROAD).json[0] == "app"
    zipped = proxy_for(kind).send(TARGET, ABROAD, headers={"Accept-Encoding": "gzip"})
    assert zipped.header("content-encoding") == "gzip"
    assert {seen.path.rpartition("secret=")[2] for seen in home.requests} == {"home-secret"}
    assert {seen.path.rpartition("secret=")[2] for seen in eu.requests} == {"eu-secret"}
    last = eu.requests[-1]
    assert (last.path.partition("?")[0], last.headers["host"]) == (
        "/under/v1/shape",
        str(eu.address),
    )
    assert not [name for name in last.headers if name.lower().startswith(("x-electric", "auth"))]
    assert "secret" not in str([seen.path for seen in app.requests])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("earlier", [{}, {"eu": {"url": "OTHER"}}], ids=["none", "another address"])
def test_a_file_from_before_refuses(stack, mocks, remote, kind, earlier):
    home, eu, _, service, _ = mocks
    old = service.config.model_copy(
        update={"electrics": config(electrics={n: {"url": remote.url} for n in earlier}).electrics}
    )

    def text(proxy):
        return proxies.render(proxy.kind, proxies.Deployment(proxy.address, home.url), old)

    proxy, before = Proxy(stack, kind, service, text=text), (len(home.requests), len(eu.requests))
    claimed = {"Electric-Authz-Routes": "yes"}
    refused = proxy.send(TARGET, ABROAD, headers=claimed)
    assert (refused.status, b"secret" in refused.body) == (503, False)
    assert (len(home.requests), len(eu.requests), remote.requests) == (*before, [])
    assert proxy.send(TARGET, HOME).status == 200
    assert "eu-secret" not in proxy.process.output()
    eventually(lambda: proxy.send(TARGET, HOME) and service.metric("proxy_file_stale"))


def test_the_old_default_does_not_get_the_new_ones_secret(stack, remote):
    new = stack.enter_context(Remote())
    remote.routes["*"] = ["old"]
    service = Service(stack, Electric(remote.url, "old-secret"), shapes=items())
    alias = remote.url.replace("127.0.0.1", "localhost")
    running = [Proxy(stack, kind, service, electric=alias) for kind in KINDS]
    running.append(Proxy(stack, "envoy", service, edit=lambda text: like_istios(text, remote.url)))
    assert [proxy.send(TARGET, HOME).json for proxy in running] == [["old"]] * len(running)
    for electrics in ({}, {"old": {"url": remote.url, "secret": "old-secret"}}):
        service.reload(electric={"url": new.url, "secret": "new-secret"}, electrics=electrics)
        for proxy in running:
            answer = proxy.send(TARGET, HOME)
            assert (answer.status, "another Electric" in answer.json["message"]) == (503, True)
    assert {seen.path.rpartition("secret=")[2] for seen in remote.requests} == {"old-secret"}


def like_istios(text, url):
    """It sends no metadata, and names its Electric as the shipped overlay does."""
    routing = (ROOT / "deploy/kubernetes/istio/routing.yaml").read_text()
    *_, shipped = yaml.safe_load_all(routing.replace("http://electric:3000", url))
    patch = shipped["spec"]["configPatches"][0]["patch"]["value"]["typed_per_filter_config"]
    envoy = yaml.safe_load(text)
    (chain,) = envoy["static_resources"]["listeners"][0]["filter_chains"]
    manager = chain["filters"][0]["typed_config"]
    del manager["http_filters"][0]["typed_config"]["grpc_service"]["initial_metadata"]
    for route in manager["route_config"]["virtual_hosts"][0]["routes"]:
        route.setdefault("typed_per_filter_config", {}).update(patch)
    return yaml.safe_dump(envoy)


@pytest.mark.parametrize(
    "options", [["envoy"], ["caddy"], ["envoy-http", "--cache"], ["caddy", "--cache"]], ids=" ".join
)
def test_adding_one_is_a_reload_and_one_that_is_down_holds_up_no_other(stack, remote, options):
    need("varnishd")
    eu, address = stack.enter_context(Remote()), free_address()
    remote.routes["*"], eu.routes["*"] = ["home"], ["eu"]
    options, front = ["--listen", address, "--proxy", *options], f"http://{address}"
    service = Service(stack, Electric(remote.url, "s"), options=options, shapes=items())
    service.reload(shapes=shapes_on("items"), electrics={"eu": {"url": eu.url, "secret": "t"}})
    eventually(lambda: send(front, TARGET, ABROAD).json == ["eu"])
    eu.stop()
    assert [send(front, TARGET, bearer).status for bearer in (ABROAD, HOME)] == [503, 200]
    assert send(front, "/readyz").status == 200
    eventually(lambda: service.metric("routed_total", electric="eu"))
    service.reload()
    assert (send(front, TARGET, ABROAD).json, service.events("cache_died")) == (["home"], [])


def test_a_schema_and_a_key_for_each_tenant(stack, database, electric):
    table, odd = f"authz_{secrets.token_hex(4)}", f'x"; {secrets.token_hex(3)}'
    for number, name in enumerate((table, odd), 1):
        schema = '"tenant_' + name.replace('"', '""') + '"'
        database.run(
            f"create schema {schema}; create table {schema}.{table} as select {number} as id"
        )
        database.run(f"alter table {schema}.{table} add primary key (id)")
    database.run(f"create table {table}_keys as select '{table}' id, repeat('k', 32) as key")
    (by_tenant,) = KEYS["issuers"]
    by_tenant = by_tenant | {"key_from": by_tenant["key_from"] | {"input": "[claims.tenant]"}}
    sql = KEYS["authorizers"]["key_of"]["sql"].replace("environments", f"{table}_keys")
    service = Service(
        stack,
        electric,
        issuers=[API | {"issuer": "api", "accept": ["shared_subjects"]}, by_tenant],
        authorizers={"key_of": {"postgres": database.url, "sql": sql}},
        shapes={"items": SCHEMAS["shapes"]["tasks"] | {"table": table}},
    )
    for kind in ("envoy", "caddy"):
        proxy, target = Proxy(stack, kind, service), f"/v1/shape?table={table}&offset=-1"
        assert [proxy.send(target, token(iss="api", tenant=t)).ids for t in (table, odd)] == [
            [1],
            [2],
        ]
        signed = [token(key * 32, tenant=table) for key in "kx"]
        assert [proxy.send(target, bearer).status for bearer in signed] == [200, 401]

    database.run(f"alter table tenant_{table}.{table} add title text")
    rule = SCHEMAS["shapes"]["tasks"]["rules"][0] | {"all_rows": False, "where": "title = 'a'"}
    ((_, problem),), _ = examine(config(shapes=items(rule, table=table)), database.url)
    assert problem.startswith(f"in schema tenant_{odd}: ")
    ((_, problem),), _ = examine(config(shapes=items(rule, table="nowhere")), database.url)
    assert problem == "no schema has a table nowhere"


def test_a_subquery_reads_the_tenants_own_table(stack, database, electric):
    table, members = (f"authz_{secrets.token_hex(4)}" for _ in range(2))
    plain, odd = f"tenant_{table}", f'tenant_X"; $1 {secrets.token_hex(3)}'
    for team, schema in enumerate(("public", quoted(plain), quoted(odd)), 1):
        database.run(
            f"create schema if not exists {schema};"
            f"create table {schema}.{table} (id int primary key, team int not null);"
            f"create table {schema}.{members} (team int primary key, who text not null);"
            f"insert into {schema}.{table} values (1, 1), (2, 2), (3, 3);"
            f"insert into {schema}.{members} values ({team}, 'ann')"
        )
    where = f"team IN (SELECT team FROM {members} WHERE who = $1)"
    rule = {"schema": "claims.tenant", "where": where, "params": ["claims.sub"]}
    proxy = Proxy(stack, "caddy", Service(stack, electric, shapes=items(rule, table=table)))
    bearers = [token(sub="ann", tenant=schema) for schema in (plain, odd)]
    assert [proxy.send(TARGET, bearer).ids for bearer in bearers] == [[2], [3]]
    peer = Peer(stack, "client", url=f"{proxy.url}/shapes/items", token=bearers[1])
    peer.expect("ids", [3])
    database.run(f"insert into {quoted(odd)}.{members} values (2, 'ann')")
    peer.expect("ids", [2, 3])

    policy = config(shapes=items(rule, table=table))
    assert examine(policy, database.url)[0] == []
    database.run(f"drop table {plain}.{members}")
    ((_, problem),), _ = examine(policy, database.url)
    assert problem.startswith(f"in schema {plain}: ")


def test_the_service_is_ready_once_any_issuer_works(stack, remote):
    down = {"name": "down", "jwks_url": f"{remote.url}/keys", "audience": "a"}
    alone, beside = (Service(stack, Electric("", "s"), issuers=i) for i in ([down], [down, API]))
    assert [status_of(one.url("admin") + "/readyz") for one in (alone, beside)] == [503, 200]
    assert beside.metric("issuer_down", issuer="down") == 1
