"""What Shape, TanStack DB and PGlite end up holding, under a policy with no optional setting."""

import pytest

from tests.support.core import items, token
from tests.support.deployment import Proxy, Service
from tests.support.syncs import CLIENTS, Syncs


@pytest.fixture(scope="module")
def node(module_stack):
    return Syncs(module_stack)


@pytest.fixture
def syncs(node):
    yield node
    node.stop_all()


def test_each_client_follows_changes(stack, syncs, electric, database):
    table = database.new_table()
    proxy = Proxy(stack, "envoy", Service(stack, electric, shapes=items(table=table)))
    url = f"{proxy.url}/shapes/items"
    running = [syncs.start(client, url, token(org_id="a")) for client in CLIENTS]
    for sync in running:
        sync.expect([1, 2, 3])
    database.run(f"delete from {table} where id = 1; insert into {table} values (6, 'a')")
    for sync in running:
        sync.expect([2, 3, 6])
