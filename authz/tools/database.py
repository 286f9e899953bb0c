"""Checking a policy against a database's schema. Filters are parsed there, and never run."""

import difflib
from collections.abc import Iterator
from typing import Any

import psycopg
from psycopg import pq, sql

from authz.config.checks import Problems
from authz.config.document import Location
from authz.config.model import Config, Rule, Shape
from authz.electric.filters import placeholders
from authz.electric.identifiers import Table, parse_table

Connection = psycopg.Connection[Any]
Finding = tuple[Location, str]

_TABLES = """
select n.nspname, c.relname, a.attname, coalesce(a.attnum = any(i.indkey), false)
from pg_class c
join pg_namespace n on n.oid = c.relnamespace
join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
left join pg_index i on i.indrelid = c.oid and i.indisprimary
where c.relkind in ('r', 'p')
"""
_COLUMN_TYPES = """
select a.attname, t.typname, c.collname, coalesce(c.collisdeterministic, true)
from pg_attribute a
join pg_type t on t.oid = a.atttypid
left join pg_collation c on c.oid = a.attcollation and c.collname <> 'default'
where a.attrelid = to_regclass(%s) and a.attnum > 0 and not a.attisdropped
"""
_WITHOUT_EQUALITY = {"_json", "_xml", "_point", "_polygon"}


class Unreachable(Exception):
    pass


def examine(config: Config, url: str) -> tuple[list[Finding], list[Finding]]:
    """The problems, and the warnings."""
    try:
        with psycopg.connect(url, autocommit=True, connect_timeout=10) as db:
            db.execute("set default_transaction_read_only = on")
            db.execute("set statement_timeout = '10s'")
            db.execute("set search_path = public")  # where Electric looks for unqualified tables
            return list(_check(config, db)), list(_uncomparable(config, db))
    except psycopg.ProgrammingError:  # its text may quote the URL's password
        raise Unreachable("--database is not a PostgreSQL URL") from None
    except psycopg.Error as error:
        raise Unreachable(f"cannot use the database: {str(error).splitlines()[0]}") from None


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
            for key, message in (*_columns(rule, tables[table]), *_where(db, table, rule)):
                yield ("shapes", name, "rules", index, key), message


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


def _where(db: Connection, table: Table, rule: Rule) -> Iterator[tuple[str, str]]:
    if not rule.where:
        return
    query = f"select from {sql.Identifier(*table).as_string()} where ({rule.where}\n)"
    result = db.pgconn.prepare(b"", query.encode())
    if result.status != pq.ExecStatus.COMMAND_OK:
        fields = (pq.DiagnosticField.MESSAGE_PRIMARY, pq.DiagnosticField.MESSAGE_HINT)
        said = [text.decode() for text in map(result.error_field, fields) if text]
        yield "where", "PostgreSQL refuses it: " + ". ".join(said)
        return
    described = db.pgconn.describe_prepared(b"")
    types = [described.param_type(index) for index in range(described.nparams)]
    found = db.execute("select oid from pg_type where typcategory = 'A'")
    arrays = {oid for (oid,) in found}
    for number, as_array in placeholders(rule.where).items():
        if number <= len(types) and types[number - 1] in arrays and not as_array:
            yield (
                "where",
                f"${number} is an array here; mark it with a cast, such as ${number}::text[]",
            )


def _uncomparable(config: Config, db: Connection) -> Problems:
    """Columns on which even a plain comparison can fail, and so reveal a row outside the grant."""
    for name, shape in config.shapes.items():
        if not (shape.subsets and any(rule.where for rule in shape.rules)):
            continue
        queryable = shape.queryable_columns or shape.columns
        table = sql.Identifier(*parse_table(shape.table)).as_string()
        found = [c for c in db.execute(_COLUMN_TYPES, [table]) if c[0] in (queryable or c)]
        types, collations = {c[1] for c in found}, {c[2] for c in found} - {None}
        risky = [
            column
            for column, kind, collation, deterministic in found
            if kind in _WITHOUT_EQUALITY
            or not deterministic
            or (collation and len(collations) > 1)
            or (kind in ("float4", "float8") and "numeric" in types)
        ]
        if risky:
            yield (
                ("shapes", name),
                f"a subset's comparison with {', '.join(risky)} can fail on a row outside the "
                "grant; leave that out of the columns, or set subsets: false",
            )
