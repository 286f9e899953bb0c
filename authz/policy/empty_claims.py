"""Callers with no address or organisation must not share every row that has none."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from postgast import pg_query_pb2 as pg

from authz.electric.patterns import pieces_of
from authz.electric.polarity import WHOLE_FILTER, tests_in
from authz.electric.sql import Node, name_of, operands_of, walk

# Electric has no null parameter, so this stands for one.
NO_VALUE = "(empty claim)"
_LIKES = ("~~", "~~*")
_PLAIN = (pg.AEXPR_OP, pg.AEXPR_OP_ANY, pg.AEXPR_IN, pg.AEXPR_LIKE, pg.AEXPR_ILIKE)


def without_empty(value: Any, suffix: str) -> Any:
    """`suffix` is what its expression adds last, as in `claims.folder + "%"`."""
    if isinstance(value, list):
        return [NO_VALUE if one == "" else one for one in value]
    return NO_VALUE if value in ("", suffix) else value


def matching_parameters(condition: Node) -> set[int]:
    """Each `$n` that only lets in the rows that match it. Changing another could add rows."""
    uses = Counter(part.number for part in walk(condition) if isinstance(part, pg.ParamRef))
    matches = Counter(_matched(condition))
    return {number for number in matches if matches[number] == uses[number]}


def _matched(condition: Node) -> Iterator[int]:
    for test, polarity in tests_in(condition, WHOLE_FILTER):
        if polarity != WHOLE_FILTER:
            continue
        if test.sub_link.sub_link_type == pg.ANY_SUBLINK:
            yield from _matched(test.sub_link.subselect.select_stmt.where_clause)
        elif any(isinstance(part, pg.ColumnRef) for part in walk(test)):
            for operand in _looked_for(test.a_expr):
                # One under COALESCE or in a test is no piece, as it may not reach the comparison.
                yield from (p for p in pieces_of(operand, loosely=True) if isinstance(p, int))


def _looked_for(test: pg.A_Expr) -> list[Node]:
    sign = name_of(test.name) if test.kind in _PLAIN else ""
    if sign in _LIKES:
        return [test.rexpr]
    return operands_of(test) if sign in ("=", "&&") else []
