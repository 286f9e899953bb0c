"""What is learned from Electric, and from the policy's database, against what is really there."""

import asyncio
import secrets

import psycopg
import pytest

from authz.decision.grants.schemas.databases import PolicyDatabases
from authz.decision.grants.schemas.probe import Probe
from authz.electric.identifiers import Table
from authz.electric.schema import as_electric_shows
from authz.electric.shape import Grant
from authz.outbound.client import Unavailable
from authz.postgres.schema_reader import SchemaReader
from authz.settings.model import Electric

pytestmark = pytest.mark.anyio
COLUMNS = """id int primary key, big bigint not null, title text, code varchar(3) collate "C",
    padded char(4), account numeric, price numeric(15, 2), thousands numeric(14, -3), ratio float8,
    sent timestamptz, day date, span interval, doc jsonb, files json[], tags text[], ref uuid,
    address inet, moods T_mood[], email T_email, spot point, "Odd, ""mood" T_mood"""


@pytest.fixture
async def probe(electric):
    probe = Probe(Electric(url=electric.url, secret=electric.secret))
    yield probe
    await probe.close()


@pytest.fixture
def create(database):
    def create(definition):
        name = f"authz_{secrets.token_hex(4)}"
        database.run(definition.replace("T", name))
        return Table("public", name)

    return create


async def test_electric_shows_the_types_that_the_database_has(probe, create, database):
    table = create(
        f"create type T_mood as enum ('good'); create domain T_email as text;"
        f"create table T ({COLUMNS})"
    )
    shown, real = (
        (await probe.describe(table, None)).schema,
        await SchemaReader(database.url).read(table),
    )
    assert shown.columns == as_electric_shows(real).columns
    assert (await PolicyDatabases([database.url]).completed(table, shown)).columns == real.columns
    assert (list(shown.key), shown.columns['Odd, "mood'].type) == (["id"], "enum")


async def test_an_array_is_known_however_it_was_declared(probe, create):
    table = create(
        "create table T as select 1 as id, array['{}'::json] as files; alter table T add primary key (id)"
    )
    files = (await probe.describe(table, None)).schema.columns["files"]
    assert (files.type, files.is_array) == ("json", True)


async def test_a_table_with_generated_columns_is_described_by_name(probe, create):
    twice = "int generated always as (n * 2) stored"
    table = create(f"create table T (id int primary key, n int, other text, twice {twice})")
    assert (await probe.describe(table, None)).generated == ["twice"]
    schema = (await probe.describe(table, frozenset({"n", "twice", "absent"}))).schema
    generated = {name: column.is_generated for name, column in schema.columns.items()}
    assert generated == {"id": False, "n": False, "twice": True}


async def test_a_form_is_judged_with_values_that_fit_its_types(probe, create):
    table = create("create table T (id uuid primary key, day date, done bool)")
    assert await probe.refusal_of_form(Grant(table, "id = $1 and day < $2 and done = $3")) == ""
    for where in ("id = $3", "id = ANY(ARRAY[$1]::uuid[])"):
        assert await probe.refusal_of_form(Grant(table, where)) == ""
    assert "absent" in await probe.refusal_of_form(Grant(table, "absent = $1"))
    assert "does not exist" in (await probe.describe(Table("public", "absent"), None)).refusal


async def test_only_the_database_that_has_the_table_completes_it(probe, create, database):
    table = create("create table T (id int primary key); create table T_heir () inherits (T)")
    stricter = create(
        "create table T (id int primary key, a numeric(9)); create table T_h () inherits (T)"
    )
    shown, down = (await probe.describe(table, None)).schema, "postgresql://u:hush@127.0.0.1:1/db"
    completed = await PolicyDatabases([down, database.url]).completed(table, shown)
    assert list(completed.heirs) == [f"{table.name}_heir"]
    assert (
        await PolicyDatabases([database.url]).completed(Table("public", "absent"), shown) is shown
    )
    looser = (
        await probe.describe(create("create table T (id int primary key, a numeric)"), None)
    ).schema
    kept = await PolicyDatabases([database.url]).completed(stricter, looser)
    assert (kept.columns, len(kept.heirs)) == (looser.columns, 1)
    with pytest.raises(Unavailable, match="nothing listens at its host and port") as raised:
        await PolicyDatabases([down]).completed(table, shown)
    assert "hush" not in str(raised.value)


async def test_many_tables_are_read_on_one_connection_that_is_then_closed(
    create, database, monkeypatch
):
    def connect(**options):
        connections.append(psycopg.Connection.connect(**options))
        return connections[-1]

    connections, tables = [], [create("create table T (id int)") for _ in range(5)]
    monkeypatch.setattr(psycopg, "connect", connect)
    schemas = await asyncio.gather(*map(SchemaReader(database.url).read, tables))
    assert [list(schema.columns) for schema in schemas] == [["id"]] * 5
    assert [connection.closed for connection in connections] == [True]
