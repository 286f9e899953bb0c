"""Reading a table's schema from its database, with all that Electric does not show."""

import contextlib
from collections.abc import Iterator, Mapping

import psycopg
from postgast import pg_query_pb2 as pg
from psycopg import sql

from authz.electric.filters import parse_filter
from authz.electric.identifiers import Table
from authz.electric.operands import Operand
from authz.electric.printing import condition_text
from authz.electric.schema import FAR_DAYS, TableSchema, is_long_numeric, unreadable_values
from authz.electric.sql import BadSql, Node, kind_of, name_of, walk
from authz.postgres.session import Connection
from authz.postgres.tables import columns_of

_COLUMNS = """
with recursive layers as (  -- each column's type, then what is inside its domains and arrays
  select attnum, atttypid as type, atttypmod as modifier, 0 as depth, false as is_array
  from pg_attribute where attrelid = to_regclass(%(table)s) and attnum > 0 and not attisdropped
  union all
  select attnum, coalesce(nullif(t.typbasetype, 0), t.typelem), greatest(modifier, t.typtypmod),
         depth + 1, is_array or t.typbasetype = 0
  from layers join pg_type t on t.oid = type where t.typbasetype <> 0 or t.typcategory = 'A')
select distinct on (attnum)
  attname, case when t.typtype = 'e' then 'enum' else t.typname::text end,
  format_type(type, modifier), depth > is_array::int, is_array, not attnotnull, attgenerated::text,
  coalesce(c.collisdeterministic, true),
  case when c.collname = 'default' then to_jsonb(d) else to_jsonb(c) end
from layers join pg_attribute using (attnum) join pg_type t on t.oid = type
left join pg_collation c on c.oid = attcollation
join pg_database d on datname = current_database()
where attrelid = to_regclass(%(table)s)
order by attnum, depth desc
"""
_CHECKS = """
select format_type(atttypid, null), pg_get_expr(conbin, conrelid)
from pg_constraint join pg_attribute on attrelid = conrelid and conkey = array[attnum]
where conrelid = to_regclass(%s) and attname = %s and contype = 'c' and convalidated
"""
_FAMILY = """
with recursive family as (
  select to_regclass(%s)::oid as id, 0 as depth
  union
  select inhrelid, depth + 1 from family join pg_inherits on inhparent = id)
select id::regclass::text, depth > 0 and not relispartition, relpersistence = 'u' and relkind = 'r',
       depth > 0 and relispartition and relkind = 'r' and relreplident <> 'f', relkind = 'p'
from family join pg_class on oid = id order by depth, 1
"""
_FAILURES_OF_A_CHECK = (psycopg.DataError, psycopg.NotSupportedError, psycopg.ProgrammingError)
_BYTE_ORDERS = {"c", "posix", "c.utf8", "c.utf-8"}


def read_schema(db: Connection, table: Table) -> TableSchema:
    """It has no columns if there is no such table."""
    quoted = sql.Identifier(*table).as_string()
    family = db.execute(_FAMILY, [quoted]).fetchall()
    in_key = columns_of(db, [table]).get(table, {})
    return TableSchema(
        {column.name: column for column in _columns(db, quoted)},
        key=[name for name, is_key in in_key.items() if is_key],
        heirs=[name for name, inherits, *_ in family if inherits],
        unlogged=[name for name, _, is_unlogged, *_ in family if is_unlogged],
        is_partitioned=any(is_partitioned for *_, is_partitioned in family),
        partitions_without_identity=[name for name, _, _, lacks, _ in family if lacks],
    )


def _columns(db: Connection, table: str) -> Iterator[Operand]:
    sends_stored = db.info.server_version >= 180000
    for row in db.execute(_COLUMNS, {"table": table}).fetchall():
        name, kind, spelled, is_domain, is_array, is_nullable, generated, is_exact, order = row
        odd = None if is_domain else unreadable_values(kind, is_array)
        yield Operand(
            kind,
            name,
            is_array=is_array,
            is_nullable=is_nullable,
            length=_length(spelled) if kind == "bpchar" else None,
            is_domain=is_domain,
            is_long=kind == "numeric" and _is_long(spelled),
            collation=order and order.get("collname"),
            sorts_by_bytes=not order or _sorts_by_bytes(order),
            equals_by_bytes=is_exact,
            is_always_read=odd is not None and all(_bars(db, table, name, v) for v in odd),
            is_generated=generated == "v" or (generated == "s" and not sends_stored),
        )


def _bars(db: Connection, table: str, column: str, value: str) -> bool:
    """Whether a CHECK constraint of the column keeps this value out."""
    for kind, test in db.execute(_CHECKS, [table, column]).fetchall():
        row = f"select {sql.quote(value)}::{kind} as {sql.Identifier(column).as_string()}"
        with contextlib.suppress(BadSql, *_FAILURES_OF_A_CHECK), db.transaction():
            for bound in _bounds_in(parse_filter(test), value):
                query = f"select from ({row}) t where not ({condition_text(bound)})"
                if db.execute(query.encode()).fetchall():
                    return True
    return False


def _bounds_in(check: Node, sample: str) -> Iterator[Node]:
    """The terms that bar every value of a kind if they bar one. Others may bar just the sample."""
    if check.bool_expr.boolop == pg.AND_EXPR:
        for term in check.bool_expr.args:
            yield from _bounds_in(term, sample)
    elif name_of(check.func_call.funcname) == "isfinite" or _is_bound(check.a_expr, sample):
        yield check


def _is_bound(test: pg.A_Expr, sample: str) -> bool:
    operator, measure = name_of(test.name), test.lexpr.func_call
    if name_of(measure.funcname) in ("array_ndims", "array_lower"):
        ones = [*measure.args[1:], test.rexpr]
        return operator == "=" and all(one.a_const.ival.ival == 1 for one in ones)
    signs = ("<", "<=", ">", ">=") if sample in FAR_DAYS else ("<", "<=", ">", ">=", "<>")
    is_of_a_scalar = not any(
        isinstance(part, pg.ColumnRef) or (isinstance(part, pg.TypeName) and part.array_bounds)
        for part in walk(test.rexpr)
    )
    is_on_the_column = test.kind == pg.AEXPR_OP and kind_of(test.lexpr) == "column_ref"
    return operator in signs and is_on_the_column and is_of_a_scalar


def _length(char: str) -> int | None:
    """Of a type that is spelled `character(4)`, or just `bpchar`."""
    digits = char.partition("(")[2].rstrip(")")
    return int(digits) if digits else None


def _is_long(numeric: str) -> bool:
    """Of a type that is spelled `numeric(10,2)`, or just `numeric`."""
    precision, _, scale = numeric.removeprefix("numeric").strip("()").partition(",")
    return is_long_numeric(int(precision or 0), int(scale or 0))


def _sorts_by_bytes(collation: Mapping[str, str | None]) -> bool:
    """Of a row of pg_collation or pg_database, whose columns differ between versions."""
    provider = collation.get("collprovider") or collation.get("datlocprovider") or "c"
    locale = collation.get("collcollate") or collation.get("datcollate") or ""
    return provider == "b" or (provider == "c" and locale.lower() in _BYTE_ORDERS)
