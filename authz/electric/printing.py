"""Building SQL as trees, and printing it. Electric prints each filter with the same library,
though perhaps an older version of it.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cache

import postgast
from google.protobuf.message import DecodeError
from postgast import pg_query_pb2 as pg

from authz.electric.sql import (
    POSITIONS,
    BadSql,
    Node,
    find_all,
    kind_of,
    name_of,
    operands_of,
    parse_condition,
)

_VERSION = postgast.parse("").version
_ARITHMETIC = {"+", "-", "*", "/", "%", "^", "|/", "@", "&", "|", "#", "~", "||"}
_template = cache(parse_condition)


def filled(template: str, **parts: Node) -> Node:
    """The template, with a copy of each part where its name stands as a column."""
    condition = deepcopy(_template(template))
    for node in [node for node in find_all(condition, pg.Node) if kind_of(node) == "column_ref"]:
        node.CopyFrom(parts[name_of(node.column_ref.fields)])
    return condition


def text_constant(text: str) -> Node:
    return Node(a_const=pg.A_Const(sval=pg.String(sval=text)))


def joined_by(operator: int, conditions: Sequence[Node]) -> Node:
    if len(conditions) == 1:
        return deepcopy(conditions[0])
    return Node(bool_expr=pg.BoolExpr(boolop=operator, args=conditions))


def only_if(test: Node, outcome: bool, guard: Node) -> None:
    """Lets the test have this outcome only where the guard is true."""
    if outcome:
        test.CopyFrom(joined_by(pg.AND_EXPR, [test, guard]))
    else:
        test.CopyFrom(joined_by(pg.OR_EXPR, [test, filled("NOT guard", guard=guard)]))


def condition_text(condition: Node) -> str:
    """Raises BadSql if the printer would change the meaning."""
    try:
        statement = pg.RawStmt(stmt=Node(select_stmt=pg.SelectStmt(where_clause=condition)))
        printed = postgast.deparse(pg.ParseResult(version=_VERSION, stmts=[statement]))
    except (postgast.PgQueryError, DecodeError):
        raise BadSql("is nested too deeply") from None
    text: str = printed.removeprefix("SELECT WHERE ")
    if outline(parse_condition(text)) != outline(condition):
        raise BadSql("would lose a pair of brackets when Electric prints it")
    return text


def check_brackets(condition: Node) -> None:
    """For a filter that cannot be rewritten. Raises BadSql if Electric would print it wrongly."""
    if any(kind_of(one) == "bool_expr" or is_a_test(one) for one in _operands(condition)):
        try:
            condition_text(condition)
        except BadSql as error:
            raise BadSql(f"{error}; join its tests only by AND, OR and NOT") from None


def keep_brackets(condition: Node) -> None:
    """Makes it print as it reads, or raises BadSql."""
    for operand in list(_operands(condition))[::-1]:
        if kind_of(operand) == "bool_expr":
            operand.CopyFrom(filled("test::bool", test=operand))
    for test in reversed(find_all(condition, pg.A_Expr)):
        is_seal = test.kind == pg.AEXPR_OP and test.rexpr.a_const.HasField("boolval")
        for side in () if is_seal else (test.lexpr, test.rexpr):
            if kind_of(side) == "boolean_test":  # older printers write `c = (a IS TRUE)` bare
                side.CopyFrom(filled("test::bool", test=side))
    _seal_casts(condition)
    try:
        condition_text(condition)
    except BadSql:
        for operand in list(_operands(condition))[::-1]:
            if is_a_test(operand):
                operand.CopyFrom(filled("test::bool", test=operand))
        _seal_casts(condition)
        condition_text(condition)


def _seal_casts(condition: Node) -> None:
    """Older printers drop the brackets of `(a OR b)::bool`, but keep those around an `=`."""
    for cast in reversed(find_all(condition, pg.TypeCast)):
        kind = kind_of(cast.arg)
        if kind == "bool_expr" or (kind != "a_expr" and is_a_test(cast.arg)):
            cast.arg.CopyFrom(filled("test = true", test=cast.arg))


def _operands(condition: Node) -> Iterator[Node]:
    """Parents first."""
    for part in find_all(condition, pg.NullTest, pg.BooleanTest, pg.A_Expr):
        if not isinstance(part, pg.A_Expr):
            yield part.arg
        else:
            operands = operands_of(part)
            is_plain = part.kind == pg.AEXPR_OP  # whose AND and OR keep their brackets
            yield from (one for one in operands if not (is_plain and kind_of(one) == "bool_expr"))


def is_a_test(node: Node) -> bool:
    if kind_of(node) == "a_expr":
        return node.a_expr.kind != pg.AEXPR_NULLIF and name_of(node.a_expr.name) not in _ARITHMETIC
    return kind_of(node) in ("null_test", "boolean_test") or node.sub_link.HasField("testexpr")


def outline(part: Node) -> list[object]:
    """What a tree means: its values and its form, but not where each part stood in the text."""
    found: list[object] = []
    pending = [part]
    while pending:
        message = pending.pop()
        if isinstance(message, pg.BoolExpr):
            terms = list(_ungrouped(message))
            found.append((message.boolop, len(terms)))
            pending += terms
            continue
        for field, value in message.ListFields():
            if field.message_type:
                children = list(value) if field.is_repeated else [value]
                found.append((field.name, len(children)))
                pending += children
            elif field.name not in POSITIONS:
                found.append((field.name, value))
        found.append(None)
    return found


def _ungrouped(connective: pg.BoolExpr) -> Iterator[Node]:
    """`(a AND b) AND c` is `a AND b AND c`."""
    for term in connective.args:
        if term.bool_expr.boolop == connective.boolop != pg.NOT_EXPR:
            yield from _ungrouped(term.bool_expr)
        else:
            yield term
