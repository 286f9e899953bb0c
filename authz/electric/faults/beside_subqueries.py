"""The rest of a filter that has a subquery.

Electric then takes the filter apart at each AND, OR and NOT, and prints the parts by itself.
"""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import (
    ClauseSite,
    FilterSite,
    TestSite,
    TypedList,
    TypedRewrite,
    TypedTest,
)
from authz.electric.filters import has_subquery, is_any_or_all
from authz.electric.operands import MOMENTS, Misread
from authz.electric.printing import filled, is_a_test, joined_by
from authz.electric.sql import Node, column_name, find_all, kind_of, name_of, operands_of, uncast

_NEVER_NULL = ("null_test", "boolean_test")
_NEGATIONS = {pg.AEXPR_NOT_BETWEEN, pg.AEXPR_NOT_BETWEEN_SYM}
_PLAIN = (pg.AEXPR_OP, pg.AEXPR_IN)
_IS_EMPTY = "NOT items && items AND items <@ items"  # no null is inside itself
_INDEXED = ("=", "@>", "<@")


def empty_array(clause: TypedRewrite) -> None:
    """Beside a subquery, Electric answers 500 for `= '{}'`, which `empty_list` mends as `<@`."""
    nodes = find_all(clause.condition, pg.Node, skip="subselect")
    for node in reversed(nodes) if has_subquery(clause.condition) else ():
        test, sign = node.a_expr, name_of(node.a_expr.name)
        column = clause.columns.get(column_name(test.lexpr))
        is_equality = test.kind == pg.AEXPR_OP and sign in ("=", "<>")
        if is_equality and column and column.is_array and _is_empty(test.rexpr, []):
            form = "items <@ '{}'" if sign == "=" else "NOT items <@ '{}'"
            node.CopyFrom(filled(form, items=test.lexpr))


def empty_list(test: TestSite) -> None:
    """Beside a subquery, Electric answers 500 for an empty list."""
    if not test.whole.has_subquery:
        return
    test.whole.redo_if(_has_empty_list)
    expression, params = test.node.a_expr, test.whole.params
    if not is_any_or_all(expression):
        _without_empty_array(test)
    elif _is_empty(expression.rexpr, params):
        test.node.CopyFrom(filled("false" if expression.kind == pg.AEXPR_OP_ANY else "true"))


def _has_empty_list(params: Sequence[str]) -> bool:
    return "{}" in params


def _is_empty(array: Node, params: list[str]) -> bool:
    number = uncast(array).param_ref.number
    return uncast(array).a_const.sval.sval == "{}" or params[number - 1 : number] == ["{}"]


def _without_empty_array(test: TestSite) -> None:
    """An empty list overlaps no array and is inside each, but beside null the test is null."""
    expression, outcome = test.node.a_expr, test.polarity.outcome
    sign, left, right = name_of(expression.name), expression.lexpr, expression.rexpr
    for given, column, sign_inside in ((right, left, "@>"), (left, right, "<@")):
        if _is_empty(given, test.whole.params) and kind_of(column) == "column_ref":
            if sign == "&&":
                test.node.CopyFrom(filled("false" if outcome else "items IS NULL", items=column))
            elif sign == sign_inside:  # the operator stays, so that Electric still refuses JSON
                plain = "items IS NOT NULL" if outcome else "true"
                test.node.CopyFrom(filled(f"{plain} OR items @> items", items=column))
            elif sign in ("<@", "@>"):
                test.node.CopyFrom(filled(_IS_EMPTY, items=column))
            return


def dropped_enum_cast(clause: ClauseSite) -> None:
    """Beside a subquery, Electric drops an enum's `::text`, which only `=` and `<>` survive."""
    if not has_subquery(clause.condition):
        return
    for test in find_all(clause.condition, pg.A_Expr, skip="subselect"):
        others = [one for one in operands_of(test) if kind_of(one) not in ("a_const", "param_ref")]
        is_equality = test.kind in _PLAIN and name_of(test.name) in ("=", "<>")
        if name_of(test.name) == "||" or (is_equality and len(others) == 1):
            continue
        for operand in filter(_is_a_column_as_text, others):
            operand.CopyFrom(filled("as_text || ''", as_text=operand))


def _is_a_column_as_text(operand: Node) -> bool:
    cast = operand.type_cast
    is_text = name_of(cast.type_name.names) == "text" and not cast.type_name.array_bounds
    return is_text and kind_of(cast.arg) == "column_ref"


def null_branch(clause: ClauseSite) -> None:
    """Beside a subquery, Electric takes `NOT null` to be true, and misses a null branch's rows."""
    # When a subquery gains a value, Electric looks for the rows that are `NOT (let in already)`,
    # which is null if another branch is. So each part that may be null is made true or false.
    condition = clause.condition
    links = find_all(condition, pg.SubLink, skip="subselect")

    def visit(part: Node, outcome: bool, is_a_branch: bool) -> None:
        kind, operator = kind_of(part), part.bool_expr.boolop
        if kind == "bool_expr" and has_subquery(part):
            branches = operator == (pg.OR_EXPR if outcome else pg.AND_EXPR)
            for term in part.bool_expr.args:
                visit(term, outcome != (operator == pg.NOT_EXPR), is_a_branch or branches)
        elif kind == "sub_link":
            if outcome and is_a_branch and len(links) > 1:
                _false_for_null(part)
        elif kind in _NEVER_NULL:
            return
        elif not outcome:
            part.CopyFrom(filled("test IS NOT FALSE", test=part))
        elif is_a_branch:
            _true_or_false(part)
        elif _may_be_negated(part):
            part.CopyFrom(filled("test IS TRUE", test=part))

    if links:
        visit(condition, outcome=True, is_a_branch=False)


def _true_or_false(part: Node) -> None:
    test = part.a_expr
    is_in_a_column = test.kind == pg.AEXPR_OP_ANY and kind_of(test.rexpr) == "column_ref"
    if part.bool_expr.boolop in (pg.AND_EXPR, pg.OR_EXPR):
        for term in part.bool_expr.args:
            _true_or_false(term)
    elif name_of(test.name) in _INDEXED and (test.kind == pg.AEXPR_OP or is_in_a_column):
        part.CopyFrom(filled("test AND test IS TRUE", test=part))  # only a bare one is indexed
    elif kind_of(part) not in _NEVER_NULL and not part.a_const.HasField("boolval"):
        part.CopyFrom(filled("test IS TRUE", test=part))


def _false_for_null(lookup: Node) -> None:
    tested = lookup.sub_link.testexpr
    columns = [one for one in tested.row_expr.args or [tested] if kind_of(one) == "column_ref"]
    guards = [filled("tested IS NOT NULL", tested=column) for column in columns]
    lookup.CopyFrom(joined_by(pg.AND_EXPR, [*guards, lookup]))


def _may_be_negated(part: Node) -> bool:
    """Whether Electric may find a NOT at its top, as it does in NOT IN and through a cast."""
    kind, test = kind_of(part), part.a_expr
    if kind == "bool_expr":
        terms = part.bool_expr.args
        return part.bool_expr.boolop == pg.NOT_EXPR or any(map(_may_be_negated, terms))
    if kind == "a_expr":
        return test.kind in _NEGATIONS or (test.kind == pg.AEXPR_IN and name_of(test.name) == "<>")
    return kind not in ("column_ref", "a_const", "param_ref", *_NEVER_NULL)


def lost_left_brackets(whole: FilterSite) -> None:
    """Beside a subquery, Electric prints `(a = 1) = b` as `a = 1 = b`, even through a cast."""
    tests = find_all(whole.condition, pg.A_Expr) if whole.has_subquery else []
    for test in reversed(tests):
        left = test.lexpr
        while name_of(left.type_cast.type_name.names) == "bool":
            left = left.type_cast.arg
        if kind_of(left) == "a_expr" and is_a_test(left):
            left.CopyFrom(filled("test::int4::bool", test=left))


def coalesce_beside_subquery(test: TypedTest) -> None:
    """Beside a subquery, Electric answers 500 for `COALESCE`, `GREATEST` or `LEAST`."""
    picks = find_all(test.node, pg.CoalesceExpr, pg.MinMaxExpr, skip="subselect")
    if picks and test.clause.has_subquery:
        raise Misread(
            "has COALESCE, GREATEST or LEAST beside a subquery, where Electric answers 500",
            "test for null with IS NULL, or keep the result in a column",
        )


def times_beside_subquery(test: TypedList) -> None:
    """Beside a subquery, Electric answers 500 for a list of dates or times."""
    is_of_times = test.array.is_constant and test.value.type in {*MOMENTS, "time"}
    if is_of_times and test.clause.has_subquery:
        raise Misread(
            "has a list of dates or times beside a subquery, where Electric answers 500",
            "write them out with IN, or compare a date as column::text",
        )
