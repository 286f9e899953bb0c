"""SQL as syntax trees, from PostgreSQL's own parser. Errors quote none of the text."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeAlias, cast

import postgast
from google.protobuf.message import DecodeError, Message
from postgast import pg_query_pb2 as pg

from authz.base.cache import cached
from authz.electric.literals import is_storable

Node: TypeAlias = pg.Node

MAX_BYTES = 64 * 1024  # as in Electric
CONDITION_PREFIX = "SELECT WHERE "  # positions in the tree of a condition count this too
_MAX_NESTING = 4000  # the parser recurses in C, and crashes the process at ten times this
POSITIONS = {"location", "list_start", "list_end", "rexpr_list_start", "rexpr_list_end"}
_COMMENTS = {pg.SQL_COMMENT, pg.C_COMMENT}
_COMMA, _SEMICOLON = map(ord, ",;")
_BRACKETS = {ord("("): 1, ord(")"): -1}  # what each adds to the depth
# These deepen a tree only together with a bracket or some other token.
_FLAT = {
    *(pg.IDENT, pg.SCONST, pg.ICONST, pg.FCONST, pg.PARAM, pg.NULL_P, pg.TRUE_P, pg.FALSE_P),
    *(pg.AND, pg.OR, _COMMA),
    *(pg.NOT_EQUALS, pg.LESS_EQUALS, pg.GREATER_EQUALS, *map(ord, "<=>")),
}


class BadSql(ValueError):
    """Its text completes a sentence about the SQL, such as "is too long"."""


def _tokens(text: str) -> Sequence[pg.ScanToken]:
    if not is_storable(text):
        raise BadSql("holds a NUL, or text that is not Unicode")
    if len(text.encode()) > MAX_BYTES:
        raise BadSql(f"is over {MAX_BYTES} bytes; put long lists in a parameter")
    try:
        return cast(Sequence[pg.ScanToken], postgast.scan(text).tokens)
    except (postgast.PgQueryError, UnicodeError):
        raise BadSql("has a quote or comment that is not closed, or a bad escape") from None


def _check_tokens(kinds: list[int]) -> None:
    deepest = max(accumulate((_BRACKETS.get(kind, 0) for kind in kinds), initial=0))
    nesting = sum(kind not in _FLAT and kind not in _BRACKETS for kind in kinds)
    if nesting + 3 * deepest > _MAX_NESTING:
        raise BadSql("has too many operators or brackets")
    if _SEMICOLON in kinds or not _COMMENTS.isdisjoint(kinds):
        raise BadSql("has a comment or a semicolon")


def parse_statement(text: str, prefix: str = "") -> Node:
    _check_tokens([token.token for token in _tokens(text)])
    try:
        statements = postgast.parse(prefix + text).stmts
    except postgast.PgQueryError as error:
        position = max(error.cursorpos - len(prefix), 1)
        raise BadSql(f"has a syntax error at character {position}") from None
    except DecodeError:
        raise BadSql("is nested too deeply") from None
    if not statements:
        raise BadSql("is empty")
    return statements[0].stmt


def _only_clause(text: str, prefix: str, clause: str) -> pg.SelectStmt:
    select = parse_statement(text, prefix).select_stmt
    if {field.name for field, _ in select.ListFields()} != {clause, "limit_option", "op"}:
        raise BadSql("is followed by another clause")
    return select


def parse_condition(text: str) -> Node:
    return _only_clause(text, CONDITION_PREFIX, "where_clause").where_clause


def parse_sort_keys(text: str) -> Sequence[Node]:
    return list(_only_clause(text, "SELECT ORDER BY ", "sort_clause").sort_clause)


@cached
def only_compares(text: str, parameters: int) -> bool:
    """Whether it is a short row of plain comparisons, with no `$n` past those that it has.

    This is far quicker than parsing it.
    """
    tokens, data = _tokens(text), text.encode()
    used = {data[token.start : token.end] for token in tokens if token.token == pg.PARAM}
    is_flat = len(tokens) < 200 and all(token.token in _FLAT for token in tokens)
    return is_flat and used <= {b"$%d" % (index + 1) for index in range(parameters)}


def has_line_comment(text: str) -> bool:
    return any(token.token == pg.SQL_COMMENT for token in _tokens(text))


def bare(text: str) -> str:
    """Trusted SQL without its comments and final semicolons, which clients may not send."""
    data, tokens = bytearray(text.encode()), _tokens(text)
    for token in tokens:
        if token.token in _COMMENTS:
            data[token.start : token.end] = b" " * (token.end - token.start)
    return data.decode().rstrip("; \t\r\n")


def renumbered(text: str, by: int) -> str:
    """Trusted SQL with that much added to each `$n`."""
    data = bytearray(text.encode())
    for token in reversed([token for token in _tokens(text) if token.token == pg.PARAM]):
        data[token.start : token.end] = b"$%d" % (int(data[token.start + 1 : token.end]) + by)
    return data.decode()


def kind_of(node: Node) -> str:
    return node.WhichOneof("node") or ""


def operands_of(test: pg.A_Expr) -> list[Node]:
    """Its left side, then its right side, or each item there under IN and BETWEEN."""
    return [test.lexpr, *(test.rexpr.list.items or [test.rexpr])]


def name_of(parts: Sequence[Node]) -> str:
    """The dotted name of a function, operator or type."""
    return ".".join(part.string.sval for part in parts).removeprefix("pg_catalog.")


def column_name(node: Node) -> str:
    return name_of(node.column_ref.fields)


def uncast(node: Node) -> Node:
    return uncast(node.type_cast.arg) if kind_of(node) == "type_cast" else node


def walk(root: Message, skip: str = "") -> Iterator[Any]:
    """Every message in a tree, parents first, but for those in fields named `skip`."""
    pending = [iter((root,))]
    while pending:
        message = next(pending[-1], None)
        if message is None:
            pending.pop()
            continue
        yield message
        for field, value in message.ListFields():
            if field.message_type and field.name != skip:
                pending.append(iter(value if field.is_repeated else (value,)))


def find_all(root: Message, *kinds: type, skip: str = "") -> list[Any]:
    return [part for part in walk(root, skip) if isinstance(part, kinds)]
