"""Corrections that need the columns' types. Each gives a form that the other passes then read."""

from collections.abc import Iterator, Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import FilterSite, TypedRewrite
from authz.electric.filters import is_any_or_all, is_membership
from authz.electric.literals import array_elements, array_literal
from authz.electric.operands import INEXACT_KEYS, TEXTS, Operand
from authz.electric.polarity import WHOLE_FILTER, tests_in
from authz.electric.printing import filled, joined_by
from authz.electric.sql import Node, column_name, find_all, kind_of, name_of, operands_of, uncast

_EQUALITIES = (pg.AEXPR_OP, pg.AEXPR_IN, pg.AEXPR_DISTINCT, pg.AEXPR_NOT_DISTINCT)
_BUILT_IN = {*TEXTS, *INEXACT_KEYS, "bool", "int2", "int4", "int8", "uuid", "date", "interval"}


def _nodes(root: Node) -> list[Node]:
    """Parents first, and none of a subquery's."""
    return find_all(root, pg.Node, skip="subselect")


def _column(node: Node, clause: TypedRewrite) -> Operand | None:
    column = clause.columns.get(column_name(node))
    return column if column and not (column.is_array or column.is_domain) else None


def _is_equality(test: pg.A_Expr) -> bool:
    return is_membership(test) or (test.kind in _EQUALITIES and name_of(test.name) in ("=", "<>"))


def bare_enum(clause: TypedRewrite) -> None:
    """Electric reads an enum only as `column::text`."""
    for test, _ in tests_in(clause.condition, WHOLE_FILTER):
        enums = list(_unordered_enums(test, clause))
        for node in enums:
            node.CopyFrom(filled("label::text", label=node))
        # A label that is cast to the enum must become text too.
        for cast in find_all(test, pg.TypeCast, skip="subselect") if enums else ():
            is_label = kind_of(cast.arg) in ("a_const", "param_ref", "a_array_expr")
            if is_label and name_of(cast.type_name.names) not in _BUILT_IN:
                del cast.type_name.names[:]
                cast.type_name.names.add().string.sval = "text"


def _unordered_enums(test: Node, clause: TypedRewrite) -> Iterator[Node]:
    """The enum columns that are only tested for null or for equality. Text has another order."""
    for node in _nodes(test):
        operands = operands_of(node.a_expr) if _is_equality(node.a_expr) else [node.null_test.arg]
        for operand in operands:
            for value in operand.coalesce_expr.args or [operand]:
                if (column := _column(value, clause)) and column.type == "enum":
                    yield value


def short_char(clause: TypedRewrite) -> None:
    """Electric counts the padding of a `char(n)`, so a shorter value is padded too."""
    for node in _nodes(clause.condition):
        _put_columns_first(node, clause)
    for node in reversed(_nodes(clause.condition)):
        test = node.a_expr
        if not _is_equality(test):
            continue
        operands = operands_of(test)
        columns = (_column(operand, clause) for operand in operands)
        if not (length := next((one.length for one in columns if one and one.length), None)):
            continue
        for operand in operands:
            if operand.a_const.HasField("sval"):
                text = operand.a_const.sval
                text.sval = _padded(text.sval, length, is_any_or_all(test))
            elif number := operand.param_ref.number:
                clause.whole.redo_if(_is_short, number, length, is_any_or_all(test))
        if clause.whole.params:
            _pad_parameters(node, length, clause.whole)


def _put_columns_first(node: Node, clause: TypedRewrite) -> None:
    """Writes `$1 IN (a, b)` out, so that the parameter can be padded for each column."""
    test = node.a_expr
    if test.kind == pg.AEXPR_IN and kind_of(test.lexpr) == "param_ref":
        items, operator = test.rexpr.list.items, name_of(test.name)
        if any((column := _column(item, clause)) and column.length for item in items):
            tests = [filled(f"item {operator} sought", item=i, sought=test.lexpr) for i in items]
            node.CopyFrom(joined_by(pg.OR_EXPR if operator == "=" else pg.AND_EXPR, tests))


def _padded(text: str, length: int, is_list: bool) -> str:
    if not is_list:
        return text.rstrip(" ").ljust(length)
    elements = array_elements(text)
    if elements is None or None in elements:  # which `list_literal` reports
        return text
    return array_literal([_padded(element or "", length, False) for element in elements])


def _values(text: str, is_list: bool) -> list[str]:
    return [one for one in array_elements(text) or () if one is not None] if is_list else [text]


def _spellings(text: str, length: int, is_list: bool) -> list[str]:
    """A parameter is text, so PostgreSQL needs it without the padding, and Electric with it."""
    values = _values(text, is_list)
    return [form for one in values for form in (one.rstrip(" "), _padded(one, length, False))]


def _is_short(params: Sequence[str], number: int, length: int, is_list: bool) -> bool:
    values = _values(params[number - 1], is_list)
    return any(len(value) < length or value.endswith(" ") for value in values)


def _pad_parameters(node: Node, length: int, whole: FilterSite) -> None:
    test, params = node.a_expr, whole.params
    if is_any_or_all(test):
        if number := test.rexpr.param_ref.number:
            spellings = _spellings(params[number - 1], length, True)
            test.rexpr.CopyFrom(whole.add_parameter(array_literal(spellings)))
        return
    column, *values = operands_of(test)
    if kind_of(column) == "param_ref":
        column, values = values[0], [column]
    items = []
    for value in values:
        number = value.param_ref.number
        spellings = _spellings(params[number - 1], length, False) if number else []
        items += [whole.add_parameter(text) for text in spellings] or [value]
    if len(items) > len(values):
        listed = filled("padded IN (NULL)", padded=column)
        listed.a_expr.rexpr.list.CopyFrom(pg.List(items=items))
        forms = {pg.AEXPR_DISTINCT: "listed IS NOT TRUE", pg.AEXPR_NOT_DISTINCT: "listed IS TRUE"}
        plain = "listed" if name_of(test.name) == "=" else "NOT listed"
        node.CopyFrom(filled(forms.get(test.kind, plain), listed=listed))


def inexact_key(clause: TypedRewrite) -> None:
    """Electric's index for `=` takes 1 and 1.0 to differ, as it does two spellings of a time."""
    for node in reversed(_nodes(clause.condition)):
        test = node.a_expr
        if test.kind not in (pg.AEXPR_OP, pg.AEXPR_IN) or name_of(test.name) != "=":
            continue
        left, *others = operands = operands_of(test)
        # The range repeats an operand, so with a test inside it the size would double each time.
        if any(_is_inexact(one, clause) for one in operands) and not any(
            map(_has_equals, operands)
        ):
            ranges = [filled("one BETWEEN other AND other", one=left, other=o) for o in others]
            node.CopyFrom(joined_by(pg.OR_EXPR, ranges))


def _has_equals(operand: Node) -> bool:
    tests = find_all(operand, pg.A_Expr)
    return any(name_of(test.name) in ("=", "BETWEEN") for test in tests)


def _is_inexact(operand: Node, clause: TypedRewrite) -> bool:
    if column := _column(uncast(operand), clause):
        return column.type in INEXACT_KEYS and kind_of(operand) == "column_ref"
    is_constant = not find_all(operand, pg.ColumnRef)
    has_fraction = any(one.HasField("fval") for one in find_all(operand, pg.A_Const))
    casts = (name_of(one.names) for one in find_all(operand, pg.TypeName) if not one.array_bounds)
    return is_constant and (has_fraction or not INEXACT_KEYS.isdisjoint(casts))
