"""The columns of a database's tables."""

from authz.electric.identifiers import Table
from authz.postgres.session import Connection

Columns = dict[str, bool]  # each with whether it is a part of the primary key

_COLUMNS = """
select n.nspname, c.relname, a.attname, coalesce(a.attnum = any(i.indkey), false)
from pg_class c
join pg_namespace n on n.oid = c.relnamespace
join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
left join pg_index i on i.indrelid = c.oid and i.indisprimary
"""
_IS_A_TABLE = "where c.relkind in ('r', 'p')"  # and not a view, as Electric syncs none
_IS_NAMED = """where (n.nspname, c.relname) in (select * from unnest(%s::text[], %s::text[]))
order by a.attnum"""


def columns_of(db: Connection, tables: list[Table] | None = None) -> dict[Table, Columns]:
    """Of these tables, or else of all."""
    if tables is None:
        rows = db.execute(_COLUMNS + _IS_A_TABLE)
    else:
        names = [[table.schema for table in tables], [table.name for table in tables]]
        rows = db.execute(_COLUMNS + _IS_NAMED, names)
    found: dict[Table, Columns] = {}
    for schema, name, column, is_key in rows:
        found.setdefault(Table(schema, name), {})[column] = is_key
    return found
