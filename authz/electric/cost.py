"""What a client's filter costs Electric, which can be far more than its length suggests.

Electric writes a parameter out at each use, copies the left side of IN for each item, and works
out whatever has no column in it before it asks PostgreSQL.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from google.protobuf.message import Message
from postgast import pg_query_pb2 as pg

from authz.electric.sql import BadSql, Node, find_all, kind_of, name_of


class Size(NamedTuple):
    parts: int  # columns, values and operators; each takes Electric up to 2 kB
    text: int  # characters of values, counted each time that Electric goes through them again
    calls: int  # of functions


FOR_A_SUBSET = Size(parts=36_000, text=200_000, calls=2_000)
# A shape's own filter runs on each change, in one process for all shapes.
FOR_A_SHAPE = Size(parts=5_000, text=10_000, calls=25)
_MAX_ELEMENT = 100_000  # characters
_COPIES = {pg.AEXPR_DISTINCT: 2, pg.AEXPR_NOT_DISTINCT: 2}
_COPIES |= {pg.AEXPR_BETWEEN: 2, pg.AEXPR_NOT_BETWEEN: 2}
_COPIES |= {pg.AEXPR_BETWEEN_SYM: 4, pg.AEXPR_NOT_BETWEEN_SYM: 4}
_ADVICE = "give a list once, as in id = ANY($1), or ask in several subsets"


def check_cost(condition: Node, params: Mapping[str, str], limit: Size) -> None:
    """Raises BadSql. The tree must have passed `read_filter`."""
    counter = _Counter(params)
    size = counter.size(condition)
    if size.text - counter.written > limit.text:
        raise BadSql(f"makes Electric repeat over {limit.text} characters of its values; {_ADVICE}")
    if size.parts > limit.parts:
        raise BadSql(f"has over {limit.parts} parts once Electric writes it out; {_ADVICE}")
    if size.calls > limit.calls:
        raise BadSql(
            f"makes over {limit.calls} calls of functions; a call before IN counts for each item"
        )


class _Counter:
    def __init__(self, params: Mapping[str, str]) -> None:
        self._params = params
        self._seen: set[int] = set()
        self.written = 0  # characters of values, counted once

    def size(self, node: Node) -> Size:
        kind = kind_of(node)
        if kind in ("param_ref", "a_const"):
            text = self._text(node)
            return Size((3 if kind == "param_ref" else 1) + _parts_of(text), len(text), 0)
        if kind == "column_ref":
            return Size(1, 0, 0)
        _check_not_folded(node)
        test, operands = node.a_expr, list(_operands(getattr(node, kind)))
        parts, length, calls = map(sum, zip(Size(1, 0, 0), *map(self.size, operands), strict=True))
        if test.kind == pg.AEXPR_IN:
            more, left = len(test.rexpr.list.items) - 1, _Counter(self._params).size(test.lexpr)
            parts += more * (left.parts + 1)
            return Size(parts, length + more * left.text, calls + more * left.calls)
        if copies := _COPIES.get(test.kind):
            return Size(copies * parts, copies * length, copies * calls)
        if kind == "func_call" or name_of(test.name) == "||" or _is_second_cast(node):
            self.written -= length  # it goes through its operands' text once more
            return Size(parts, length, calls + 1 if kind == "func_call" else calls)
        # As measured: Electric takes more for an ARRAY's element, and far more for an AND or OR.
        parts += len(node.a_array_expr.elements) + 4 * len(node.bool_expr.args)
        return Size(parts, length, calls)

    def _text(self, node: Node) -> str:
        number = node.param_ref.number
        text = self._params.get(str(number), "") if number else node.a_const.sval.sval
        if number not in self._seen:
            self.written += len(text)
            if len(text) > _MAX_ELEMENT and max(map(len, text.split(","))) > _MAX_ELEMENT:
                raise BadSql(f"has a value of over {_MAX_ELEMENT} characters that is not a list")
        if number:
            self._seen.add(number)
        return text


def _parts_of(text: str) -> int:
    """As measured: two elements of a list, 50 characters or five escapes cost what a part does."""
    return (text.count(",") + text.count("{")) // 2 + len(text) // 50 + text.count("\\") // 5


def _operands(part: Message) -> Iterator[Node]:
    for field, value in part.ListFields():
        if field.message_type and field.name not in ("name", "funcname", "type_name"):
            yield from value if field.is_repeated else [value]


def _is_second_cast(node: Node) -> bool:
    return kind_of(node.type_cast.arg) not in ("", "param_ref", "a_const")


def _check_not_folded(node: Node) -> None:
    """On values alone, these can keep Electric busy for as long as a client likes."""
    test, operator = node.a_expr, name_of(node.a_expr.name)
    is_costly = operator in ("^", "&&", "@>", "<@")
    if is_costly and not (_reads_the_row(test.lexpr) or _reads_the_row(test.rexpr)):
        raise BadSql(f"has {operator} between values; send the result")
    is_like = name_of(node.func_call.funcname) in ("like", "ilike") and node.func_call.args
    text = node.func_call.args[0] if is_like else test.lexpr
    if ("~~" in operator or is_like) and not _reads_the_row(text):
        raise BadSql("has LIKE on a value; put a column before it")


def _reads_the_row(node: Node) -> bool:
    """Whether Electric leaves it to PostgreSQL, or else finds it null."""
    kind = kind_of(node)
    if kind == "coalesce_expr":
        return _is_never_folded(node.coalesce_expr.args[0])
    if kind == "min_max_expr" or name_of(node.func_call.funcname).startswith(("concat", "array_")):
        return any(map(_is_never_folded, _operands(getattr(node, kind))))
    if kind == "a_indirection":
        return kind_of(node.a_indirection.arg) == "column_ref"
    if kind in ("type_cast", "func_call") or node.a_expr.kind == pg.AEXPR_OP:
        return any(map(_reads_the_row, _operands(getattr(node, kind))))
    return kind == "column_ref"


def _is_never_folded(node: Node) -> bool:
    """An operator beside NULL is folded to null, which COALESCE or CONCAT makes a value again."""
    for part in find_all(node, pg.A_Expr, pg.A_Indirection, pg.FuncCall):
        is_call = isinstance(part, pg.FuncCall)
        if not is_call or (len(part.args) > 1 and name_of(part.funcname) != "concat"):
            return False
    return _reads_the_row(node)
