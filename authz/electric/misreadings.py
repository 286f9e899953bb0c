"""Where Electric could let in a row that PostgreSQL keeps out, even after `corrections`.

This reads a filter with its columns' types, and runs the risks of `faults` at each site. A filter
passes only in forms that are known to be read alike, or to err by giving less.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from postgast import pg_query_pb2 as pg

from authz.electric.faults import passes_at, sites
from authz.electric.filters import is_any_or_all, tables_in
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


def misreadings(condition: Node, table: Table, columns_of: ColumnsOf) -> Iterator[Misread]:
    return _ClauseReader(condition, table, columns_of, depth=0).misreadings(WHOLE_FILTER)


def misreadings_at(site: object) -> Iterator[Misread]:
    for one in passes_at(type(site)):
        try:
            one.run(site)
        except Misread as misread:
            yield replace(misread, name=one.name)


def _check(site: object) -> None:
    for misread in misreadings_at(site):
        raise misread


class _ClauseReader:
    """Reads a shape's filter, or a subquery's."""

    def __init__(self, condition: Node, table: Table, columns_of: ColumnsOf, depth: int) -> None:
        self._columns_of, self._columns = columns_of, columns_of(table)
        self.clause = sites.TypedClause(condition, depth, self.read)

    def misreadings(self, polarity: Polarity) -> Iterator[Misread]:
        yield from misreadings_at(self.clause)
        for test, its_polarity in tests_in(self.clause.condition, polarity):
            try:
                if kind_of(test) == "sub_link":
                    yield from self._subquery(test.sub_link, its_polarity)
                else:
                    self._test(test, its_polarity)
                _check(sites.TypedTest(test, self.clause))
            except Misread as misread:
                yield misread

    def read(self, node: Node) -> Operand:
        parts = [self.read(part) for part in parts_of(node)]
        result = type_of(node, parts, self._columns)
        _check(sites.TypedValue(node, parts, result))
        if parts and (operator := _COMPARES_ITS_PARTS.get(kind_of(node))):
            _check(sites.TypedComparison(operator, parts, None))
        if result is OUTCOME:
            self._test(node, None)
        return result

    def _test(self, test: Node, polarity: Polarity | None) -> None:
        """A polarity of None means that no outcome may be wrong."""
        kind, expression = kind_of(test), test.a_expr
        if polarity and (pattern := pattern_of(test)):
            text = self.read(expression.lexpr)
            self.read(expression.rexpr)
            _check(sites.TypedLike(text, pattern, polarity))
        elif polarity and is_any_or_all(expression):
            self._any_or_all(expression, polarity)
        elif kind == "a_expr":
            operator = _AS_OPERATOR.get(expression.kind, name_of(expression.name))
            if operator not in _OPERATORS or expression.kind == pg.AEXPR_NULLIF:
                raise Misread(*UNKNOWN_FORM)
            operands = [self.read(one) for one in operands_of(expression)]
            _check(sites.TypedComparison(operator, operands, polarity))
        elif kind == "bool_expr":
            for part in test.bool_expr.args:
                self.read(part)
        else:
            self.read(getattr(test, kind).arg if kind in ("null_test", "boolean_test") else test)

    def _any_or_all(self, test: pg.A_Expr, polarity: Polarity) -> None:
        value, array, operator = self.read(test.lexpr), self.read(test.rexpr), name_of(test.name)
        if operator not in _OPERATORS or value.is_array:
            raise Misread(*UNKNOWN_FORM)
        _check(sites.TypedList(test, value, array, polarity, self.clause))
        elements = array_elements(array.literal or "") or [array.literal]
        listed = [array._replace(is_array=False, literal=element) for element in elements]
        _check(sites.TypedComparison(operator, [value, *listed], polarity))

    def _subquery(self, link: pg.SubLink, polarity: Polarity) -> Iterator[Misread]:
        subquery = sites.SubquerySite(link, polarity, self.clause)
        _check(subquery)
        select = link.subselect.select_stmt
        table = tables_in(select.from_clause[0])[0]
        inner = _ClauseReader(select.where_clause, table, self._columns_of, self.clause.depth + 1)
        tested = [self.read(node) for node in link.testexpr.row_expr.args or [link.testexpr]]
        selected = [inner.read(target.res_target.val) for target in select.target_list]
        for pair in zip(tested, selected, strict=False):
            _check(sites.TypedComparison("=", pair, polarity, is_lookup=True))
        if select.HasField("where_clause"):
            # PostgreSQL finds its first rows. One that Electric would not find never leaves.
            yield from inner.misreadings(WHOLE_FILTER)
            yield from inner.misreadings(WHOLE_FILTER._replace(lets_in=False))
        _check(sites.TypedLookup(subquery, tested, selected, inner.clause))
