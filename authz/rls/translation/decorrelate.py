"""Taking out of an EXISTS the one test that ties it to the row, to leave a list."""

from collections.abc import Iterator

from postgast import pg_query_pb2 as pg

from authz.electric.filters import terms_of
from authz.electric.printing import filled
from authz.electric.sql import Node, kind_of, name_of

_EXISTS_CLAUSES = {"target_list", "from_clause", "where_clause", "with_clause"}
_EXISTS_CLAUSES |= {"limit_count", "limit_option", "op"}


def ways_to_untie(select: Node) -> Iterator[tuple[Node, Node, Node]]:
    """For each `a = b`: `b`, and the subquery without that test, selecting `a` and then `b`."""
    given = select.select_stmt
    targets = {kind_of(target.res_target.val) for target in given.target_list}
    is_limited = kind_of(given.limit_count) and given.limit_count.a_const.ival.ival <= 0
    clauses = {field.name for field, _ in given.ListFields()}
    if is_limited or clauses - _EXISTS_CLAUSES or targets - {"a_const", "column_ref"}:
        return
    for index, (term, is_in_join) in enumerate(_terms(given)):
        sides = term.a_expr.lexpr, term.a_expr.rexpr
        if term.a_expr.kind != pg.AEXPR_OP or name_of(term.a_expr.name) != "=":
            continue
        for inner, outer in (sides, sides[::-1]):
            name = outer.type_cast.arg if kind_of(outer) == "type_cast" else outer
            # Outside its ON, a bare name could come to mean another table's column.
            may_move = not is_in_join or len(inner.column_ref.fields) > 1
            if kind_of(name) in ("column_ref", "param_ref") and may_move:
                probe = pg.SubLink(
                    sub_link_type=pg.EXISTS_SUBLINK, subselect=_selecting(name, select, index)
                )
                yield outer, _selecting(inner, select, index), Node(sub_link=probe)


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


def _selecting(value: Node, select: Node, without_term: int) -> Node:
    copy = Node()
    copy.CopyFrom(select)
    changed = copy.select_stmt
    _terms(changed)[without_term][0].CopyFrom(filled("true"))
    del changed.target_list[:]
    changed.target_list.add().res_target.val.CopyFrom(value)
    changed.ClearField("limit_count")
    changed.limit_option = pg.LIMIT_OPTION_DEFAULT
    return copy
