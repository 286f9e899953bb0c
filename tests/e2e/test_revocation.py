"""Electric's own client, on two replicas that ask PostgreSQL at each poll."""

import pytest

from tests.support.core import API, GATEKEEPER_SECRET, items, token
from tests.support.deployment import Electric, Proxy, Service, eventually
from tests.support.node import Peer
from tests.support.servers import OwnPostgres

ANN, BOB = token(sub="ann", jti="t1"), token(sub="bob", jti="t2")


def deploy(stack, electric, database, kind):
    table = database.new_table()
    database.run(f"create table {table}_members as select unnest(array['ann', 'bob']) as sub")
    database.run(f"create table {table}_revoked (jti text)")
    authorizers = {
        name: {
            "postgres": database.url,
            "sql": f"SELECT 1 FROM {table}_{name} WHERE {column} = $1",
            "timeout": "5s",
        }
        for name, column in (("members", "sub"), ("revoked", "jti"))
    }
    stands = {"authorizer": "revoked", "input": "[claims.jti]", "allow": "size(answer.rows) == 0"}
    member = {"authorizer": "members", "input": "[claims.sub]", "allow": "size(answer.rows) > 0"}
    policy = {
        "issuers": [API | {"ask": stands}],
        "gatekeeper": {
            "url": "http://x/v1/shape",
            "secret": GATEKEEPER_SECRET,
            "claims": ["jti"],
            "ask": stands,
        },
        "authorizers": authorizers,
        "shapes": items({"ask": member, "where": "org_id = 'a'"}, table=table),
    }
    replicas = [Service(stack, electric, **policy) for _ in range(2)]
    return table, [Proxy(stack, kind, replica) for replica in replicas]


def syncing(stack, proxy, bearer, **options):
    options = {"url": f"{proxy.url}/shapes/items", **options}
    peer = Peer(stack, "client", token=bearer, **options)
    peer.expect("ids", [1, 2, 3])
    return peer


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_a_deleted_membership_and_a_revoked_token_end_the_sync_everywhere(
    stack, electric, database, kind
):
    table, proxies = deploy(stack, electric, database, kind)
    issued = proxies[0].send("/gatekeeper/items", BOB, method="POST", body={}).json
    by_gatekeeper = {
        "url": f"{proxies[1].url}/v1/shape",
        "params": issued["params"],
        "headers": issued["headers"],
    }
    anns = [syncing(stack, proxy, ANN) for proxy in proxies]
    bobs = [
        *(syncing(stack, proxy, BOB) for proxy in proxies),
        syncing(stack, proxies[1], None, **by_gatekeeper),
    ]

    def end_open_polls():
        database.run(f"update {table} set title = random()")

    database.run(f"delete from {table}_members where sub = 'ann'")
    end_open_polls()
    assert [peer.expect("error") for peer in anns] == [[403, "no_matching_rule"]] * 2
    database.run(f"insert into {table} values (6, 'a')")
    for peer in bobs:
        peer.expect("ids", [1, 2, 3, 6])

    database.run(f"insert into {table}_revoked values ('t2')")
    end_open_polls()
    assert [peer.expect("error") for peer in bobs] == [[401, "token_revoked"]] * 3
    for proxy in proxies:
        fresh = [proxy.send("/shapes/items?offset=-1", bearer) for bearer in (ANN, BOB)]
        assert [(answer.status, b'"value"' in answer.body) for answer in fresh] == [
            (403, False),
            (401, False),
        ]
        assert proxy.send("/gatekeeper/items", BOB, method="POST", body={}).status == 401


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_a_database_restart_in_mid_sync_loses_no_row(stack, kind):
    database = OwnPostgres(stack)
    table, proxies = deploy(stack, Electric.start(stack, database, "--poll", 0.3), database, kind)
    peers = [syncing(stack, proxy, ANN) for proxy in proxies]
    database.run(f"insert into {table} values (6, 'a')")
    database.stop()
    eventually(
        lambda: all(
            p.service.metric("decisions_total", reason="authorizer_unavailable") for p in proxies
        )
    )
    database.start()
    database.run(f"insert into {table} values (7, 'a')")
    for peer in peers:
        peer.expect("ids", [1, 2, 3, 6, 7])
        assert (503 in peer.all("status"), 409 in peer.all("status")) == (True, False)
