"""For `check --database` and drafts: what Electric would get wrong when these tables change."""

from collections.abc import Collection
from functools import cache, partial

from authz.electric.identifiers import Table
from authz.electric.operands import Misread
from authz.electric.review import Review, tables_read
from authz.electric.schema import as_electric_shows
from authz.postgres.session import Connection
from authz.postgres.table_schema import read_schema


class LiveChanges:
    def __init__(self, db: Connection) -> None:
        self.db = db
        self.schema_of = cache(partial(read_schema, db))

    def review(self, table: Table, where: str | None, accepted: Collection[str] = ()) -> Review:
        schemas = {one: self.schema_of(one) for one in tables_read(table, where)}
        return Review(table, where, schemas, accepted)

    def risks_without_database(
        self, table: Table, where: str | None, accepted: Collection[str] = ()
    ) -> list[Misread]:
        """Those that `serve` finds if it knows only what Electric shows of the tables."""
        shown = {one: as_electric_shows(self.schema_of(one)) for one in tables_read(table, where)}
        return Review(table, where, shown, accepted).risks

    def misreadings(self, table: Table, where: str) -> list[Misread]:
        """Those of the filter and its subqueries' tables, and not those of the table itself."""
        of_table = self.review(table, None).risks
        return [risk for risk in self.review(table, where).risks if risk not in of_table]

    def oddly_collated(self, table: Table, names: Collection[str]) -> list[str]:
        """Those of these columns whose collation can make a client's comparison fail."""
        found = [one for one in self.schema_of(table).columns.values() if one.name in names]
        are_mixed = len({one.collation for one in found} - {None}) > 1
        return [c.name for c in found if not c.equals_by_bytes or (c.collation and are_mixed)]
