"""The index in which Electric keeps every shape's comparisons."""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import ClauseSite
from authz.electric.filters import has_subquery, is_any_or_all, terms_of
from authz.electric.printing import filled, joined_by
from authz.electric.sql import Node, find_all, kind_of, name_of

_MAX_INDEXED = 100  # Electric's work grows with the cube of this
_SHORT_LIST = 50
_CONTAINS = ("@>", "<@")


def many_comparisons(clause: ClauseSite) -> None:
    """Electric takes so long to index over 100 comparisons that every shape waits."""
    if clause.condition is clause.whole.condition:
        tests = (test.node.a_expr for test in clause.whole.written_tests)
        tests = (one for one in tests if name_of(one.name) in _CONTAINS and not is_any_or_all(one))
        if numbers := [use.number for one in tests for use in find_all(one, pg.ParamRef)]:
            clause.whole.redo_if(_are_long, *numbers)
    # It indexes nothing under IS TRUE. The first terms, a rule's own, stay outside that.
    room, indexed, others = _MAX_INDEXED, [], []
    for term in terms_of(clause.condition):
        size = _comparisons(term, clause.whole.params)
        if size <= room or has_subquery(term):
            room -= size
            indexed.append(term)
        else:
            others.append(term)
    if others:
        sealed = filled("test IS TRUE", test=joined_by(pg.AND_EXPR, others))
        clause.condition.CopyFrom(joined_by(pg.AND_EXPR, [*indexed, sealed]))


def _are_long(params: Sequence[str], *numbers: int) -> bool:
    return sum(params[number - 1].count(",") for number in numbers) > _SHORT_LIST


def _comparisons(condition: Node, params: Sequence[str]) -> int:
    if kind_of(condition) == "bool_expr":
        return sum(_comparisons(part, params) for part in condition.bool_expr.args)
    if kind_of(condition) == "type_cast":  # which Electric looks through
        return _comparisons(condition.type_cast.arg, params)
    if name_of(condition.a_expr.name) in _CONTAINS:  # one for each element
        texts = [part.sval.sval for part in find_all(condition, pg.A_Const)]
        uses = (part.number for part in find_all(condition, pg.ParamRef))
        texts += [params[number - 1] if params else "" for number in uses]
        return sum(text.count(",") + 1 for text in texts)
    return len(condition.a_expr.rexpr.list.items) or 1
