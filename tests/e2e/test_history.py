"""What left a shape, and who can still see it, with Electric's own client."""

import time

import pytest

from tests.support.core import BY_ORG, items, query, token
from tests.support.deployment import USERS, Proxy, Service, eventually
from tests.support.node import Peer

PERIOD = 3


def public_site(stack, electric, table, kind, **sections):
    shapes = items({"where": "org_id = 'a'"}, table=table, anonymous=True)
    return Proxy(stack, kind, Service(stack, electric, workers=2, shapes=shapes, **sections))


def visitor(stack, proxy):
    return Peer(stack, "client", url=f"{proxy.url}/shapes/items", headers={})


def withdraw(database, table):
    database.run(f"update {table} set org_id = 'hidden' where id = 1")
    database.run(f"update {table} set title = 'edited' where id = 2")
    database.run(f"delete from {table} where id = 3")


def all_that_a_new_visitor_is_sent(proxy):
    first = proxy.send("/shapes/items?offset=-1")
    return first.body + proxy.send(f"/shapes/items?{first.position}").body


def next_period():
    time.sleep(PERIOD - time.time() % PERIOD + 0.05)


def test_a_new_colleague_gets_the_past_only_where_it_is_shared(stack, electric, database):
    table = database.new_table()
    by_subquery = {"where": f"org_id IN (SELECT org_id FROM {USERS} WHERE id = 71)"}
    shapes = {
        name: {"table": table, "path": f"/{name}", "rules": [rule], **settings}
        for name, rule, settings in (
            ("own", BY_ORG, {}),
            ("subquery", by_subquery, {}),
            ("unfiltered", {"all_rows": True}, {}),
            ("shared", BY_ORG, {"history": "all"}),
        )
    }
    proxy = Proxy(stack, "caddy", Service(stack, electric, shapes=shapes))
    signed = {"table": table, "where": "org_id = 'a'"}
    ways = {name: (f"/{name}?", {"org_id": "a"}) for name in shapes}
    ways["token"] = (f"/v1/shape?{query(**signed)}&", {"shape": signed})

    def sync(way, sub):
        target, claims = ways[way]
        first = proxy.send(f"{target}offset=-1", token(sub=sub, **claims))
        rest = proxy.send(target + first.position, token(sub=sub, **claims))
        assert (first.status, rest.status) == (200, 200)
        return first.body + rest.body, first.position

    anns = {way: sync(way, "ann")[1] for way in ways}
    withdraw(database, table)
    for way, (target, claims) in ways.items():
        eventually(lambda way=way: b"edited" in sync(way, "ann")[0])
        seen = sync(way, "bob")[0]
        assert b"edited" in seen
        assert [title in seen for title in (b"a two", b"a three")] == [way == "shared"] * 2, way
        with_her_handle = proxy.send(target + anns[way], token(sub="bob", **claims))
        assert with_her_handle.status == (200 if way == "shared" else 409)


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_a_sync_runs_on_across_periods_and_a_new_one_sees_no_past(stack, electric, database, kind):
    table = database.new_table()
    proxy = public_site(stack, electric, table, kind, history=f"{PERIOD}s")
    running = visitor(stack, proxy)
    ids = running.expect("ids", [1, 2, 3])[1:2]
    withdraw(database, table)
    running.expect("ids", ids)
    for number in (6, 7, 8):
        next_period()
        database.run(f"insert into {table} values ({number}, 'a')")
        ids = running.expect("ids", [*ids, number])
        if number == 7:
            proxy.service.reload(max_age="1h")
    assert set(running.all("status")) == {200}

    late = visitor(stack, proxy)
    late.expect("ids")
    assert late.all("ids")[0] in ([], ids)
    seen = all_that_a_new_visitor_is_sent(proxy)
    assert [title in seen for title in (b"a one", b"a two", b"a three")] == [False] * 3
    assert b"edited" in seen


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_a_window_on_sync_start_moves_for_new_syncs_only(stack, electric, database, kind):
    table = database.new_table()
    database.run(f"alter table {table} add created_at timestamptz default now()")
    database.run(f"update {table} set created_at = now() - interval '1h' where id > 1")
    rule = {"where": "created_at >= $1", "params": ['sync_start - duration("10m")']}
    shapes = items(rule, table=table, anonymous=True, history=f"{PERIOD}s")
    proxy = Proxy(stack, kind, Service(stack, electric, workers=2, shapes=shapes))
    running = visitor(stack, proxy)
    ids = running.expect("ids", [1])
    # Inside the running sync's window, and soon outside a new one's.
    database.run(f"insert into {table} (id, created_at) values (6, now() - interval '10m')")
    ids = running.expect("ids", [*ids, 6])
    for number in (7, 8, 9):
        next_period()
        database.run(f"insert into {table} (id, created_at) values (-{number}, '2020-01-01')")
        database.run(f"insert into {table} (id) values ({number})")
        ids = running.expect("ids", [*ids, number])
    assert set(running.all("status")) == {200}
    visitor(stack, proxy).expect("ids", [1, 7, 8, 9])
