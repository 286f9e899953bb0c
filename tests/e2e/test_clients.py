"""What Shape, TanStack DB and PGlite end up holding, under a policy with no optional setting."""

import functools

import pytest

from tests.support.cases import SHAPE, signed
from tests.support.core import BY_ORG, token
from tests.support.deployment import Proxy, Service, eventually
from tests.support.syncs import CLIENTS, Syncs

MEMBER, MOVED, REMOVED = token(org_id="a"), token(org_id="b"), token()
REFUSED = [403, "no_matching_rule"]
TABLES = ("refused", "reopened", "moved", "reset", "subset", "past")


@pytest.fixture(scope="module")
def tables(database):
    return {name: database.new_table() for name in TABLES}


@pytest.fixture(scope="module")
def url_of(module_stack, electric, tables):
    rules = [BY_ORG | {"when": "has(claims.org_id)"}]
    shapes = {name: {"table": table, "rules": rules} for name, table in tables.items()}
    service = Service(module_stack, electric, shapes=shapes)
    proxy_of = functools.cache(lambda kind: Proxy(module_stack, kind, service))
    return lambda kind, shape: f"{proxy_of(kind).url}/shapes/{shape}"


@pytest.fixture(scope="module")
def node(module_stack):
    return Syncs(module_stack)


@pytest.fixture
def syncs(node):
    yield node
    node.stop_all()


def expect(running, *args, **options):
    return [sync.expect(*args, **options) for sync in running]


def end_open_polls(database, table):
    database.run(f"update {table} set title = random()")


def test_a_refused_client_drops_its_rows_and_gets_them_back_if_let_in(
    syncs, url_of, database, tables, electric
):
    urls = [url_of(kind, "refused") for kind in ("envoy", "envoy-http", "caddy", "nginx")]
    running = [syncs.start(client, url, MEMBER) for client in CLIENTS for url in urls]
    running.append(syncs.start("shape", urls[0], MEMBER, liveSse=electric.process is not None))
    running.append(syncs.start("tanstack-on-demand", urls[0], MEMBER, subsetMethod="POST"))
    expect(running, [1, 2, 3])
    for sync in running:
        sync.use_token(REMOVED)
    end_open_polls(database, tables["refused"])
    expect(running, [], REFUSED, seconds=90)  # Electric's stream lasts a minute

    for sync in running:
        sync.use_token(MOVED)
        if sync.client == "pglite":  # after an error, it ignores the rows of a new snapshot
            sync.reopen(MOVED)
        else:
            sync.retry()
    expect(running, [4, 5])


def test_so_it_does_behind_a_proxy_that_cannot_rewrite(syncs, proxy_of):
    url = f"{proxy_of('traefik').url}/v1/shape"
    running = [syncs.start(client, url, signed(), params=SHAPE) for client in CLIENTS]
    expect(running, [1, 2, 3])
    for sync in running:
        sync.use_token(signed(params=["b"]))
    expect(running, [], [403, "shape_mismatch"])


def test_a_first_request_is_refused_at_once(syncs, url_of):
    running = [syncs.start(client, url_of("envoy", "refused"), REMOVED) for client in CLIENTS]
    assert {status for state in expect(running, [], REFUSED) for status in state["statuses"]} == {
        403
    }


def test_a_pglite_that_is_opened_again_drops_its_rows_and_can_sync_later(
    syncs, url_of, database, tables
):
    sync = syncs.start("pglite", url_of("envoy", "reopened"), MEMBER)
    sync.expect([1, 2, 3])
    database.run(f"delete from {tables['reopened']} where id = 3")  # so that it stores an LSN
    sync.expect([1, 2])
    sync.reopen(REMOVED)
    sync.expect([], REFUSED)
    sync.reopen(MEMBER)
    sync.expect([1, 2])


def on_demand(syncs, url_of, shape):
    ways = [("envoy", "GET"), ("envoy-http", "POST"), ("caddy", "POST"), ("nginx", "GET")]
    running = [
        syncs.start(client, url_of(kind, shape), MEMBER, subsetMethod=method)
        for client in ("shape-on-demand", "tanstack-on-demand")
        for kind, method in ways
    ]
    expect(running, [1, 2, 3])
    for sync in running:
        sync.hold_stream()
    return running


def ask_for_a_subset_first(running, org):
    for sync in running:
        sync.load("org_id", org)
    eventually(lambda: all(203 in sync.state["statuses"] for sync in running))


def test_after_a_change_of_grant_a_subset_leaves_the_409_to_the_stream(syncs, url_of):
    running = on_demand(syncs, url_of, "moved")
    for sync in running:
        sync.use_token(MOVED)
    ask_for_a_subset_first(running, "b")
    expect(running, [4, 5])


def test_so_it_does_when_electric_has_replaced_the_shape(syncs, url_of, database, tables):
    running = on_demand(syncs, url_of, "reset")
    witness = syncs.start("shape", url_of("envoy", "reset"), MEMBER)
    witness.expect([1, 2, 3])
    database.run(f"truncate {tables['reset']}; insert into {tables['reset']} values (8, 'a')")
    witness.expect([8])
    ask_for_a_subset_first(running, "a")
    expect(running, [8])


def test_and_when_the_caller_has_been_refused(syncs, url_of):
    running = on_demand(syncs, url_of, "subset")
    for sync in running:
        sync.use_token(REMOVED)
    ask_for_a_subset_first(running, "a")
    expect(running, [], REFUSED)


def test_a_new_colleague_is_sent_nothing_that_left_before_they_came(
    syncs, url_of, database, tables
):
    table = tables["past"]
    by_rule, shape = url_of("envoy", "past"), SHAPE | {"table": table}
    by_token = by_rule.replace("/shapes/past", "/v1/shape")

    def start(sub):
        login, shape_token = token(sub=sub, org_id="a"), token(sub=sub, shape=shape)
        return [
            *(syncs.start(client, by_rule, login) for client in CLIENTS),
            *(syncs.start(client, by_token, shape_token, params=shape) for client in CLIENTS),
        ]

    anns = start("ann")
    expect(anns, [1, 2, 3])
    database.run(f"""delete from {table} where id = 1;
        update {table} set title = 'edited' where id = 2;
        update {table} set org_id = 'b' where id = 3""")
    expect(anns, ["edited"], column="title")
    for state in expect(start("bob"), ["edited"], column="title"):
        assert [old in state["received"] for old in ("a one", "a two", "a three")] == [False] * 3
