"""Whether Electric gives PostgreSQL's rows for a filter, once the tables' schemas are known."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from postgast import pg_query_pb2 as pg

from authz.base.cache import cached, size_of
from authz.electric.corrections import Correction
from authz.electric.faults import PASSES, passes_at, sites
from authz.electric.filters import has_subquery, parse_filter, table_of, tables_in
from authz.electric.identifiers import Table
from authz.electric.misreadings import misreadings, misreadings_at
from authz.electric.operands import UNKNOWN_FORM, Misread, Operand
from authz.electric.polarity import WHOLE_FILTER, Polarity, tests_in
from authz.electric.schema import TableSchema
from authz.electric.shape import Grant
from authz.electric.sql import BadSql, Node, find_all, name_of

_NOT_RISKS = (sites.WrittenTest, *sites.CORRECTING)
RISK_CODES = (*(one.name for one in PASSES if one.site not in _NOT_RISKS), "unknown_form")
# These look at the form of a filter alone, so no type can clear them.
_SCHEMALESS = {
    *("outcome_as_value", "odd_number", "cast_length", "letter_case", "unknown_function"),
    *("like_pattern", "ilike_case", "like_not_prefix", "list_literal", "any_over_column"),
    *("two_subqueries", "subquery_as_value", "subquery_form", "nested_subqueries"),
    *("coalesce_beside_subquery", "unknown_form"),
}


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
        self._table, self._where, self._schemas = table, where or "true", schemas
        written = parse_filter(self._where)
        whole = self._rewritten(())
        found = list(misreadings(whole, table, lambda one: schemas[one].columns, accepted))
        in_subqueries = tables_in(written)
        for one in dict.fromkeys([table, *in_subqueries]):
            site = sites.TableSite(one, schemas[one], one in in_subqueries)
            found += misreadings_at(site, accepted)

        self._guard_subqueries(whole)
        self._denials, self._redos = tuple(whole.denials), tuple(whole.redos)
        self._correction: Correction | None = None
        try:
            if whole.condition != written:
                self._correction = Correction(whole.condition.SerializeToString())
        except BadSql:
            found.append(Misread(*UNKNOWN_FORM))
        self.risks = [risk for risk in dict.fromkeys(found) if risk.name not in accepted]
        # Whether `applied_to` gives back every grant as it is. Such a review need not be kept.
        self.changes_nothing = not (self._correction or self._denials or self._redos)

    def __sizeof__(self) -> int:
        return size_of(*vars(self).values())

    def applied_to(self, grant: Grant) -> Grant:
        """With the corrections that need types. Raises ValueError for a value that is denied."""
        correction, params = self._correction, grant.params
        for cause_in, args in self._denials:
            if cause := cause_in(params, *args):
                raise ValueError(cause)
        for is_unusual, args in self._redos:
            if is_unusual(params, *args):
                correction, params = _redone(self, params)
                break
        return grant._replace(corrected=correction.corrected_for(params)) if correction else grant

    def _rewritten(self, params: Sequence[str]) -> sites.FilterSite:
        condition = parse_filter(self._where)
        whole = sites.FilterSite(condition, has_subquery(condition), list(params))
        clauses = [(condition, self._schemas[self._table].columns)]
        clauses += [(one.select.where_clause, one.columns) for one in self._subqueries(condition)]
        for clause, columns in reversed(clauses):  # a rewrite may copy what is inside it
            for one in passes_at(sites.TypedRewrite):
                one.run(sites.TypedRewrite(clause, columns, whole))
        return whole

    def _guard_subqueries(self, whole: sites.FilterSite) -> None:
        for subquery in reversed(list(self._subqueries(whole.condition))):
            for one in passes_at(sites.TypedSelect):
                one.run(subquery)

    def _subqueries(
        self, condition: Node, polarity: Polarity = WHOLE_FILTER
    ) -> Iterator[sites.TypedSelect]:
        """Each before those that are inside it."""
        for test, its_polarity in tests_in(condition, polarity):
            select, inside = test.sub_link.subselect.select_stmt, its_polarity.in_subquery
            if table := table_of(select):
                yield sites.TypedSelect(select, inside, self._schemas[table].columns)
                yield from self._subqueries(select.where_clause, inside)


@cached
def _redone(review: Review, params: tuple[str, ...]) -> tuple[Correction, tuple[str, ...]]:
    """The correction for values that need one of their own, and the parameters that it takes."""
    whole = review._rewritten(params)
    review._guard_subqueries(whole)
    return Correction(whole.condition.SerializeToString()), tuple(whole.params)


def schemaless_risks(where: str, accepted: Collection[str] = ()) -> list[Misread]:
    """Those that a filter has whatever the types of its columns."""
    condition = parse_filter(where)
    names = (name_of(one.fields[-1:]) for one in find_all(condition, pg.ColumnRef))
    columns = {name: Operand("int4", name) for name in names}
    skipped = {*accepted, *(code for code in RISK_CODES if code not in _SCHEMALESS)}
    whole = sites.FilterSite(condition, has_subquery(condition), [])
    found = misreadings(whole, Table("public", ""), lambda _: columns, skipped)
    return [risk for risk in dict.fromkeys(found) if risk.name not in skipped]
