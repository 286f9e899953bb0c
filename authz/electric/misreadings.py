"""Where Electric would not give PostgreSQL's rows for a filter, even once it is corrected.

This reads a filter with its columns' types, and runs the risks of `faults` at each site. A filter
passes only in forms that are known to be read alike.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from postgast import pg_query_pb2 as pg

from authz.electric.faults import passes_at, sites
from authz.electric.filters import has_subquery, is_any_or_all, is_membership, table_of
from authz.electric.identifiers import Table
from authz.electric.literals import array_elements
from authz.electric.operands import OUTCOME, UNKNOWN_FORM, Misread, Operand, parts_of, type_of
from authz.electric.patterns import pattern_of
from authz.electric.polarity import WHOLE_FILTER, Polarity, tests_in
from authz.electric.sql import Node, kind_of, name_of, operands_of

ColumnsOf = Callable[[Table], Mapping[str, Operand]]

_OPERATORS = {"=", "<>", "&&", "@>", "<@", "<", ">", "<=", ">="}
_AS_OPERATOR = {pg.AEXPR_BETWEEN: "<=", pg.AEXPR_BETWEEN_SYM: "<=", pg.AEXPR_DISTINCT: "<>"}
_AS_OPERATOR |= {pg.AEXPR_NOT_BETWEEN: ">", pg.AEXPR_NOT_BETWEEN_SYM: ">"}
_COMPARES_ITS_PARTS = {"a_array_expr": "=", "coalesce_expr": "=", "min_max_expr": "<"}


class _Context(NamedTuple):
    whole: sites.FilterSite
    columns_of: ColumnsOf
    skipped: Collection[str]


def misreadings(
    whole: sites.FilterSite, table: Table, columns_of: ColumnsOf, skipped: Collection[str] = ()
) -> Iterator[Misread]:
    """`skipped` names passes. Those that run may add to the denials of `whole`."""
    context = _Context(whole, columns_of, skipped)
    return _ClauseReader(context, whole.condition, table, 0, WHOLE_FILTER).misreadings()


def misreadings_at(site: object, skipped: Collection[str] = ()) -> Iterator[Misread]:
    for one in passes_at(type(site)):
        try:
            if one.name not in skipped:
                one.run(site)
        except Misread as misread:
            yield replace(misread, name=one.name)


class _ClauseReader:
    """Reads a shape's filter, or a subquery's."""

    def __init__(
        self, context: _Context, condition: Node, table: Table, depth: int, polarity: Polarity
    ) -> None:
        self._context, self._columns = context, context.columns_of(table)
        self.clause = sites.TypedClause(
            condition, depth, polarity, self.read, has_subquery(condition)
        )

    def _check(self, site: object) -> None:
        for misread in misreadings_at(site, self._context.skipped):
            raise misread

    def _compare(
        self,
        operator: str,
        operands: Sequence[Operand],
        polarity: Polarity | None,
        is_lookup: bool = False,
    ) -> None:
        whole = self._context.whole
        self._check(sites.TypedComparison(operator, operands, polarity, whole, is_lookup))

    def misreadings(self) -> Iterator[Misread]:
        yield from misreadings_at(self.clause, self._context.skipped)
        for test, its_polarity in tests_in(self.clause.condition, self.clause.polarity):
            try:
                if kind_of(test) == "sub_link":
                    yield from self._subquery(test.sub_link, its_polarity)
                else:
                    self._test(test, its_polarity)
                self._check(sites.TypedTest(test, self.clause))
            except Misread as misread:
                yield misread

    def read(self, node: Node) -> Operand:
        parts = [self.read(part) for part in parts_of(node)]
        result = type_of(node, parts, self._columns)
        self._check(sites.TypedValue(node, parts, result))
        if parts and (operator := _COMPARES_ITS_PARTS.get(kind_of(node))):
            self._compare(operator, parts, None)
        if result is OUTCOME:
            self._test(node, None)
        return result

    def _test(self, test: Node, polarity: Polarity | None) -> None:
        """A polarity of None means that no outcome may be wrong."""
        kind, expression = kind_of(test), test.a_expr
        if polarity and (pattern := pattern_of(test)):
            text = self.read(expression.lexpr)
            self.read(expression.rexpr)
            self._check(sites.TypedLike(text, pattern, polarity))
        elif polarity and is_any_or_all(expression):
            self._any_or_all(expression, polarity)
        elif kind == "a_expr":
            operator = _AS_OPERATOR.get(expression.kind, name_of(expression.name))
            if operator not in _OPERATORS or expression.kind == pg.AEXPR_NULLIF:
                raise Misread(*UNKNOWN_FORM)
            operands = [self.read(one) for one in operands_of(expression)]
            self._compare(operator, operands, polarity)
        elif kind == "bool_expr":
            for part in test.bool_expr.args:
                self.read(part)
        else:
            self.read(getattr(test, kind).arg if kind in ("null_test", "boolean_test") else test)

    def _any_or_all(self, test: pg.A_Expr, polarity: Polarity) -> None:
        value, array, operator = self.read(test.lexpr), self.read(test.rexpr), name_of(test.name)
        if operator not in _OPERATORS or value.is_array:
            raise Misread(*UNKNOWN_FORM)
        self._check(sites.TypedList(test, value, array, polarity, self.clause))
        if not is_membership(test):  # `short_char` pads no other list
            value = value._replace(length=None)
        elements = array_elements(array.literal or "") or [array.literal]
        listed = [array._replace(is_array=False, literal=element) for element in elements]
        self._compare(operator, [value, *listed], polarity)

    def _subquery(self, link: pg.SubLink, polarity: Polarity) -> Iterator[Misread]:
        subquery = sites.SubquerySite(link, polarity, self.clause)
        self._check(subquery)
        select = link.subselect.select_stmt
        if not (table := table_of(select)):
            raise Misread(*UNKNOWN_FORM)
        where, depth = select.where_clause, self.clause.depth + 1
        inner = _ClauseReader(self._context, where, table, depth, polarity.in_subquery)
        tested = [self.read(node) for node in link.testexpr.row_expr.args or [link.testexpr]]
        selected = [inner.read(target.res_target.val) for target in select.target_list]
        for pair in zip(tested, selected, strict=False):
            self._compare("=", pair, polarity, is_lookup=True)
        if select.HasField("where_clause"):
            yield from inner.misreadings()
        self._check(sites.TypedLookup(subquery, tested, selected, inner.clause))
