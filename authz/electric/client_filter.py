"""The forms of SQL that a client's filter or sort order may have on any shape.

They read the row at hand and nothing else: no subquery, and no function that is not named here.
"""

from postgast import pg_query_pb2 as pg

from authz.electric.literals import ODD_NUMBER, is_plain_fraction
from authz.electric.shape import Grant
from authz.electric.sql import (
    POSITIONS,
    BadSql,
    Node,
    name_of,
    parse_condition,
    parse_sort_keys,
    walk,
)

# Each kind of node, with the fields that it may have.
_FIELDS = {
    "A_ArrayExpr": {"elements"},
    "A_Const": {"ival", "fval", "boolval", "sval", "isnull"},
    "A_Expr": {"kind", "name", "lexpr", "rexpr"},
    "A_Indices": {"is_slice", "lidx", "uidx"},
    "A_Indirection": {"arg", "indirection"},
    "BoolExpr": {"boolop", "args"},
    "Boolean": {"boolval"},
    "BooleanTest": {"arg", "booltesttype"},
    "CoalesceExpr": {"args"},
    "ColumnRef": {"fields"},
    "Float": {"fval"},
    "FuncCall": {"funcname", "args", "funcformat"},
    "Integer": {"ival"},
    "List": {"items"},
    "MinMaxExpr": {"op", "args"},
    "NullTest": {"arg", "nulltesttype"},
    "ParamRef": {"number"},
    "RowExpr": {"args", "row_format"},
    "String": {"sval"},
    "TypeCast": {"arg", "type_name"},
    "TypeName": {"names", "typmods", "typemod", "array_bounds"},
}
_TYPES = {
    *("bool", "int2", "int4", "int8", "numeric", "float4", "float8", "uuid", "bytea", "jsonb"),
    *("text", "varchar", "bpchar", "date", "time", "timestamp", "timestamptz", "interval"),
}
_FUNCTIONS = {
    *_TYPES,
    *("lower", "upper", "length", "concat", "like", "ilike", "timezone"),
    *("justify_days", "justify_hours", "justify_interval"),
    *("array_cat", "array_prepend", "array_append", "array_ndims"),
}
_OPERATORS = {
    *("=", "<>", "<", ">", "<=", ">=", "&&", "@>", "<@", "~~", "~~*", "!~~", "!~~*"),
    *("+", "-", "*", "/", "%", "^", "|/", "@", "&", "|", "#", "~", "||"),
    *("BETWEEN", "NOT BETWEEN", "BETWEEN SYMMETRIC", "NOT BETWEEN SYMMETRIC"),
}
_WRITTEN_ONCE = {pg.AEXPR_OP, pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL, pg.AEXPR_LIKE, pg.AEXPR_ILIKE}
_SYSTEM_COLUMNS = {"ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"}
_MAX_KEYS = 100  # Electric takes several kB for each


def read_filter(where: str, grant: Grant) -> Node:
    """Raises BadSql unless every node, field and name is listed, and each column is queryable."""
    condition = parse_condition(where)
    columns = set()
    for part in walk(condition):
        if not isinstance(part, pg.Node):  # which only wraps one of the others
            _check_form(part)
            _check_content(part)
        if isinstance(part, pg.ColumnRef):
            columns.add(name_of(part.fields))
    _check_queryable(columns, grant)
    return condition


def check_order(order_by: str, grant: Grant) -> None:
    """Raises BadSql. Electric checks the sort keys, and runs whatever follows them too."""
    columns: set[str] = set()
    keys = parse_sort_keys(order_by)
    if len(keys) > _MAX_KEYS:
        raise BadSql(f"may have {_MAX_KEYS} keys")
    for key in keys:
        target = key.sort_by.node
        names = target.column_ref.fields
        is_column = len(names) == 1 and names[0].HasField("string")
        is_position = target.a_const.HasField("ival")
        if key.sort_by.sortby_dir == pg.SORTBY_USING or not (is_column or is_position):
            raise BadSql("may only name columns, with ASC, DESC, NULLS FIRST or NULLS LAST")
        columns.update(name.string.sval for name in names)
    _check_queryable(columns, grant)


def _check_queryable(columns: set[str], grant: Grant) -> None:
    queryable = grant.queryable_columns
    if columns & _SYSTEM_COLUMNS or (queryable and not columns <= queryable):
        raise BadSql("names a column that this shape does not let clients query")


def _check_form(part: pg.Node) -> None:
    kind = part.DESCRIPTOR.name
    if kind == "SubLink":
        raise BadSql("has a subquery")
    present = {field.name for field, _ in part.ListFields()} - POSITIONS
    if kind not in _FIELDS or not present <= _FIELDS[kind]:
        raise BadSql(f"has a form of {kind} that a filter may not have")
    # PostgreSQL reads `title.f` and `(title).f` as a call of the function f.
    if (kind == "ColumnRef" and len(part.fields) > 1) or (
        kind == "A_Indirection" and not all(i.HasField("a_indices") for i in part.indirection)
    ):
        raise BadSql("has a name with a dot")


def _check_content(part: pg.Node) -> None:
    kind = part.DESCRIPTOR.name
    if kind == "FuncCall" and name_of(part.funcname) not in _FUNCTIONS:
        raise BadSql("calls a function that a filter may not call")
    if kind == "TypeName" and name_of(part.names) not in _TYPES:
        raise BadSql("casts to a type that a filter may not name")
    if kind == "A_Expr" and name_of(part.name) not in _OPERATORS:
        raise BadSql("uses an operator that a filter may not use")
    if kind == "Float" and not is_plain_fraction(part.fval):
        raise BadSql("; ".join(ODD_NUMBER))
    if _repeats_an_operand(part) and sum(map(_repeats_an_operand, walk(part))) > 1:
        raise BadSql("has IN, BETWEEN or IS DISTINCT inside another")


def _repeats_an_operand(part: object) -> bool:
    """Electric writes these out, so its work multiplies with each level of them."""
    return isinstance(part, pg.A_Expr) and part.kind not in _WRITTEN_ONCE
