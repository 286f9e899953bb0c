"""The stand-in's SQL: it refuses what Electric refuses, and pastes what Electric pastes."""

import itertools
import re
import secrets
from collections.abc import Collection, Iterator
from typing import Any

import postgast
import psycopg
from postgast import pg_query_pb2 as pg

from authz.standin.connection import SharedConnection
from authz.standin.shape_log import Invalid

_FUNCTIONS = {"lower", "upper", "concat", "timezone", "int4", "int8", "bool", "text", "date"}
_OPERATORS = re.compile(r"[-+*/^&|#=<>]|[<>]=|<>|!?~~\*?|\|\||&&|@>|<@|.*BETWEEN.*").fullmatch
_UNSUPPORTED = (pg.CaseExpr, pg.CollateClause, pg.SQLValueFunction, pg.JoinExpr)
_numbers = itertools.count()


def _parse(field: str, statement: str) -> pg.ParseResult:
    try:
        tree = postgast.parse(statement)
    except postgast.PgQueryError as error:
        raise Invalid(field, error.message) from None
    if len(tree.stmts) > 1:
        raise Invalid(field, 'unescaped ";" causing statement split')
    return tree


def _parts(root: Any, kind: Any) -> Iterator[Any]:
    return iter([part for _, part in postgast.walk(root) if isinstance(part, kind)])


def _check_columns(field: str, root: Any, columns: Collection[str]) -> None:
    for reference in _parts(root, pg.ColumnRef):
        name = ".".join(part.string.sval for part in reference.fields)
        if name not in columns:
            raise Invalid(field, f"unknown reference {name}")


def _check_forms(where: pg.Node) -> None:
    for call in _parts(where, pg.FuncCall):
        if (name := call.funcname[-1].string.sval) not in _FUNCTIONS:
            raise Invalid("where", f"unknown or unsupported function {name}/{len(call.args)}")
    for test in _parts(where, pg.A_Expr):
        if not _OPERATORS(name := test.name[-1].string.sval):
            raise Invalid("where", f"unknown binary operator {name}")
    for link in _parts(where, pg.SubLink):
        targets = [target.res_target.val for target in link.subselect.select_stmt.target_list]
        if link.sub_link_type != pg.ANY_SUBLINK or any(
            len(t.column_ref.fields) != 1 for t in targets
        ):
            raise Invalid("where", "Expected a plain column reference")
    for part in _parts(where, _UNSUPPORTED):
        raise Invalid("where", f"{part.DESCRIPTOR.name} is not supported in this context")


def _cast(value: pg.Node, to: str) -> pg.Node:
    node = postgast.parse(f"SELECT WHERE 1::{to}").stmts[0].stmt.select_stmt.where_clause
    node.type_cast.arg.CopyFrom(value)
    return node


async def _parameter_types(db: SharedConnection, table: str, tree: pg.ParseResult) -> list[Any]:
    """Each parameter gets one type, from its first use. Postgres is asked for it."""
    name, condition = f"typed{next(_numbers)}", postgast.deparse(tree).removeprefix("SELECT")
    try:
        await db.fetch(f"prepare {name} as select from {table} {condition}")
    except (psycopg.errors.IndeterminateDatatype, psycopg.errors.AmbiguousParameter):
        return []
    query = """select format_type(t.oid, -1) as name, t.typcategory = 'E' as is_enum
        from pg_prepared_statements s, unnest(s.parameter_types) with ordinality p(oid, n),
            pg_type t
        where s.name = $1 and t.oid = p.oid order by p.n"""
    types = await db.fetch(query, name)
    await db.fetch(f"deallocate {name}")
    return types


async def reprint(
    db: SharedConnection,
    table: str,
    where: str,
    params: dict[str, Any],
    subset_columns: Collection[str] | None = None,
) -> str:
    """The filter as Electric prints it: values in place of `$n`, and no outer brackets."""
    if set(params) != {str(number + 1) for number in range(len(params))}:
        raise Invalid("params", "Parameters must be numbered sequentially, starting from 1")
    given = _parse("where", f"SELECT WHERE {where}").stmts[0].stmt.select_stmt.where_clause
    tree = postgast.parse("SELECT WHERE true")
    condition = tree.stmts[0].stmt.select_stmt.where_clause
    condition.CopyFrom(given)
    _check_forms(condition)
    if subset_columns is not None:
        if any(_parts(condition, pg.SubLink)):
            raise Invalid("where", "Subqueries are not allowed in subsets")
        _check_columns("where", condition, subset_columns)
    for call in _parts(condition, pg.FuncCall):
        for argument in call.args:
            if argument.HasField("param_ref"):
                argument.CopyFrom(_cast(argument, "text"))
    types = await _parameter_types(db, table, tree) if params else []
    for node in _references(condition):
        number = node.param_ref.number
        if str(number) not in params:
            raise Invalid("where", f"parameter ${number} was not provided")
        text = _as_text(params[str(number)])
        node.CopyFrom(pg.Node(a_const=pg.A_Const(sval=pg.String(sval=text))))
        if types and types[number - 1]["is_enum"] and subset_columns is None:
            raise Invalid(
                "where", f"invalid syntax for type enum {types[number - 1]['name']}: {text}"
            )
        if types:
            node.CopyFrom(_cast(node, types[number - 1]["name"]))
    return _printed(condition)


def _as_text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else "" if value is None else str(value)


def _printed(condition: pg.Node) -> str:
    """As some builds of Electric print it: `(a OR b)::bool` loses its brackets."""
    tree, inner = postgast.parse("SELECT WHERE true"), {}
    own = tree.stmts[0].stmt.select_stmt.where_clause
    own.CopyFrom(condition)
    while cast := next((c for c in _parts(own, pg.TypeCast) if c.arg.HasField("bool_expr")), None):
        name = f"inner_{secrets.token_hex(8)}"
        inner[name] = _printed(cast.arg)
        field = pg.Node(string=pg.String(sval=name))
        cast.arg.CopyFrom(pg.Node(column_ref=pg.ColumnRef(fields=[field])))
    text = str(postgast.deparse(tree)).removeprefix("SELECT WHERE ")
    for name, printed in inner.items():
        text = text.replace(name, printed)
    return text


def _references(message: Any) -> list[pg.Node]:
    if isinstance(message, pg.Node) and message.HasField("param_ref"):
        return [message]
    fields = [(field, value) for field, value in message.ListFields() if field.message_type]
    children = [
        child for field, value in fields for child in (value if field.is_repeated else [value])
    ]
    return [found for child in children for found in _references(child)]


def order_clause(order_by: str, columns: Collection[str]) -> str:
    """Only the sort keys are checked. Whatever follows them is kept."""
    tree = _parse("order_by", f"SELECT ORDER BY {order_by}")
    for key in tree.stmts[0].stmt.select_stmt.sort_clause:
        if key.sort_by.node.WhichOneof("node") not in ("column_ref", "a_const"):
            raise Invalid("order_by", "expressions are not allowed in ORDER BY clauses")
        _check_columns("order_by", key, columns)
    return str(postgast.deparse(tree)).removeprefix("SELECT ")


def tagged_columns(where: str) -> list[str]:
    """The columns before each `IN (SELECT ...)` that is not inside another."""
    tree = postgast.parse(f"SELECT WHERE {where}")
    for link in _parts(tree, pg.SubLink):
        link.ClearField("subselect")
    tested = (ref for link in _parts(tree, pg.SubLink) for ref in _parts(link, pg.ColumnRef))
    return [reference.fields[-1].string.sval for reference in tested]
