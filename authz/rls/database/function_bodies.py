"""The body of a function: as one SELECT, or as a tree of the ways through its PL/pgSQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import postgast
from postgast import pg_query_pb2 as pg

from authz.electric.sql import BadSql, Node, bare, kind_of, parse_statement

_ERROR_LEVEL = 21  # of RAISE EXCEPTION; a notice or a warning changes nothing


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


def _parse_plpgsql(body: str, returns_rows: bool = False) -> dict[str, Any]:
    returns, text = "setof int" if returns_rows else "int", body.replace("'", "''")
    (parsed,) = postgast.parse_plpgsql(
        f"create function f() returns {returns} language plpgsql as '{text}'"
    )
    return dict(parsed["PLpgSQL_function"])


def _in_plpgsql(body: str, returns_rows: bool) -> Node | None:
    function = _parse_plpgsql(body, returns_rows)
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


@dataclass(frozen=True)
class If:
    test: Node
    then: "Step"
    otherwise: "Step"


@dataclass(frozen=True)
class Assign:
    values: list[tuple[str, str, Node]]  # each variable, its type if that is known, and its value
    then: "Step"


Step: TypeAlias = Node | If | Assign | None  # a node is returned, and None raises an exception


class _Unreadable(Exception):
    pass


@lru_cache(1024)
def steps_of(body: str) -> Assign | None:
    """None if it does more than assign, SELECT INTO, branch by IF, raise and return."""
    try:
        function = _parse_plpgsql(_with_brackets(bare(body)))
        return _Reader(function["datums"]).whole(function["action"]["PLpgSQL_stmt_block"])
    except (BadSql, postgast.PgQueryError, _Unreadable):
        return None


def steps_of_case(case: pg.CaseExpr) -> Step:
    step: Step = case.defresult if kind_of(case.defresult) else _value("null")
    for branch in reversed(case.args):
        step = If(branch.case_when.expr, branch.case_when.result, step)
    return step


def _with_brackets(body: str) -> str:
    """`RETURN x;` as `RETURN (x);`, since the parser does not say which variable is returned."""
    data, tokens = bytearray(body.encode()), list(postgast.scan(body).tokens)
    for word, name, end in reversed(list(zip(tokens, tokens[1:], tokens[2:], strict=False))):
        if word.token == pg.RETURN and end.token == ord(";"):
            data[name.start : end.start] = b"(" + data[name.start : end.start] + b")"
    return data.decode()


class _Reader:
    def __init__(self, datums: list[dict[str, Any]]) -> None:
        self._variables = [next(iter(datum.values())) for datum in datums]

    def whole(self, block: dict[str, Any]) -> Assign:
        if block.keys() & {"exceptions", "label"}:
            raise _Unreadable
        step = self._steps(block.get("body", ()), None)
        for variable in reversed(self._variables[1:]):
            if "refname" in variable and "fields" not in variable:
                default = variable.get("default_val")
                value = _value(_query(default) if default else "null")
                step = Assign([_binding(variable, value)], step)
        return Assign([("found", "bool", _value("false"))], step)

    def _steps(self, statements: Sequence[dict[str, Any]], rest: Step) -> Step:
        for statement in reversed(statements):
            ((kind, parts),) = statement.items()
            rest = self._step(kind.removeprefix("PLpgSQL_stmt_"), parts, rest)
        return rest

    def _step(self, kind: str, parts: dict[str, Any], rest: Step) -> Step:
        match kind:
            case "return" if "expr" in parts:
                return _value(_query(parts["expr"]))
            case "return" if not parts:  # the parser's own, for running off the end
                return None
            case "raise":
                return None if parts.get("elog_level", _ERROR_LEVEL) >= _ERROR_LEVEL else rest
            case "if":
                later = [one["PLpgSQL_if_elsif"] for one in parts.get("elsif_list", ())]
                step = self._steps(parts.get("else_body", ()), rest)
                for branch in reversed([parts, *later]):
                    body = branch.get("then_body") or branch.get("stmts", ())
                    step = If(_value(_query(branch["cond"])), self._steps(body, rest), step)
                return step
            case "assign":
                variable, text = self._variables[parts.get("varno", 0)], _query(parts["expr"])
                _, sign, *_ = postgast.scan(text).tokens
                if sign.token not in (pg.COLON_EQUALS, ord("=")):  # it sets a field or an element
                    raise _Unreadable
                value = _value(text.encode()[sign.end :].decode())
                return Assign([_binding(variable, value)], rest)
            case "execsql" if parts.get("into") and not parts.get("strict"):
                return Assign(self._selected(parts), rest)
        raise _Unreadable

    def _selected(self, parts: dict[str, Any]) -> list[tuple[str, str, Node]]:
        (target,) = parts["target"].values()
        numbers = [field.get("varno", 0) for field in target.get("fields", ())] or [target["dno"]]
        select = parse_statement(bare(_query(parts["sqlstmt"]))).select_stmt
        if len(select.target_list) != len(numbers) or select.distinct_clause or select.sort_clause:
            raise _Unreadable
        values = [("found", "bool", as_subquery(select, pg.EXISTS_SUBLINK))]
        for number, item in zip(numbers, select.target_list, strict=True):
            value = as_subquery(select)
            one = value.sub_link.subselect.select_stmt
            del one.target_list[:]
            one.target_list.append(item)
            if len(numbers) == 1 and not kind_of(one.limit_count):  # INTO takes the first row
                one.limit_count.CopyFrom(_value("1"))
                one.limit_option = pg.LIMIT_OPTION_COUNT
            values.append(_binding(self._variables[number], value))
        return values


def _binding(variable: dict[str, Any], value: Node) -> tuple[str, str, Node]:
    kind = variable.get("datatype", {}).get("PLpgSQL_type", {}).get("typname", "")
    if kind.isidentifier():
        return variable["refname"], kind, value
    # The parser does not know its type. An enum or a record needs no cast to hold a column.
    selected = value.sub_link.subselect.select_stmt.target_list
    is_column = selected and kind_of(selected[0].res_target.val) == "column_ref"
    if not (value.a_const.isnull or (is_column and "%" not in kind)):
        raise _Unreadable
    return variable["refname"], "", value


def _query(expression: dict[str, Any]) -> str:
    return str(expression["PLpgSQL_expr"]["query"])


def _value(text: str) -> Node:
    select = parse_statement(bare(f"select {text}")).select_stmt
    if len(select.target_list) != 1:
        raise _Unreadable
    return select.target_list[0].res_target.val if is_bare(select) else as_subquery(select)
