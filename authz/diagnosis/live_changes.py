"""For `check --database`: what Electric would get wrong when these tables change."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from functools import cache

import psycopg
from postgast import pg_query_pb2 as pg
from psycopg import sql

from authz.electric.faults.sites import TableSite
from authz.electric.filters import parse_filter, tables_in
from authz.electric.identifiers import Table
from authz.electric.misreadings import misreadings, misreadings_at
from authz.electric.operands import FLOAT_DIGITS, FLOATS, INTEGERS, MOMENTS, TEXTS, Misread, Operand
from authz.electric.printing import condition_text
from authz.electric.sql import BadSql, Node, kind_of, name_of, walk
from authz.postgres.session import Connection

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
       depth > 0 and relispartition and relkind = 'r' and relreplident <> 'f'
from family join pg_class on oid = id order by depth, 1
"""
_FAR_DAYS = ["0001-12-31 23:59:59.999999+00 BC", "10000-01-01 00:00+00"]  # and all beyond them
_ODD_DAYS = ["infinity", "-infinity", *_FAR_DAYS]
_ODD_NUMBERS = ["NaN", "Infinity", "-Infinity"]
# Each type that Electric reads, with samples of the values that it fails on.
_UNREADABLE = {
    **{name: list[str]() for name in (*INTEGERS, *TEXTS, "bpchar", "bool", "uuid")},
    **dict.fromkeys(MOMENTS, _ODD_DAYS),
    **dict.fromkeys(("numeric", *FLOATS), _ODD_NUMBERS),
    "time": ["24:00:00"],
}
_ODD_ARRAYS = ["[0:0]={NULL}", "[2:2]={NULL}", "{{NULL}}"]
_FAILURES_OF_A_CHECK = (psycopg.DataError, psycopg.NotSupportedError, psycopg.ProgrammingError)
_BYTE_ORDERS = {"c", "posix", "c.utf8", "c.utf-8"}


class LiveChanges:
    def __init__(self, db: Connection) -> None:
        self.db = db
        self.columns_of = cache(self._columns_of)

    def misreadings(self, table: Table, where: str) -> list[Misread]:
        return list(misreadings(parse_filter(where), table, self.columns_of))

    def filter_faults(self, table: Table, where: str) -> list[str]:
        misread = (one.message for one in self.misreadings(table, where))
        faults = [f"Electric could send rows that it does not allow: it {m}" for m in misread]
        for other in tables_in(parse_filter(where)):
            faults += self.table_faults(other)
        return list(dict.fromkeys(faults))

    def table_faults(self, table: Table) -> list[str]:
        family = self.db.execute(_FAMILY, [sql.Identifier(*table).as_string()]).fetchall()
        site = TableSite(
            table,
            heirs=[name for name, inherits, _, _ in family if inherits],
            unlogged=[name for name, _, is_unlogged, _ in family if is_unlogged],
            partitions_without_identity=[name for name, _, _, lacks in family if lacks],
        )
        return [one.message for one in misreadings_at(site)]

    def uncomparable(self, table: Table, names: Collection[str] | None) -> list[str]:
        """Those of these columns, or of all, with which even a plain comparison can fail."""
        found = [c for c in self.columns_of(table).values() if not names or c.name in names]
        types, collations = {c.type for c in found}, {c.collation for c in found} - {None}
        return [
            column.name
            for column in found
            if (column.is_array and not self._has_equality(column.declared))
            or not column.equals_by_bytes
            or (column.collation and len(collations) > 1)
            or (column.type in FLOATS and "numeric" in types)
        ]

    def _has_equality(self, array_type: str) -> bool:
        """PostgreSQL finds out only when it compares two, and not when it plans to."""
        try:
            with self.db.transaction():
                self.db.execute(f"select '{{}}'::{array_type} = '{{}}'::{array_type}".encode())
        except psycopg.Error:
            return False
        return True

    def _columns_of(self, table: Table) -> Mapping[str, Operand]:
        sends_stored, columns = self.db.info.server_version >= 180000, {}
        quoted = sql.Identifier(*table).as_string()
        for row in self.db.execute(_COLUMNS, {"table": quoted}).fetchall():
            name, kind, spelled, is_domain, is_array, is_nullable, generated, is_exact, order = row
            odd = None if is_domain else _UNREADABLE.get(kind)
            if is_array:
                odd = _ODD_ARRAYS if odd == [] else None
            columns[name] = Operand(
                kind,
                name,
                is_array=is_array,
                is_nullable=is_nullable,
                is_long=kind == "numeric" and _is_long(spelled),
                declared=f"{spelled}[]" if is_array else spelled,
                collation=order and order.get("collname"),
                sorts_by_bytes=not order or _sorts_by_bytes(order),
                equals_by_bytes=is_exact,
                is_always_read=odd is not None and all(self._bars(quoted, name, v) for v in odd),
                is_generated=generated == "v" or (generated == "s" and not sends_stored),
            )
        return columns

    def _bars(self, table: str, column: str, value: str) -> bool:
        """Whether a CHECK constraint of the column keeps this value out."""
        for kind, test in self.db.execute(_CHECKS, [table, column]).fetchall():
            row = f"select {sql.quote(value)}::{kind} as {sql.Identifier(column).as_string()}"
            with contextlib.suppress(BadSql, *_FAILURES_OF_A_CHECK), self.db.transaction():
                for bound in _bounds_in(parse_filter(test), value):
                    query = f"select from ({row}) t where not ({condition_text(bound)})"
                    if self.db.execute(query.encode()).fetchall():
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
    signs = ("<", "<=", ">", ">=") if sample in _FAR_DAYS else ("<", "<=", ">", ">=", "<>")
    is_of_a_scalar = not any(
        isinstance(part, pg.ColumnRef) or (isinstance(part, pg.TypeName) and part.array_bounds)
        for part in walk(test.rexpr)
    )
    is_on_the_column = test.kind == pg.AEXPR_OP and kind_of(test.lexpr) == "column_ref"
    return operator in signs and is_on_the_column and is_of_a_scalar


def _is_long(numeric: str) -> bool:
    """Of a type that is spelled `numeric(10,2)`, or just `numeric`."""
    precision, _, scale = numeric.removeprefix("numeric").strip("()").partition(",")
    return not precision or int(precision) - min(int(scale), 0) > FLOAT_DIGITS


def _sorts_by_bytes(collation: Mapping[str, str | None]) -> bool:
    """Of a row of pg_collation or pg_database, whose columns differ between versions."""
    provider = collation.get("collprovider") or collation.get("datlocprovider") or "c"
    locale = collation.get("collcollate") or collation.get("datcollate") or ""
    return provider == "b" or (provider == "c" and locale.lower() in _BYTE_ORDERS)
