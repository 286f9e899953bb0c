"""A subquery's own filter, where fewer rows are no safer.

If Electric does not match a membership's row, it never sees that membership end.
"""

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import TypedClause, TypedLookup, TypedTest
from authz.electric.filters import terms_of
from authz.electric.operands import FLOATS, INEXACT_KEYS, MOMENTS, Misread, Operand
from authz.electric.patterns import like_in
from authz.electric.sql import Node, kind_of, name_of, walk


def like_in_subquery(test: TypedTest) -> None:
    """Under `LIKE` or `ILIKE` in a subquery, Electric loses a row whose text has a line break."""
    if test.clause.depth and like_in(test.node):
        raise Misread(
            "has LIKE in a subquery, where Electric loses track of text with a line break",
            "compare with =, or keep the outcome in a boolean column",
        )


def inexact_key(test: TypedTest) -> None:
    """Under `=` in a subquery, Electric loses a fraction or a time that is spelled otherwise."""
    parts = walk(test.node, skip="subselect")
    is_equality = any(isinstance(p, pg.A_Expr) and name_of(p.name) == "=" for p in parts)
    if test.clause.depth and is_equality and any(one.type in INEXACT_KEYS for one in _values(test)):
        raise Misread(
            "has = on a fraction or a time in a subquery, and Electric's index takes 1 and 1.0 to"
            " differ",
            "use BETWEEN",
        )


def failing_value(test: TypedTest) -> None:
    """In a subquery, Electric loses a row on which a cast, a division or a date's `+` fails."""
    if test.clause.depth and any(one.may_fail and not one.is_constant for one in _values(test)):
        raise Misread(
            "casts text, divides or moves a date in a subquery, and Electric loses track of a row"
            " on which that fails",
            "keep the result in a column",
        )


def _values(test: TypedTest) -> list[Operand]:
    return [
        test.clause.read(part)
        for part in walk(test.node, skip="subselect")
        if isinstance(part, pg.Node)
        and (
            name_of(part.a_expr.name) in ("+", "-", "/")
            or kind_of(part) in ("column_ref", "type_cast", "a_const")
        )
    ]


def unreadable_value(test: TypedTest) -> None:
    """A subquery loses a row with `infinity`, `NaN`, an odd array, an enum, a domain or JSON."""
    is_null_test = test.node.null_test.nulltesttype == pg.IS_NULL  # and null is always read
    if test.clause.depth and not (is_null_test and test.node in terms_of(test.clause.condition)):
        _check_always_read(test.node, test.clause)


def unreadable_selection(lookup: TypedLookup) -> None:
    """A subquery loses a row whose selected column has a value that Electric cannot read."""
    for target in lookup.subquery.link.subselect.select_stmt.target_list:
        _check_always_read(target, lookup.inner)


def _check_always_read(node: Node, clause: TypedClause) -> None:
    parts = list(walk(node, skip="subselect"))
    cast = [p.arg.column_ref for p in parts if isinstance(p, pg.TypeCast)]
    for reference in (p for p in parts if isinstance(p, pg.ColumnRef)):
        column = clause.read(Node(column_ref=reference))
        if not (column.is_always_read or (column.type == "enum" and reference in cast)):
            raise Misread(
                f"reads {column.name} in a subquery, and Electric loses track of a row with a "
                "value that it cannot read",
                _to_keep_readable(column),
            )


def _to_keep_readable(column: Operand) -> str:
    name = column.name
    if column.is_array:
        return f"add CHECK (array_ndims({name}) = 1 AND array_lower({name}, 1) = 1) to its table"
    if column.type in MOMENTS:
        return f"add CHECK ({name} BETWEEN '0001-01-02' AND '9999-12-30') to its table"
    if column.type in ("numeric", *FLOATS):
        return f"add CHECK ({name} BETWEEN -1e15 AND 1e15) to its table"
    return "write an enum as column::text, and use no domain, JSON or other unusual type there"
