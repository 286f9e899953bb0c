"""TanStack DB's own Electric collections, on demand, with the default settings."""

import pytest

from tests.support.core import BY_ORG, token
from tests.support.deployment import Proxy, Service
from tests.support.node import Peer

EXPECTED = {
    "compare": [2, 3, 4, 5],
    "list": [1, 2, 3, 5],
    "lower": [1, 2],
    "coalesce": [2, 5],
    "coalesceBoolean": [2, 3, 4, 5],
    "coalesceColumns": [1, 2],
    "concat": [1],
    "concatPattern": [2],
    "join": ["4 a one", "5 a two"],
    "pages": [[3], [4], [5]],
}


@pytest.fixture(scope="module")
def tables(database):
    tasks = database.new_table()
    database.run(rf"""
        delete from {tasks};
        alter table {tasks} add note text, add code text, add done bool, add project_id int;
        insert into {tasks} (id, org_id, title, note, code, done, project_id) values
        (1, 'a', 'Alpha', 'an a', 'b1', true, 1), (2, 'a', 'ab', null, 'x', null, 1),
        (3, 'a', 'C:\', 'x', 'x', false, 2), (4, 'a', 'Cx', 'x', 'x', null, 1),
        (5, 'a', 'Cy', null, 'x', false, 2), (20, 'b', 'Ca b', null, 'b', null, 4)""")
    return {"tasks": tasks, "projects": database.new_table()}


def run_queries(stack, shapes, method):
    peer = Peer(stack, "tanstack", shapes=shapes, method=method)
    assert peer.expect("subsets") > len(EXPECTED)
    return peer.expect("rows")


def test_the_rows_without_a_proxy(stack, electric, tables):
    params = {"where": "org_id = 'a'", "secret": electric.secret}
    url = f"{electric.url}/v1/shape"
    shapes = {name: {"url": url, "params": params | {"table": t}} for name, t in tables.items()}
    assert run_queries(stack, shapes, "GET") == EXPECTED


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_filters_joins_and_pages_give_the_same_rows_through_a_proxy(stack, electric, tables, kind):
    policy = {name: {"table": table, "rules": [BY_ORG]} for name, table in tables.items()}
    proxy = Proxy(stack, kind, Service(stack, electric, shapes=policy))
    headers = {"Authorization": f"Bearer {token(org_id='a')}"}
    shapes = {name: {"url": f"{proxy.url}/shapes/{name}", "headers": headers} for name in tables}
    for method in ("GET", "POST"):
        assert run_queries(stack, shapes, method) == EXPECTED
