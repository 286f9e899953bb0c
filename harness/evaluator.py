"""The SQL by which the tests' stand-in filters live changes. It errs as Electric does.

It is a witness against the service, so it uses none of the service's code for SQL. Each imitation
only names the passes of `authz.electric.faults` that make up for it.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import postgast
from postgast import pg_query_pb2 as pg
from psycopg import sql

from authz.standin.connection import SharedConnection

F = TypeVar("F")
IMITATED = {"lost_brackets"}  # which dialect.py does; `_imitates` adds the others
_COLUMNS = """
select attname, case when typtype = 'e' then 'enum' else typname::text end as typname,
  attgenerated <> '' as is_generated, format_type(t.oid, null) as spelled
from pg_attribute join pg_type t on t.oid = atttypid
where attrelid = to_regclass(format('%I.%I', $1::text, $2::text)) and attnum > 0
"""
_DOUBLED = r"replace(_a::text, '\\', '\\\\')::text[]"
_READ_AS = {
    "numeric": "_a::float8",
    "float4": "_a::text::float8",
    "text": '_a COLLATE "C"',
    "varchar": '_a COLLATE "C"',
    "bpchar": 'CASE WHEN _a IS NOT NULL THEN concat(_a) END COLLATE "C"',
    "_text": _DOUBLED,
}
_FINITE = "coalesce(_a::text !~ 'NaN|[Ii]nfinity| BC', true)"
_READS_IF = dict.fromkeys(("numeric", "float8", "date", "timestamp", "timestamptz"), _FINITE)
_READS_IF |= dict.fromkeys(("_text", "_int4"), "coalesce(array_lower(_a, 1) = 1, true)")
_READS_IF |= dict.fromkeys(("json", "jsonb", "inet", "bytea", "enum"), "_a IS NULL")
_BYTES = "convert_from(convert_to({}, 'UTF8'), 'LATIN1')"
_ESCAPED = rf"regexp_replace({_BYTES.format('_b')}, '([].[^$*+?(){{}}|\\])', '\\\1', 'g')"
_REGEX = rf"regexp_replace(regexp_replace({_ESCAPED}, '(?<!\\)_', '.', 'g'), '(?<!\\)%', '.*', 'g')"
_LIKE = rf"""({_BYTES.format("_a")} COLLATE "C" OPERATOR ('(?p)^' || {_REGEX} || '\n?$'))"""
_OVER_ARRAY = """CASE WHEN _a IS NULL OR _b IS NULL THEN NULL WHEN array_ndims(_b) > 1 THEN true
    ELSE (SELECT coalesce({fold}(coalesce(_a {operator} _e, {of_null})), {of_none})
          FROM unnest(_b) _e) END"""
_CASED = {  # by Unicode's full rules, in which these two become two characters
    "lower": """lower(replace(_a, 'İ', 'i̇') COLLATE "default") COLLATE "C" """,
    "upper": """upper(replace(_a, 'ß', 'SS') COLLATE "default") COLLATE "C" """,
}


def _imitates(*passes: str) -> Callable[[F], F]:
    IMITATED.update(passes)
    return lambda function: function


@_imitates("unreadable_value", "unreadable_member", "unreadable_type", "bare_enum")
async def as_electric_runs(db: SharedConnection, table: tuple[str, str], where: str) -> str:
    condition = postgast.parse(f"SELECT WHERE {where}").stmts[0].stmt.select_stmt.where_clause
    columns = {column["attname"]: column for column in await db.fetch(_COLUMNS, *table)}
    _through_the_index(condition, columns)
    if any(node.HasField("sub_link") for node in _nodes(condition)):
        _without_nulls(condition)
    as_text = {_name(node.type_cast.arg.column_ref.fields) for node in _nodes(condition)}
    readable = []  # a row with a value that Electric cannot read is in no shape
    for node in list(_nodes(condition)):
        column = columns.get(_name(node.column_ref.fields), {})
        kind = column.get("typname")
        if kind in _READS_IF and not (kind == "enum" and column["attname"] in as_text):
            readable.append(_sql(_READS_IF[kind], node))
        if _cannot_add(node.a_expr, columns):
            readable.append(_sql("_a IS NULL", node.a_expr.lexpr))
        if node.HasField("sub_link"):
            node.CopyFrom(await _subquery(db, node.sub_link))
        elif changed := _column(node, column) or _cast(node) or _cased(node) or _test(node.a_expr):
            node.CopyFrom(changed)
    for test in readable:
        condition.CopyFrom(_sql("_a AND _b", condition, test))
    return _text(condition)


@_imitates("inexact_key")
def _through_the_index(condition: pg.Node, columns: dict[str, Any]) -> None:
    """An integer there is never equal to a fraction."""
    test = condition.a_expr
    kind = columns.get(_name(test.lexpr.column_ref.fields), {}).get("typname")
    if condition.bool_expr.boolop == pg.AND_EXPR:
        for term in condition.bool_expr.args:
            _through_the_index(term, columns)
    elif _name(test.name) == "=" and kind == "numeric" and test.rexpr.a_const.HasField("ival"):
        condition.CopyFrom(_sql("false"))


@_imitates("added_interval")
def _cannot_add(test: pg.A_Expr, columns: dict[str, Any]) -> bool:
    kind = columns.get(_name(test.lexpr.column_ref.fields), {}).get("typname")
    return _name(test.name) == "+" and kind == "timestamptz"


@_imitates("odd_key")
def key_in_a_change(key: str, schema: dict[str, Any]) -> str:
    """A first sync spells a boolean as `true`, and a change as `t`."""
    if any(column["type"] == "bool" and "pk_index" in column for column in schema.values()):
        return key.replace('/"true"', '/"t"').replace('/"false"', '/"f"')
    return key


@_imitates("generated_column", "inexact_number", "inexact_arithmetic", "rounded_real")
@_imitates("text_order", "ignored_collation", "char_padding", "short_char", "text_in_array")
def _column(node: pg.Node, column: dict[str, Any]) -> pg.Node | None:
    if column.get("is_generated"):
        return _sql(f"NULL::{column['spelled']}")
    return _sql(_READ_AS[column["typname"]], node) if column.get("typname") in _READ_AS else None


@_imitates("letter_case")
def _cased(node: pg.Node) -> pg.Node | None:
    function = _name(node.func_call.funcname)
    return _sql(_CASED[function], *node.func_call.args) if function in _CASED else None


def _test(test: pg.A_Expr) -> pg.Node | None:
    operator = _name(test.name)
    if test.kind in (pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL):
        return _over_array(test, operator)
    return _like(test, operator) if "~~" in operator else None


@_imitates("array_membership", "any_over_column", "list_literal", "null_over_empty_list")
@_imitates("null_in_no_list")
def _over_array(test: pg.A_Expr, operator: str) -> pg.Node:
    is_all = test.kind == pg.AEXPR_OP_ALL
    fold, of_null = "bool_and" if is_all else "bool_or", operator in ("<>", "<", "<=")
    text = _OVER_ARRAY.format(fold=fold, operator=operator, of_null=of_null, of_none=is_all)
    array = test.rexpr
    if array.HasField("a_const"):  # it takes its type from the value beside it
        array = _sql("coalesce(_b, ARRAY[_a])", test.lexpr, array)
    return _sql(text, test.lexpr, array)


@_imitates("like_line_breaks", "like_prefix", "like_pattern", "like_not_prefix")
@_imitates("ilike_case")
def _like(test: pg.A_Expr, operator: str) -> pg.Node:
    return _sql(_LIKE.replace("OPERATOR", operator.replace("~~", "~")), test.lexpr, test.rexpr)


@_imitates("cast_length", "unlike_cast", "list_backslashes")
def _cast(node: pg.Node) -> pg.Node | None:
    if not node.HasField("type_cast"):
        return None
    to = node.type_cast.type_name
    to.ClearField("typmods")
    name = ("_" if to.array_bounds else "") + _name(to.names[-1:])
    if name in ("numeric", "float4"):
        return _sql("_a::float8", node.type_cast.arg)
    if name == "bpchar":
        return _sql("_a::text", node.type_cast.arg)
    if name == "_text" and node.type_cast.arg.HasField("a_const"):
        return _sql(_DOUBLED, node)
    if name == "text":  # as the type prints itself, which for a boolean is t or f
        return _sql("CASE WHEN _a IS NOT NULL THEN concat(_a) END", node.type_cast.arg)
    return None


@_imitates("column_order", "null_matches_null", "not_in_null")
async def _subquery(db: SharedConnection, link: pg.SubLink) -> pg.Node:
    """Its columns come in the order of their names, it has no LIMIT, and null equals null."""
    select = link.subselect.select_stmt
    source = select.from_clause[0].range_var
    table = (source.schemaname or "public", source.relname)
    names = sorted(_name(target.res_target.val.column_ref.fields) for target in select.target_list)
    written = _text(select.where_clause) if select.HasField("where_clause") else "true"
    live = await as_electric_runs(db, table, written)
    rows = sql.SQL("SELECT ROW({})::text AS found FROM {} WHERE ").format(
        sql.SQL(", ").join(map(sql.Identifier, names)), sql.Identifier(*table)
    )
    # PostgreSQL finds its first rows. One that Electric would not have found never leaves.
    stuck = await db.fetch(f"{rows.as_string()} ({written}) AND ({live}) IS NOT TRUE")
    members = " UNION ".join(
        [rows.as_string() + live, *(f"SELECT {sql.quote(r['found'])}" for r in stuck)]
    )
    tested = ", ".join(map(_text, link.testexpr.row_expr.args or [link.testexpr]))
    return _sql(f"ROW({tested})::text IN ({members})")


def _text(node: pg.Node) -> str:
    tree = postgast.parse("SELECT WHERE true")
    tree.stmts[0].stmt.select_stmt.where_clause.CopyFrom(node)
    return str(postgast.deparse(tree)).removeprefix("SELECT WHERE ")


@_imitates("null_branch")
def _without_nulls(condition: pg.Node) -> None:
    """Beside a subquery, each test under AND, OR and NOT is true or false."""
    test, cast = condition.a_expr, condition.type_cast.arg
    if condition.HasField("bool_expr"):
        for part in condition.bool_expr.args:
            _without_nulls(part)
    elif _name(condition.type_cast.type_name.names[-1:]) == "bool" and cast.HasField("a_expr"):
        _without_nulls(cast)
    elif _name(test.name).startswith("NOT ") or (test.kind, _name(test.name)) == (
        pg.AEXPR_IN,
        "<>",
    ):
        condition.CopyFrom(_sql("_a IS NOT FALSE", condition))
    else:
        condition.CopyFrom(_sql("_a IS TRUE", condition))


def _sql(text: str, *operands: pg.Node) -> pg.Node:
    """With the operands in the place of `_a` and `_b`. COALESCE keeps their brackets in print."""
    node = postgast.parse(f"SELECT WHERE {text}").stmts[0].stmt.select_stmt.where_clause
    given = dict(zip(("_a", "_b"), operands, strict=False))
    for part in list(_nodes(node, skip="")) if operands else ():
        if operand := given.get(_name(part.column_ref.fields)):
            is_leaf = operand.WhichOneof("node") in ("a_const", "column_ref")
            part.CopyFrom(operand if is_leaf else _bracketed(operand))
    return _bracketed(node)


def _bracketed(node: pg.Node) -> pg.Node:
    whole = pg.Node()
    whole.coalesce_expr.args.add().CopyFrom(node)  # a constructor would refuse a deep tree
    return whole


def _nodes(message: Any, skip: str = "subselect") -> Iterator[pg.Node]:
    """Children first."""
    for field, value in message.ListFields():
        if field.message_type and field.name != skip:
            for child in value if field.is_repeated else [value]:
                yield from _nodes(child, skip)
    if isinstance(message, pg.Node):
        yield message


def _name(parts: Any) -> str:
    return ".".join(part.string.sval for part in parts)
