"""Taking out of an EXISTS the one test that ties it to the row, to leave a list."""

import copy
from collections.abc import Iterator

from postgast import pg_query_pb2 as pg

from authz.electric.filters import terms_of
from authz.electric.printing import filled
from authz.electric.sql import Node, kind_of, name_of
from authz.rls.database.function_bodies import as_subquery, clauses_of

_EXISTS_CLAUSES = {"target_list", "from_clause", "where_clause", "with_clause", "limit_count"}


def decorrelations(select: pg.SelectStmt) -> Iterator[tuple[Node, pg.SelectStmt, Node]]:
    """For each `a = b`: `b`, and the subquery without that test, selecting `a` and then `b`."""
    targets = {kind_of(target.res_target.val) for target in select.target_list}
    is_limited = kind_of(select.limit_count) and select.limit_count.a_const.ival.ival <= 0
    if is_limited or clauses_of(select) - _EXISTS_CLAUSES or targets - {"a_const", "column_ref"}:
        return
    for index, (term, is_in_join) in enumerate(_terms(select)):
        sides = term.a_expr.lexpr, term.a_expr.rexpr
        if term.a_expr.kind != pg.AEXPR_OP or name_of(term.a_expr.name) != "=":
            continue
        for inner, outer in (sides, sides[::-1]):
            name = outer.type_cast.arg if kind_of(outer) == "type_cast" else outer
            # Outside its ON, a bare name could come to mean another table's column.
            may_move = not is_in_join or len(inner.column_ref.fields) > 1
            if kind_of(name) in ("column_ref", "param_ref") and may_move:
                probe = as_subquery(_selecting(name, select, index), pg.EXISTS_SUBLINK)
                yield outer, _selecting(inner, select, index), probe


def _terms(select: pg.SelectStmt) -> list[tuple[Node, bool]]:
    """What must hold of each row, and whether it stands in an inner join's ON."""
    terms = [(term, False) for term in terms_of(select.where_clause)]
    pending = list(select.from_clause)
    while pending:
        join = pending.pop().join_expr
        if join.jointype == pg.JOIN_INNER and not join.HasField("alias"):
            terms += [(term, True) for term in terms_of(join.quals)]
            pending += [join.larg, join.rarg]
    return terms


def _selecting(value: Node, select: pg.SelectStmt, without_term: int) -> pg.SelectStmt:
    changed = copy.deepcopy(select)
    _terms(changed)[without_term][0].CopyFrom(filled("true"))
    del changed.target_list[:]
    changed.target_list.add().res_target.val.CopyFrom(value)
    changed.ClearField("limit_count")
    changed.limit_option = pg.LIMIT_OPTION_DEFAULT
    return changed
