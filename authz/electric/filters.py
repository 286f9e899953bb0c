"""What we need to know of a trusted filter: a rule's `where`, or a shape token's."""

import re
from collections.abc import Iterator, Sequence

from postgast import pg_query_pb2 as pg

from authz.base.cache import cached
from authz.electric.identifiers import Table
from authz.electric.printing import condition_text, joined_by, keep_brackets
from authz.electric.sql import (
    BadSql,
    Node,
    bare,
    column_name,
    find_all,
    kind_of,
    name_of,
    parse_condition,
    parse_statement,
    uncast,
    walk,
)

_OR = re.compile(r"(?<![a-z_])or(?![a-z_])", re.IGNORECASE).search
_ARRAY_OPERATORS = {"&&", "@>", "<@"}
_PREFIXES = {"+", "-", "~", "@", "|/", "||/", "!!"}


def parse_filter(where: str) -> Node:
    condition = parse_condition(bare(where))
    for expression in find_all(condition, pg.A_Expr):
        # The grammar lets any operator stand before a value, and the printer can crash on that.
        if not expression.HasField("lexpr") and name_of(expression.name) not in _PREFIXES:
            raise BadSql("has an operator with nothing before it")
    return condition


def placeholders(where: str | None) -> dict[int, bool]:
    """Each `$n` in the clause, and whether Postgres reads it as an array."""
    return placeholders_in(parse_filter(where)) if where else {}


def statement_placeholders(sql: str) -> dict[int, bool]:
    statement = parse_statement(bare(sql))
    if kind_of(statement) != "select_stmt" or statement.select_stmt.HasField("into_clause"):
        raise BadSql("is not a SELECT")
    return placeholders_in(statement)


def placeholders_in(tree: Node) -> dict[int, bool]:
    parts = list(walk(tree))
    arrays = {leading_parameter(operand) for part in parts for operand in _array_operands(part)}
    return {p.number: p.number in arrays for p in parts if isinstance(p, pg.ParamRef)}


def _array_operands(part: object) -> Iterator[Node]:
    if isinstance(part, pg.TypeCast) and part.type_name.array_bounds:
        if kind_of(part.arg) == "param_ref":
            yield part.arg
    elif isinstance(part, pg.A_Expr) and is_any_or_all(part):
        yield part.rexpr
    elif isinstance(part, pg.A_Expr) and name_of(part.name) in _ARRAY_OPERATORS:
        yield from (part.lexpr, part.rexpr)


def is_any_or_all(test: pg.A_Expr) -> bool:
    return test.kind in (pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL)


def is_membership(test: pg.A_Expr) -> bool:
    return (test.kind, name_of(test.name)) in ((pg.AEXPR_OP_ANY, "="), (pg.AEXPR_OP_ALL, "<>"))


def list_number(test: pg.A_Expr) -> int:
    """The `n` of `ANY($n)` or `ALL($n)`; else 0."""
    return int(uncast(test.rexpr).param_ref.number) if is_any_or_all(test) else 0


def leading_parameter(node: Node) -> int:
    """The `n` of `$n`, `$n::type` or `$n || more`; else 0."""
    node = uncast(node)
    if name_of(node.a_expr.name) == "||":
        return leading_parameter(node.a_expr.lexpr)
    return int(node.param_ref.number)


def subquery_columns(where: str | None) -> set[str]:
    """The table's columns that stand before `IN (SELECT ...)`. Electric tags rows with them."""
    links = find_all(parse_filter(where), pg.SubLink, skip="subselect") if where else []
    return {name for link in links for name in _own_columns(link.testexpr)}


def revealed_columns(where: str | None) -> set[str]:
    """Beside a subquery, Electric also sends with each row which branches of an OR it meets."""
    if not (where and (tagged := subquery_columns(where))):
        return set()
    choices = filter(_has_branches, terms_of(parse_filter(where)))
    return tagged.union(*map(_own_columns, choices))


def _has_branches(term: Node) -> bool:
    """Electric writes IN and most forms of BETWEEN out as several tests."""
    is_negated = term.bool_expr.boolop == pg.NOT_EXPR
    test = term.bool_expr.args[0] if is_negated else term
    if test.bool_expr.boolop == pg.AND_EXPR and not is_negated:
        return any(map(_has_branches, test.bool_expr.args))
    if test.a_expr.kind == pg.AEXPR_IN:
        return bool((name_of(test.a_expr.name) == "=") != is_negated)
    if test.a_expr.kind in (pg.AEXPR_BETWEEN, pg.AEXPR_NOT_BETWEEN):
        return bool((test.a_expr.kind == pg.AEXPR_BETWEEN) == is_negated)
    is_symmetric = test.a_expr.kind in (pg.AEXPR_BETWEEN_SYM, pg.AEXPR_NOT_BETWEEN_SYM)
    return is_symmetric or kind_of(test) in ("bool_expr", "type_cast")


def _own_columns(node: Node) -> set[str]:
    return {one.fields[-1].string.sval for one in find_all(node, pg.ColumnRef, skip="subselect")}


def column_names(where: str | None) -> set[str]:
    """Of its own table, and of its subqueries' too."""
    columns = find_all(parse_filter(where), pg.ColumnRef) if where else []
    return {column.fields[-1].string.sval for column in columns}


def terms_of(condition: Node) -> list[Node]:
    is_and = condition.bool_expr.boolop == pg.AND_EXPR
    return list(condition.bool_expr.args) if is_and else [condition]


def never_null(terms: Sequence[Node]) -> set[str]:
    """The columns of which one of these says IS NOT NULL."""
    tests = (term.null_test for term in terms if term.null_test.nulltesttype == pg.IS_NOT_NULL)
    return {column_name(test.arg) for test in tests}


def tables_in(condition: Node) -> list[Table]:
    """Those that its subqueries read."""
    names = find_all(condition, pg.RangeVar)
    return [Table(name.schemaname or "public", name.relname) for name in names]


def table_of(select: pg.SelectStmt) -> Table | None:
    """The first that a subquery selects from."""
    return next((table for source in select.from_clause for table in tables_in(source)), None)


def joined(*wheres: str) -> str | None:
    """All of the filters at once. One alone keeps its text."""
    if len(wheres) < 2:
        return wheres[0] if wheres else None
    return conjunction([parse_filter(where) for where in wheres])


def conjunction(conditions: list[Node]) -> str:
    """ANDs trees that each number their parameters from `$1`, and numbers them in one row."""
    terms: list[Node] = []
    taken = 0
    for condition in conditions:
        references = find_all(condition, pg.ParamRef)
        for reference in references:
            reference.number += taken
        taken = max((reference.number for reference in references), default=taken)
        terms += terms_of(condition)
    whole = joined_by(pg.AND_EXPR, terms)
    try:
        return condition_text(whole)
    except BadSql:
        keep_brackets(whole)
        return condition_text(whole)


def closed(where: str) -> str:
    """The same filter, in a form that `AND (subset)` narrows.

    Electric drops a filter's outer brackets, so a top-level OR needs something after them.
    """
    return _closed(where) if _OR(where) else where


@cached
def _closed(where: str) -> str:
    is_open = parse_filter(where).bool_expr.boolop == pg.OR_EXPR
    return f"({bare(where)}) AND true" if is_open else where


def has_subquery(condition: Node) -> bool:
    return any(isinstance(part, pg.SubLink) for part in walk(condition))


def has_exists(where: str) -> bool:
    links = find_all(parse_filter(where), pg.SubLink)
    return any(link.sub_link_type == pg.EXISTS_SUBLINK for link in links)
