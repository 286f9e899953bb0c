"""The body of a database's function, as PostgreSQL's parsers read it."""

from functools import lru_cache
from typing import Any

import postgast
from postgast import pg_query_pb2 as pg

from authz.electric.sql import BadSql, Node, bare, kind_of, parse_statement


@lru_cache(4096)
def only_select(language: str, body: str, returns_rows: bool = False) -> pg.SelectStmt | None:
    """The one SELECT that is all of it. `RETURN x` counts as `SELECT x`."""
    try:
        statement = None
        if language == "sql":
            statement = _in_sql(bare(body))
        elif language == "plpgsql":
            statement = _in_plpgsql(bare(body), returns_rows)
    except (BadSql, postgast.PgQueryError):
        return None
    return statement.select_stmt if statement and kind_of(statement) == "select_stmt" else None


def clauses_of(select: pg.SelectStmt) -> set[str]:
    return {field.name for field, _ in select.ListFields()} - {"limit_option", "op"}


def is_bare(select: pg.SelectStmt) -> bool:
    """Whether it is `SELECT x`, and no more."""
    return clauses_of(select) == {"target_list"} and len(select.target_list) == 1


def as_subquery(select: pg.SelectStmt, kind: pg.SubLinkType = pg.EXPR_SUBLINK) -> Node:
    return Node(sub_link=pg.SubLink(sub_link_type=kind, subselect=Node(select_stmt=select)))


def unwrapped(node: Node) -> Node:
    """`(SELECT f())` is `f()`."""
    select = node.sub_link.subselect.select_stmt
    is_wrapped = node.sub_link.sub_link_type == pg.EXPR_SUBLINK and is_bare(select)
    return unwrapped(select.target_list[0].res_target.val) if is_wrapped else node


def _in_sql(body: str) -> Node | None:
    try:
        created = postgast.parse(f"create function f() returns int {body}").stmts[0].stmt
    except postgast.PgQueryError:  # it is given as text, and not by RETURN or BEGIN ATOMIC
        return parse_statement(body)
    parsed = created.create_function_stmt.sql_body
    statements = parsed.list.items[0].list.items if parsed.list.items else [parsed]
    if len(statements) != 1:
        return None
    if kind_of(statements[0]) != "return_stmt":
        return statements[0]
    select = parse_statement("select 1")
    select.select_stmt.target_list[0].res_target.val.CopyFrom(statements[0].return_stmt.returnval)
    return select


def parse_plpgsql(body: str, returns_rows: bool = False) -> dict[str, Any]:
    returns, text = "setof int" if returns_rows else "int", body.replace("'", "''")
    (parsed,) = postgast.parse_plpgsql(
        f"create function f() returns {returns} language plpgsql as '{text}'"
    )
    return dict(parsed["PLpgSQL_function"])


def _in_plpgsql(body: str, returns_rows: bool) -> Node | None:
    function = parse_plpgsql(body, returns_rows)
    block = function["action"]["PLpgSQL_stmt_block"]
    statements = [one for one in block.get("body", ()) if one != {"PLpgSQL_stmt_return": {}}]
    has_more = len(function["datums"]) > 1 or block.keys() & {"exceptions", "label"}
    if has_more or len(statements) != 1:  # the one variable is `found`
        return None
    match statements[0]:
        case {"PLpgSQL_stmt_return": {"expr": {"PLpgSQL_expr": {"query": value}}}}:
            return parse_statement(f"select {value}")
        case {"PLpgSQL_stmt_return_query": {"query": {"PLpgSQL_expr": {"query": query}}}}:
            return parse_statement(query)
    return None
