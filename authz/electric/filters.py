"""What we need to know of a trusted filter: a rule's `where`, or a shape token's."""

from collections.abc import Iterator

from postgast import pg_query_pb2 as pg

from authz.electric.sql import Node, bare, kind_of, name_of, parse_condition, walk

_ARRAY_OPERATORS = {"&&", "@>", "<@"}


def parse_filter(where: str) -> Node:
    return parse_condition(bare(where))


def placeholders(where: str | None) -> dict[int, bool]:
    """Each `$n` in the clause, and whether Postgres reads it as an array."""
    parts = list(walk(parse_filter(where))) if where else []
    arrays = {_leading_parameter(operand) for part in parts for operand in _array_operands(part)}
    return {p.number: p.number in arrays for p in parts if isinstance(p, pg.ParamRef)}


def _array_operands(part: object) -> Iterator[Node]:
    if isinstance(part, pg.TypeCast) and part.type_name.array_bounds:
        if kind_of(part.arg) == "param_ref":
            yield part.arg
    elif isinstance(part, pg.A_Expr) and part.kind in (pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL):
        yield part.rexpr
    elif isinstance(part, pg.A_Expr) and name_of(part.name) in _ARRAY_OPERATORS:
        yield from (part.lexpr, part.rexpr)


def _leading_parameter(node: Node) -> int:
    """The `n` of `$n`, `$n::type` or `$n || more`; else 0."""
    if kind_of(node) == "type_cast":
        return _leading_parameter(node.type_cast.arg)
    if name_of(node.a_expr.name) == "||":
        return _leading_parameter(node.a_expr.lexpr)
    return int(node.param_ref.number)
