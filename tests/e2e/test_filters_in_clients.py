"""With no `check` run, a filter leaves each client with PostgreSQL's rows, or is refused."""

import secrets
from typing import NamedTuple

import psycopg
import pytest

from tests.support.core import query, token
from tests.support.deployment import Proxy, Service, eventually
from tests.support.syncs import CLIENTS, Syncs

T = f"authz_{secrets.token_hex(3)}_"
KEY = "id int primary key"
MEMBERS = "id IN (SELECT item FROM NAME_members)"


class Case(NamedTuple):
    columns: str
    where: str
    outcome: str | tuple[str, str]  # a risk's code; or a value that it lets in, and one it does not
    param: str | None = None
    more: str = ""  # SQL for other tables
    shown: list[str] | None = None


# fmt: off
CASES = {
    "numeric": Case(f"{KEY}, a numeric", "a = $1", "inexact_number", "1"),
    "not_ilike": Case(f"{KEY}, a text", "a NOT ILIKE 'privé%'", "ilike_case"),
    "ilike": Case(f"{KEY}, a text", "a ILIKE 'éva%'", "ilike_case"),
    "like_inside": Case(f"{KEY}, a text", "a LIKE '%x%'", "like_not_prefix"),
    "generated": Case(f"{KEY}, a int generated always as (id) stored", "a IS NULL", "generated_column", shown=["id"]),
    "not_in": Case(f"{KEY}, a int", "a NOT IN (SELECT a FROM NAME)", "not_in_null"),
    "jsonb": Case(f"{KEY}, a jsonb", "a IS NOT NULL", "unreadable_type"),
    "inet": Case(f"{KEY}, a inet", "a IS NOT NULL", "unreadable_type"),
    "boolean_key": Case("id int, a bool, primary key (id, a)", "id > 0", "odd_key"),
    "domain_key": Case(f"id {T}flag primary key", "true", "odd_key"),
    "overflow": Case(f"{KEY}, a int", "a * a > 100", "failing_value"),
    "branch": Case(f"{KEY}, a bool not null", "a OR id IN (SELECT id FROM NAME)", "hidden_tag", shown=["id"]),
    "cast": Case(f"{KEY}, a text", "a::uuid = $1", "failing_value", "00000000-0000-0000-0000-000000000000"),
    "tag": Case(f"{KEY}, a int", "a IN (SELECT id FROM NAME)", "hidden_tag", shown=["id"]),
    "keyless": Case(KEY, MEMBERS, "no_key", more="create table NAME_members (item int)"),
    "enum": Case(f"{KEY}, a {T}mood", "a IS NOT NULL", ("'good'", "null")),
    "enum_label": Case(f"{KEY}, a {T}mood", "a = $1", ("'good'", "'bad'"), "good"),
    "char_equal": Case(f"{KEY}, a char(4)", "a = $1", ("'ab'", "'abc'"), "ab"),
    "char_unequal": Case(f"{KEY}, a char(4)", "a <> $1", ("'abc'", "'ab'"), "ab"),
    "char_list": Case(f"{KEY}, a char(4)", "$1 NOT IN (a, a)", ("'abc'", "'ab'"), "ab"),
    "line_break": Case(f"{KEY}, a text", "a LIKE 'x%'", (r"E'x\ny'", r"E'y\nx'")),
    "interval": Case(f"{KEY}, a timestamptz", "a + interval '7 days' > $1", ("'2020-01-05'", "'2020-01-01'"), "2020-01-10T00:00:00Z"),
}
# Only a database shows these.
OF_TABLES = {
    "heir": Case(KEY, "id > 0", "inherited_table", more="create table NAME_heir () inherits (NAME)"),
    "partition": Case(KEY, MEMBERS, "partitioned_subquery", more="create table NAME_members (item int primary key) partition by range (item)"),
}
# fmt: on
SERVED = {name: case for name, case in CASES.items() if isinstance(case.outcome, tuple)}


def shape_of(name, case):
    rule = {"where": case.where.replace("NAME", T + name)}
    rule |= {"params": ["claims.value"]} if case.param else {}
    return {"table": T + name, "rules": [rule], **({"columns": case.shown} if case.shown else {})}


def ways_to_ask(name, case):
    """By the rule, and by a shape token: each a path, a token and the shape to state."""
    stated = {"table": T + name, "where": case.where.replace("NAME", T + name)}
    stated |= {"columns": case.shown} if case.shown else {}
    stated |= {"params": {"1": case.param}} if case.param else {}
    return [
        (f"/shapes/{name}", token(value=case.param), {}),
        ("/v1/shape", token(shape=stated), stated),
    ]


@pytest.fixture(scope="module")
def serving(module_stack, database, electric):
    database.run(f"create type {T}mood as enum ('good', 'bad'); create domain {T}flag as bool")

    def serving(cases, **sections):
        for name, case in cases.items():
            database.run(
                f"create table NAME ({case.columns}); {case.more}".replace("NAME", T + name)
            )
        shapes = {name: shape_of(name, case) for name, case in cases.items()}
        service = Service(module_stack, electric, shapes=shapes, **sections)
        return Proxy(module_stack, "envoy", service)

    return serving


@pytest.fixture(scope="module")
def proxy(serving):
    return serving(CASES | {"early": Case(KEY, "region = $1", "", "eu")})


@pytest.fixture(scope="module")
def syncs(module_stack):
    return Syncs(module_stack)


def assert_is_refused(proxy, name, case):
    for path, bearer, stated in ways_to_ask(name, case):
        given = {key: stated[key] for key in stated.keys() & {"table", "where"}}
        given |= {"columns": ",".join(case.shown)} if stated and case.shown else {}
        given |= {"p1": case.param} if stated and case.param else {}
        answer = proxy.send(f"{path}?offset=-1&{query(**given)}", bearer)
        assert (answer.status, answer.json["error"]) == (503, "unsafe_policy")
        assert case.outcome in answer.json["message"]
    logged = proxy.service.events
    eventually(lambda: case.outcome in {line["risk"] for line in logged("unsafe_policy")})


@pytest.mark.parametrize("name", [name for name in CASES if name not in SERVED])
def test_what_cannot_be_corrected_is_refused(proxy, name):
    assert_is_refused(proxy, name, CASES[name])


def test_so_is_what_only_the_policys_database_shows(serving, database):
    proxy = serving(OF_TABLES, authorizers={"db": {"postgres": database.url, "sql": "SELECT 1"}})
    for name, case in OF_TABLES.items():
        assert_is_refused(proxy, name, case)
    eventually(lambda: proxy.service.metric("closed_shapes") == 3)  # the tokens count as one


def test_what_is_corrected_leaves_each_client_with_postgresqls_rows(proxy, syncs, database):
    def write(statement):
        for name, case in SERVED.items():
            inside, outside = case.outcome
            database.run(statement.format(table=T + name, inside=inside, outside=outside))

    def expect(ids):
        with psycopg.connect(database.url, cursor_factory=psycopg.RawCursor) as db:
            for name, case in SERVED.items():
                params = [case.param] if case.param else []
                rows = db.execute(f"select id from {T}{name} where {case.where} order by 1", params)
                assert [one for (one,) in rows] == ids, name
        for sync in running:
            sync.expect(ids)

    write("insert into {table} values (1, {inside}), (2, {inside}), (3, {outside}), (4, {inside})")
    running = [
        syncs.start(client, proxy.url + path, bearer, params=stated)
        for name, case in SERVED.items()
        for path, bearer, stated in ways_to_ask(name, case)
        for client in CLIENTS
    ]
    expect([1, 2, 4])
    write("""delete from {table} where id = 1; update {table} set a = {outside} where id = 2;
        update {table} set a = {inside} where id = 3;
        insert into {table} values (5, {inside}), (6, {outside})""")
    expect([3, 4, 5])
    syncs.stop_all()


def test_clients_wait_for_a_rules_migration_and_then_sync(proxy, syncs, database):
    url, bearer = f"{proxy.url}/shapes/early", token(value="eu")
    running = [syncs.start(client, url, bearer) for client in CLIENTS]
    for sync in running:
        assert set(sync.expect([])["statuses"]) == {503}
    assert proxy.send("/shapes/early?offset=-1", bearer).json["error"] == "shape_unavailable"
    database.run(f"alter table {T}early add region text; insert into {T}early values (1, 'eu')")
    for sync in running:
        sync.expect([1])
