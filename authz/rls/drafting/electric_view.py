"""What `serve` knows of a table if the policy names no database: only what Electric shows."""

from authz.electric.identifiers import Table
from authz.electric.review import Review, tables_read
from authz.electric.schema import TableSchema, unreadable_values
from authz.rls.database.catalog import DatabaseCatalog


def needs_database(catalog: DatabaseCatalog, table: Table, where: str) -> bool:
    """Whether this filter is safe only by a CHECK constraint.

    Electric shows no collation or domain either, but no drafted filter rests on those.
    """
    schemas = {one: _unchecked(catalog.live.schema_of(one)) for one in tables_read(table, where)}
    return bool(Review(table, where, schemas).risks)


def _unchecked(schema: TableSchema) -> TableSchema:
    columns = {
        name: one._replace(is_always_read=unreadable_values(one.type, one.is_array) == ())
        for name, one in schema.columns.items()
    }
    return TableSchema(columns, schema.key)
