"""Comparisons that PostgreSQL finds it cannot make only when it meets a row.

Whether a client's filter fails would then tell of rows outside its grant, as in `comparisons`.
"""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.comparisons import could_fail
from authz.electric.operands import FLOATS, IN_ARRAYS, INEXACT_KEYS, Operand
from authz.electric.polarity import WHOLE_FILTER, tests_in
from authz.electric.schema import TableSchema
from authz.electric.sql import Node, find_all, kind_of, name_of

_WITH_EQUALITY = {*IN_ARRAYS, *INEXACT_KEYS, "bpchar", "bytea", "inet", "interval", "jsonb"}


def check_comparable(condition: Node, schema: TableSchema) -> None:
    """Raises BadSql."""
    for test, _ in tests_in(condition, WHOLE_FILTER):
        if kind_of(test.null_test.arg) != "column_ref":
            names = (name_of(one.fields) for one in find_all(test, pg.ColumnRef))
            columns = [schema.columns[name] for name in names if name in schema.columns]
            if cause := _failure(test, columns):
                raise could_fail(cause)


def _failure(test: Node, columns: Sequence[Operand]) -> str | None:
    types, kinds = {one.type for one in columns}, {one.kind for one in find_all(test, pg.A_Expr)}
    if any((one.is_array or one.is_domain) and one.type not in _WITH_EQUALITY for one in columns):
        return "test an array of JSON, or a column of an unusual type, only with IS NULL"
    if types & FLOATS and "numeric" in types:
        return "compare no float column with a numeric one"
    if len({one.collation for one in columns} - {None}) > 1:
        return "use no two columns of different collations in one test"
    if kinds & {pg.AEXPR_LIKE, pg.AEXPR_ILIKE} and not all(one.equals_by_bytes for one in columns):
        return "use no LIKE on a column with a nondeterministic collation"
    return None
