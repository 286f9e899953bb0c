"""`check --database` on tables and collations. tests/e2e/test_live_changes.py has the operators."""

import secrets

import pytest

from authz.diagnosis.database import examine
from tests.support.core import config, items


@pytest.fixture
def faults(database):
    def faults(definition, where="true", table="T"):
        def named(text):
            return text.replace("T", name)

        name = f"authz_{secrets.token_hex(4)}"
        database.run(named(definition))
        rule = {"where": named(where), "params": ["claims.a"] if "$1" in where else []}
        authorizers = {"db": {"postgres": database.url, "sql": "SELECT 1"}}
        policy = config(shapes=items(rule, table=named(table)), authorizers=authorizers)
        problems, risks = examine(policy, database.url)
        return [*(message for _, message in problems), *(risk.remedy for risk in risks)]

    return faults


PARTS = "create table T (id int primary key) partition by range (id);"
PARTS += "create table T_1 partition of T default;"
SMALL = "numeric(9,2) check (a between 0 and 9)"
OWN = "create table T_own (id int primary key);"


@pytest.mark.parametrize(
    ("definition", "said"),
    [
        (
            "create table T (id int primary key); create table T_heir () inherits (T)",
            "_heir, which",
        ),
        ("create unlogged table T (id int primary key)", "SET LOGGED"),
        (PARTS, "REPLICA IDENTITY FULL"),
        ("create table T (id int)", "add a primary key"),
        (
            "create domain T_d as bool; create table T (id int, a T_d, primary key (id, a))",
            "two ways",
        ),
    ],
    ids=["inherited", "unlogged", "partitioned", "keyless", "boolean key"],
)
def test_a_table_that_electric_cannot_follow_is_named(faults, definition, said):
    (as_shape,) = faults(definition)
    as_subquery, *_ = faults(OWN + definition, "id in (select id from T)", "T_own")
    assert (said in as_shape, said in as_subquery) == (True, True)


def test_partitions_with_a_full_identity_pass_except_in_a_subquery(faults):
    tables = OWN + PARTS + "alter table T_1 replica identity full"
    assert faults(tables) == []
    (fault,) = faults(tables, "id in (select id from T)", "T_own")
    assert "was dropped" in fault


@pytest.mark.parametrize(
    ("column", "where", "passes"),
    [
        ("numeric(15,2)", "a = $1", True),
        ("numeric(16,2)", "a = $1", False),
        ("numeric", "a > $1", True),
        ("numeric", "a >= $1", False),
        ("numeric", "not a > $1", False),
        ("numeric(9,2)", "a = 1.00000000000000000001", False),
        ("int", "(a <> all('{}')) is not true", False),
        ("int", "(a is not null and a <> all($1)) is not true", True),
        ("bigint", "a = 3000000000", False),
        ("bigint", "a = '3000000000'", True),
        ("real", "a > 0.5", True),
        ("char(3)", "a = $1", True),
        ('text collate "C"', "a < $1", True),
        ("int", "a::text < $1", False),
        ("text", "a ilike $1", False),
        ("text", "a not ilike $1", False),
        ("text", "'x' like a", False),
        ("interval", "a = $1", False),
        ("timestamptz", "a + interval '7 days' > $1", True),
        ("timestamptz", "a + interval '1 month' > $1", False),
        ("time", "a = '12:00:00 AM'", False),
        ("float8[]", "a && $1", False),
        ("int[]", "a && $1 and 1 = any(a)", True),
        ("int", "a is not null and a not in (select a from T where a is not null)", True),
        ("int", "a is not null or a not in (select a from T where a is not null)", False),
        ("int", "(a in (select a from T)) is true", False),
        ("timestamptz", "id not in (select id from T where a is null)", True),
        ("timestamptz", "id in (select id from T where a > $1)", True),
        ("timestamptz", "id not in (select id from T where a > $1)", False),
        ("timestamptz check (isfinite(a))", "id not in (select id from T where a > $1)", False),
        (
            "date check (a between '0001-01-02' and '9999-12-30')",
            "id not in (select id from T where a > $1)",
            True,
        ),
        (
            "numeric(9,2) check (a between -1e15 and 1e15)",
            "id not in (select id from T where a > 1)",
            True,
        ),
        (
            "int[] check (array_ndims(a) = 1 and array_lower(a, 1) = 1)",
            "id not in (select id from T where $1 = any(a))",
            True,
        ),
        ("text[] check (a <@ array['x'])", "id not in (select id from T where $1 = any(a))", False),
        ("text[] check (array_position(a, null) is null)", "id = 1", True),
        (SMALL, "id in (select id from T where a = 1)", True),
        ("text", "id in (select id from T where a::int = 7)", False),
        (
            "date check (a between '2000-01-01' and '9999-12-30')",
            "id in (select id from T where a + 7 > $1)",
            True,
        ),
        ("int", "id in (select id from T where a = 0 or 100 / a > 1)", False),
        ("int", "id in (select id from T where a / 10 > 1)", True),
        ("int", "id in (select id from T where a = 1.0)", True),
        (SMALL, "id in (select id from T where (a = 1)::bool)", True),
        (SMALL, "id in (select id from T where a not in (1, 2))", True),
        ("float8 not null check (a between -9 and 9)", "a not in (select a from T)", False),
        (
            "text[] check (array_ndims(a) = 1 and array_lower(a, 1) >= 0 and a <@ array['x'])",
            "id not in (select id from T where $1 = any(a))",
            False,
        ),
        (
            "date check (isfinite(a) and a > '2000-01-01' and extract(month from a) = 6)",
            "id not in (select id from T where a > $1)",
            False,
        ),
        ("date", "a in (select a from T)", True),
        ("date not null", "a not in (select a from T)", False),
        ("int", "id in (select id from T) and coalesce(a, 0) = 1", False),
        ("int", "id in (select id from T where coalesce(a, 0) = 1)", True),
        ("text", "id in (select id from T where a = any($1))", True),
        ("jsonb", "id in (select id from T where a is not null)", False),
        ("jsonb", "a ->> 'b' = $1", False),
    ],
)
def test_a_filter_passes_only_if_electric_gives_postgresqls_rows(faults, column, where, passes):
    assert (faults(f"create table T (id int primary key, a {column})", where) == []) == passes


def test_electric_cannot_read_a_domain_over_any_type(faults):
    tables = "create domain T_d as int; create table T (id int primary key, a T_d)"
    assert "cannot read" in faults(tables, "a is not null")[0]
    assert faults(tables, "a is null") == []


@pytest.mark.parametrize(
    ("where", "passes"),
    [
        ("a IN ONE AND id NOT IN OTHER", False),
        ("(a IN ONE OR a = 1) AND id IN OTHER", False),
        ("NOT (a IN ONE OR id IN OTHER)", False),
        ("a IN (SELECT a FROM T WHERE a IN ONE AND id IN OTHER)", False),
        ("a NOT IN ONE AND id NOT IN ONE", False),
        ("a IN ONE AND id NOT IN ONE", False),
        ("a IN (SELECT a FROM T WHERE a IN (SELECT a FROM T WHERE a IN ONE))", False),
        ("a NOT IN (SELECT a FROM T WHERE a IN ONE)", False),
        ("a IN (SELECT a FROM T WHERE a IN ONE)", True),
        ("a IN ONE OR (id IN OTHER AND a = 1)", True),
        ("NOT (a IN ONE AND id IN OTHER)", True),
        ("a IN ONE AND id IN ONE", True),
    ],
)
def test_subqueries_that_electric_updates_in_turn_are_named(faults, where, passes):
    where = where.replace("ONE", "(select a from T)").replace("OTHER", "(select id from T)")
    where = where.replace("NOT", "not").replace("SELECT", "select")
    found = faults("create table T (id int primary key, a int not null)", where)
    assert ["applies a transaction" in fault for fault in found] == ([] if passes else [True])


def test_a_rules_filters_are_also_checked_as_one(database):
    table = database.new_table()
    own, more = (f"id in (select id from {table} where id > {least})" for least in (0, 1))
    _, (risk,) = examine(
        config(shapes=items({"where": own, "and": [{"where": more}]}, table=table)), database.url
    )
    assert (risk.at[-2:], risk.code) == (("rules", 0), "two_subqueries")
