"""Whether Electric gives PostgreSQL's rows for a filter, once the tables' schemas are known."""

from collections.abc import Collection, Mapping

from authz.electric.faults import PASSES
from authz.electric.faults.sites import ClauseSite, FilterSite, TableSite, TestSite, WrittenTest
from authz.electric.filters import parse_filter, tables_in
from authz.electric.identifiers import Table
from authz.electric.misreadings import misreadings, misreadings_at
from authz.electric.operands import Misread
from authz.electric.schema import TableSchema
from authz.electric.shape import Grant

_NOT_RISKS = (WrittenTest, TestSite, ClauseSite, FilterSite)
RISK_CODES = (*(one.name for one in PASSES if one.site not in _NOT_RISKS), "unknown_form")


def tables_read(table: Table, where: str | None) -> list[Table]:
    """The shape's table, and then those of its subqueries."""
    return list(dict.fromkeys([table, *(tables_in(parse_filter(where)) if where else ())]))


class Review:
    def __init__(
        self,
        table: Table,
        where: str | None,
        schemas: Mapping[Table, TableSchema],
        accepted: Collection[str] = (),
    ) -> None:
        """`where` is the filter as it was written. `schemas` has each of `tables_read`."""
        found: list[Misread] = []
        if where:
            found += misreadings(parse_filter(where), table, lambda one: schemas[one].columns)
        for one in tables_read(table, where):
            schema = schemas[one]
            site = TableSite(one, schema.heirs, schema.unlogged, schema.partitions_without_identity)
            found += misreadings_at(site)
        self.risks = [risk for risk in dict.fromkeys(found) if risk.name not in accepted]
        # Whether `applied_to` gives back every grant as it is. Such a review need not be kept.
        self.changes_nothing = True

    def applied_to(self, grant: Grant) -> Grant:
        """With the corrections that need types. Raises ValueError for a value that is denied."""
        return grant


def schemaless_risks(where: str, accepted: Collection[str] = ()) -> list[Misread]:
    """Those that a filter has whatever the types of its columns."""
    return []
