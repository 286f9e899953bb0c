"""Arrays, and the lists under ANY and ALL."""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import TestSite, TypedList, WrittenTest
from authz.electric.filters import is_any_or_all, is_membership, list_number, placeholders_in
from authz.electric.literals import array_elements
from authz.electric.operands import TEXTS, UNTYPED, Misread, check_array_literal, check_array_type
from authz.electric.patterns import pattern_of
from authz.electric.polarity import guarded_columns
from authz.electric.printing import filled, only_if
from authz.electric.sql import Node, kind_of, uncast


def _is_in_a_column(test: pg.A_Expr) -> bool:
    return is_membership(test) and kind_of(uncast(test.rexpr)) == "column_ref"


def element_backslash(test: WrittenTest) -> None:
    r"""Electric reads each `\` in an array column as two, so it cannot look for one there."""
    expression, sought = test.node.a_expr, []
    if _is_in_a_column(expression):
        sought = [expression.lexpr]
    elif not (is_any_or_all(expression) or pattern_of(test.node)):
        sides = (expression.lexpr, expression.rexpr)
        sought = [element for side in sides for element in uncast(side).a_array_expr.elements]
    for number in (number for value in sought for number in placeholders_in(value)):
        test.whole.deny_if(_unfindable, number)


def _unfindable(params: Sequence[str], number: int) -> str | None:
    is_found = "\\" in params[number - 1]
    return f"Electric cannot look for the \\ of ${number} in an array" if is_found else None


def list_parameter(test: WrittenTest) -> None:
    """Electric finds anything in a nested list, and a null there is safe only under `= ANY`."""
    expression = test.node.a_expr
    if number := list_number(expression):
        is_plain_any = is_membership(expression) and expression.kind == pg.AEXPR_OP_ANY
        test.whole.deny_if(_not_flat, number, is_plain_any and test.polarity.outcome)


def _not_flat(params: Sequence[str], number: int, may_have_null: bool) -> str | None:
    text = params[number - 1]
    if text.count("{") > 1 or "null" in text.lower() or "\\" in text:  # else it need not be parsed
        elements = array_elements(text)
        if elements is None or (None in elements and not may_have_null):
            return f"${number} must be a flat list with no NULL"
    return None


def null_in_no_list(test: TestSite) -> None:
    """To PostgreSQL even a null differs from all of an empty list, and to Electric it does not."""
    expression, whole = test.node.a_expr, test.whole
    is_all = expression.kind == pg.AEXPR_OP_ALL
    if (number := list_number(expression)) and test.polarity.outcome == is_all:
        whole.redo_if(_is_empty, number)
        if whole.params and _is_empty(whole.params, number):
            test.node.CopyFrom(filled("true" if is_all else "false"))


def _is_empty(params: Sequence[str], number: int) -> bool:
    return params[number - 1] == "{}"


def list_backslashes(test: TestSite) -> None:
    r"""Electric reads each `\` in a list under `ANY` or `ALL` as two."""
    whole = test.whole
    if number := list_number(test.node.a_expr):
        whole.redo_if(_has_backslash, number)
        if whole.params and _has_backslash(whole.params, number):
            texts = array_elements(whole.params[number - 1]) or ()
            elements = [whole.add_parameter(text) for text in texts if text is not None]
            test.node.a_expr.rexpr.CopyFrom(Node(a_array_expr=pg.A_ArrayExpr(elements=elements)))


def _has_backslash(params: Sequence[str], number: int) -> bool:
    return "\\\\" in params[number - 1]


def array_membership(test: TestSite) -> None:
    """Electric says that a nested array holds anything, and that a null differs from all."""
    expression, outcome = test.node.a_expr, test.polarity.outcome
    if not (_is_in_a_column(expression) and test.polarity.lets_in):
        return
    operands = {"value": expression.lexpr, "elements": expression.rexpr}
    if expression.kind == pg.AEXPR_OP_ANY:
        guard = "(value <> ALL(elements)) IS FALSE" if outcome else "elements <@ elements"
        only_if(test.node, outcome, filled(guard, **operands))
    elif outcome:
        test.node.CopyFrom(filled("NOT value = ANY(elements) AND elements <@ elements", **operands))


def list_literal(test: TypedList) -> None:
    r"""Electric misreads a null, a `\` or another list in a list that is written out."""
    check_array_literal(test.array)


def any_over_column(test: TypedList) -> None:
    """Electric errs on nulls and nested arrays, which only `= ANY` and `<> ALL` can correct."""
    is_found = test.polarity.outcome and test.test.kind == pg.AEXPR_OP_ANY
    is_corrected = is_membership(test.test) and (test.polarity.lets_in or is_found)
    is_column = kind_of(test.test.rexpr) == "column_ref"
    if not (test.array.is_constant or (is_corrected and is_column)):
        raise Misread(
            "has ANY or ALL over a column in a form that Electric gets wrong for nulls and nested"
            " arrays",
            "use && or @>",
        )


def text_in_array(test: TypedList) -> None:
    r"""Electric reads each `\` in an array column as two, and only a parameter's can be denied."""
    form = kind_of(test.test.lexpr.type_cast.arg) or kind_of(test.test.lexpr)
    may_have_one = form not in ("a_const", "param_ref") or "\\" in (test.value.literal or "")
    if not test.array.is_constant and test.value.type in {*TEXTS, UNTYPED} and may_have_one:
        raise Misread(
            "looks in an array for text that may hold a \\, which Electric reads as two",
            "look for a parameter, or use integers or UUIDs",
        )


def null_over_empty_list(test: TypedList) -> None:
    """Over an empty list PostgreSQL has an answer even for a null, and Electric has none."""
    name, is_column = test.value.name, kind_of(test.test.lexpr) == "column_ref"
    is_sought = test.polarity.outcome == (test.test.kind == pg.AEXPR_OP_ALL)
    listed = uncast(test.test.rexpr)
    is_written_empty = array_elements(listed.a_const.sval.sval) == []
    may_be_empty = is_written_empty or not test.array.is_constant  # a parameter is corrected
    is_guarded = is_column and name in guarded_columns(test.clause.condition, test.test)
    if test.value.is_nullable and is_sought and may_be_empty and not is_guarded:
        remedy = f"add AND {name} IS NOT NULL" if is_column else "wrap that in COALESCE"
        raise Misread(
            f"has ANY or ALL, which Electric gets wrong if {name} is null and the list is empty",
            remedy,
        )


def array_column_type(test: TypedList) -> None:
    """Electric does not search an array of fractions or times as PostgreSQL does."""
    if not test.array.is_constant:
        check_array_type(test.array)
        check_array_type(test.value)
