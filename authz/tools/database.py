"""Checking a policy against a database's schema. Filters are parsed there, and never run."""

import difflib
from collections.abc import Iterator

import psycopg
from psycopg import pq, sql

from authz.config.document import Location
from authz.config.findings import Problems
from authz.electric.filters import selected_as_is, statement_placeholders
from authz.electric.identifiers import Table, parse_table
from authz.electric.sql import bare
from authz.postgres.session import Connection, connect
from authz.settings.model import Config, Rule, Shape

Finding = tuple[Location, str]

_TABLES = """
select n.nspname, c.relname, a.attname, coalesce(a.attnum = any(i.indkey), false)
from pg_class c
join pg_namespace n on n.oid = c.relnamespace
join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
left join pg_index i on i.indrelid = c.oid and i.indisprimary
where c.relkind in ('r', 'p')
"""
_NULLABLE = """
select from pg_attribute where attrelid = to_regclass(%s) and attname = %s and not attnotnull
"""
_COLUMN_TYPES = """
with recursive layers as (  -- each column's type, then what is inside its domains and arrays
  select attname, attnum, attcollation, atttypid as type, 0 as depth, null::text as array_type
  from pg_attribute where attrelid = to_regclass(%s) and attnum > 0 and not attisdropped
  union all
  select attname, attnum, attcollation, coalesce(nullif(t.typbasetype, 0), t.typelem), depth + 1,
         coalesce(array_type, case when t.typbasetype = 0 then format_type(t.oid, null) end)
  from layers join pg_type t on t.oid = type where t.typbasetype <> 0 or t.typcategory = 'A')
select distinct on (attnum) attname, t.typname, array_type, c.collname,
       coalesce(c.collisdeterministic, true)
from layers join pg_type t on t.oid = type
left join pg_collation c on c.oid = attcollation and c.collname <> 'default'
order by attnum, depth desc
"""


def examine(config: Config, url: str) -> tuple[list[Finding], list[Finding]]:
    """The problems, and the warnings. Raises Unreachable."""
    with connect(url, autocommit=True) as db:
        db.execute("set default_transaction_read_only = on")
        db.execute("set statement_timeout = '10s'")
        db.execute("set search_path = public")  # where Electric looks for unqualified tables
        problems = [*_check(config, db), *_statements(config, db)]
        return problems, [*_uncomparable(config, db), *_null_matches(config, db)]


def _check(config: Config, db: Connection) -> Problems:
    tables: dict[Table, dict[str, bool]] = {}
    for schema, name, column, is_key in db.execute(_TABLES):
        tables.setdefault(Table(schema, name), {})[column] = is_key
    for name, shape in config.shapes.items():
        table = parse_table(shape.table)
        if table not in tables:
            advice = _nearest(str(table), [str(other) for other in tables])
            yield ("shapes", name, "table"), f"the database has no table {table}{advice}"
            continue
        for key, message in _columns(shape, tables[table]):
            yield ("shapes", name, key), message
        for index, rule in enumerate(shape.rules):
            at = config.rule_location(name, index)
            found = [((key,), message) for key, message in _columns(rule, tables[table])]
            wheres: dict[Location, str | None] = {("where",): rule.where}
            wheres |= {("and", n, "where"): one.where for n, one in enumerate(rule.and_)}
            for inside, message in (*found, *_wheres(db, table, wheres)):
                yield (*at, *inside), f"for shape {name}: " * bool(shape.rule_set) + message


def _nearest(name: str, names: list[str]) -> str:
    by_lower = {other.lower(): other for other in names}
    close = difflib.get_close_matches(name.lower(), by_lower, 1, 0.75)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def _columns(part: Shape | Rule, columns: dict[str, bool]) -> Iterator[tuple[str, str]]:
    for key, names in (("columns", part.columns), ("queryable_columns", part.queryable_columns)):
        for name in names or ():
            if name not in columns:
                yield key, f"the table has no column {name}{_nearest(name, list(columns))}"
        missing = [
            name for name, is_key in columns.items() if is_key and names and name not in names
        ]
        if missing:
            yield key, f"Electric needs the primary key; add {', '.join(missing)}"


def _wheres(db: Connection, table: Table, wheres: dict[Location, str | None]) -> Problems:
    for at, where in wheres.items():
        if where:
            query = f"select from {sql.Identifier(*table).as_string()} where ({bare(where)})"
            yield from ((at, message) for message in _prepared(db, query))


def _statements(config: Config, db: Connection) -> Problems:
    statements: dict[Location, str | None] = {
        **{
            ("issuers", n, "postgres", "sql"): i.postgres.sql
            for n, i in enumerate(config.issuers)
            if i.postgres
        },
        **{("authorizers", name, "sql"): one.sql for name, one in config.authorizers.items()},
    }
    for at, text in statements.items():
        if text:  # as a subquery, which is how it is run
            query = f"select * from ({bare(text)}) given"
            yield from ((at, message) for message in _prepared(db, query))


def _prepared(db: Connection, query: str) -> Iterator[str]:
    result = db.pgconn.prepare(b"", query.encode())
    if result.status != pq.ExecStatus.COMMAND_OK:
        fields = (pq.DiagnosticField.MESSAGE_PRIMARY, pq.DiagnosticField.MESSAGE_HINT)
        said = [text.decode() for text in map(result.error_field, fields) if text]
        yield "PostgreSQL refuses it: " + ". ".join(said)
        return
    described = db.pgconn.describe_prepared(b"")
    if len({described.fname(index) for index in range(described.nfields)}) < described.nfields:
        yield "two of its columns have one name; tell them apart with AS"
    types = [described.param_type(index) for index in range(described.nparams)]
    arrays = {oid for (oid,) in db.execute("select oid from pg_type where typcategory = 'A'")}
    for number, as_array in statement_placeholders(query).items():
        if number <= len(types) and types[number - 1] in arrays and not as_array:
            yield f"${number} is an array here; mark it with a cast, such as ${number}::text[]"


def _uncomparable(config: Config, db: Connection) -> Problems:
    """Columns on which even a plain comparison can fail, and so reveal a row outside the grant."""
    for name, shape in config.shapes.items():
        takes_filters = shape.subsets or shape.client_where == "narrow"
        if not (takes_filters and any(rule.wheres for rule in shape.rules)):
            continue
        queryable = shape.queryable_columns or shape.columns
        table = sql.Identifier(*parse_table(shape.table)).as_string()
        found = db.execute(_COLUMN_TYPES, [table]).fetchall()
        found = [column for column in found if not queryable or column[0] in queryable]
        types, collations = {c[1] for c in found}, {c[3] for c in found} - {None}
        risky = [
            column
            for column, base_type, array_type, collation, deterministic in found
            if (array_type and not _has_equality(db, array_type))
            or not deterministic
            or (collation and len(collations) > 1)
            or (base_type in ("float4", "float8") and "numeric" in types)
        ]
        if risky:
            yield (
                ("shapes", name),
                f"a client's comparison with {', '.join(risky)} can fail on a row outside the "
                "grant; leave that out of the columns, or set subsets: false",
            )


def _null_matches(config: Config, db: Connection) -> Problems:
    """On a live change, Electric takes `null IN (SELECT null)` to be true."""
    found: dict[Location, str] = {}
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            for table, column in (one for where in rule.wheres for one in selected_as_is(where)):
                if db.execute(_NULLABLE, [sql.Identifier(*table).as_string(), column]).fetchall():
                    found[config.rule_location(name, index)] = column
    for at, column in found.items():
        yield (
            at,
            f"if its subquery selects a null {column}, Electric sends rows that have a null there; "
            f"add AND {column} IS NOT NULL to the subquery",
        )


def _has_equality(db: Connection, array_type: str) -> bool:
    """PostgreSQL finds out only when it compares two, and not when it plans to."""
    try:
        db.execute(f"select '{{}}'::{array_type} = '{{}}'::{array_type}".encode())
    except psycopg.Error:
        return False
    return True
