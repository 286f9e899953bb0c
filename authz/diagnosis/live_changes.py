"""For `check --database` and drafts: what Electric would get wrong when these tables change."""

from collections.abc import Collection
from functools import cache, partial

import psycopg

from authz.electric.identifiers import Table
from authz.electric.operands import FLOATS, Misread
from authz.electric.review import Review, tables_read
from authz.postgres.session import Connection
from authz.postgres.table_schema import read_schema


class LiveChanges:
    def __init__(self, db: Connection) -> None:
        self.db = db
        self.schema_of = cache(partial(read_schema, db))

    def review(self, table: Table, where: str | None, accepted: Collection[str] = ()) -> Review:
        schemas = {one: self.schema_of(one) for one in tables_read(table, where)}
        return Review(table, where, schemas, accepted)

    def misreadings(self, table: Table, where: str) -> list[Misread]:
        """Those of the filter and its subqueries' tables, and not those of the table itself."""
        of_table = self.review(table, None).risks
        return [risk for risk in self.review(table, where).risks if risk not in of_table]

    def uncomparable(self, table: Table, names: Collection[str] | None) -> list[str]:
        """Those of these columns, or of all, with which even a plain comparison can fail."""
        found = [c for c in self.schema_of(table).columns.values() if not names or c.name in names]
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
