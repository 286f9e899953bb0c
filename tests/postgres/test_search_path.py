"""A search_path that is made from a claim, on real PostgreSQL."""

import secrets

import pytest

from authz.postgres.search_path import schemas_in
from tests.support.core import items, running, sent, token

pytestmark = pytest.mark.anyio
PREFIX = f"authz_{secrets.token_hex(3)}_"
LONGEST = "l" * (63 - len(PREFIX))
ONE = f'"{PREFIX}" + claims.org'
LIST = f'[{ONE}, "{PREFIX}shared"]'
JOINED = f'{ONE} + ", {PREFIX}shared"'


@pytest.fixture(scope="module")
def url(database):
    for name in ("acme", "Acme", "beta", 'a"b, c', "shared", "closed", LONGEST):
        schema = '"' + (PREFIX + name).replace('"', '""') + '"'
        database.run(f"create schema {schema}; create view {schema}.own as select '{name}' as v")
        if name != "closed":
            database.run(f"grant usage on schema {schema} to pg_monitor")
        database.run(f"grant select on {schema}.own to pg_monitor")
    database.run(f"create function {PREFIX}shared.only_shared() returns int return 1")
    return database.url


async def seen(url, path, org, sql="SELECT v FROM own"):
    settings = {"role": "pg_monitor", "settings": {"search_path": path}, "timeout": "10s"}
    async with running(
        authorizers={"db": {"postgres": url, "sql": sql, **settings}},
        facts={"v": {"authorizer": "db", "value": "answer.rows[0].v"}},
        shapes=items({"where": "x = $1", "params": ["facts.v"]}),
    ) as service:
        outcome = await service.get(token(sub="ann", org=org))
    return sent(outcome)["params[1]"] if outcome.status == 200 else outcome.status


@pytest.mark.parametrize("path", [ONE, LIST, JOINED], ids=["text", "list", "joined"])
@pytest.mark.parametrize(
    ("org", "expected"),
    [
        ("acme", "acme"),
        ("Acme", "Acme"),
        ('a"b, c', 'a"b, c'),
        (LONGEST, LONGEST),
        ("ACME", 503),
        (f"x, {PREFIX}beta", 503),
        (f'x", "{PREFIX}beta', 503),
        (f"acme, {PREFIX}shared", 503),
        ("closed", 503),
        (LONGEST + "x", 403),
    ],
    ids=lambda value: str(value).replace(PREFIX, "")[:12],
)
async def test_a_computed_name_is_one_exact_schema(url, path, org, expected):
    assert await seen(url, path, org) == expected


@pytest.mark.parametrize("org", ["$user", "pg_temp", "", None, 7, [], [["a"]]], ids=repr)
async def test_what_names_no_schema_is_refused(url, org):
    assert await seen(url, "claims.org", org, "SELECT 'any' AS v") == 403


@pytest.mark.parametrize(
    "path",
    [LIST, JOINED, f"'\"$user\", {PREFIX}ACME, {PREFIX}shared'"],
    ids=["list", "joined", "constant"],
)
async def test_the_operators_own_schemas_are_searched_too(url, path):
    assert await seen(url, path, "acme", "SELECT v || only_shared() AS v FROM own") == "acme1"


def test_only_a_to_z_are_put_in_lower_case_and_only_outside_quotes():
    assert schemas_in('ÄRZTE, "Big ""A""", $user') == ["Ärzte", 'Big "A"', "$user"]
