"""What a CEL expression reads, from its tree."""

from collections.abc import Iterator
from typing import NamedTuple

from authz.policy.cel_tree_pb2 import Expr

_LESSER_SIDE = {"_<_": 0, "_<=_": 0, "_>_": 1, "_>=_": 1}


class Read(NamedTuple):
    variable: str
    key: str | None  # None for all of the variable, or for a key that is computed


_ROWS = Read("answer", "rows")


class Reads:
    def __init__(self, root: Expr) -> None:
        self.tree = root
        # With those of a loop's variable that has a variable's name. It must never be too few,
        # or `has()` would be false for a claim that is there.
        self.possible: list[Read] = []
        self.certain: list[Read] = []
        self.values_read: set[Read] = set()  # the certain ones, less those that it only tests for
        self.words: set[str] = set()  # the fields and text that it spells out
        self.tested: set[str] = set()  # the variables that it asks whether they have some key
        self.constants: set[str | bool] = set()  # its text and its true or false
        self.issuers_named: set[str] = set()  # the text that it compares `issuer` with
        self.has_upper_limit = False  # as `size(x) < 9` has
        self._visit(root, frozenset())
        named = list(_of_a_row(root, frozenset())) if _ROWS in self.certain else []
        # The columns of `answer.rows` that it counts on. One under has() need not be there.
        self.columns = {name for name, _ in named} - {name for name, is_test in named if is_test}
        self.only = None if _is_a_test(root) else _read_of(root)  # as in just `claims.sub`
        is_sum = root.call.function == "_+_"
        self.suffix = Expr.FromString(root.call.args[1]).constant.text if is_sum else ""

    def _visit(self, expr: Expr, loop_variables: frozenset[str]) -> None:
        if read := _read_of(expr):
            is_global = read.variable.startswith(".") or read.variable not in loop_variables
            read = read._replace(variable=read.variable.lstrip("."))
            self.possible.append(read)
            self.words.add(read.key or "")
            if is_global:
                self.certain.append(read)
                if _is_a_test(expr):
                    self.tested.add(read.variable)
                else:
                    self.values_read.add(read)
        elif expr.HasField("loop"):
            loop = expr.loop
            self._visit(Expr.FromString(loop.range), loop_variables)
            for part in (loop.start, loop.condition, loop.step, loop.result):
                self._visit(Expr.FromString(part), loop_variables | {loop.variable})
        else:
            self.words |= {expr.select.field, expr.constant.text}
            self.constants.update(value for _, value in expr.constant.ListFields())
            self.issuers_named.update(_issuers_named(expr))
            if (side := _LESSER_SIDE.get(expr.call.function)) is not None:
                lesser = Expr.FromString(expr.call.args[side])
                self.has_upper_limit |= not lesser.HasField("constant")
            for part in filter(None, _parts(expr)):
                self._visit(Expr.FromString(part), loop_variables)


def _issuers_named(expr: Expr) -> Iterator[str]:
    is_comparison = expr.call.function in ("_==_", "_!=_", "@in")
    sides = list(map(Expr.FromString, expr.call.args)) if is_comparison else []
    if any(side.name.name == "issuer" for side in sides):
        items = [Expr.FromString(item) for side in sides for item in side.list.elements]
        yield from (one.constant.text for one in (*sides, *items) if one.constant.HasField("text"))


def _of_a_row(expr: Expr, rows: frozenset[str]) -> Iterator[tuple[str, bool]]:
    """Each column that is read, and whether that only tests for it.

    `rows` are the loop variables that hold one of `answer.rows`.
    """
    if expr.HasField("loop"):
        loop, over = expr.loop, Expr.FromString(expr.loop.range)
        yield from _of_a_row(over, rows)
        inside = rows | {loop.variable} if _are_rows(over) else rows - {loop.variable}
        if loop.variable != _ROWS.variable:
            yield from _of_a_row(Expr.FromString(loop.step), inside)
    holder, key = _holder_and_key(expr)
    is_indexed = holder.call.function == "_[_]" and _are_rows(Expr.FromString(holder.call.args[0]))
    if key is not None and (is_indexed or holder.name.name in rows):
        yield key, _is_a_test(expr)
    for part in filter(None, _parts(expr)):
        yield from _of_a_row(Expr.FromString(part), rows)


def _are_rows(expr: Expr) -> bool:
    """`answer.rows`, or a filter() of them, whose step is `test ? result + [row] : result`."""
    step = Expr.FromString(expr.loop.step).call
    if step.function != "_?_:_":
        return _read_of(expr) == _ROWS
    lists = (Expr.FromString(part).list for part in Expr.FromString(step.args[1]).call.args)
    added = [Expr.FromString(one).name.name for found in lists for one in found.elements]
    return added == [expr.loop.variable] and _are_rows(Expr.FromString(expr.loop.range))


def _is_a_test(expr: Expr) -> bool:
    return expr.select.is_test or expr.call.function == "@in"


def _parts(expr: Expr) -> Iterator[bytes]:
    yield from (expr.select.operand, expr.call.target, *expr.call.args, *expr.list.elements)
    for entry in expr.map.entries:
        yield from (entry.key, entry.value)


def _read_of(expr: Expr) -> Read | None:
    """For `v`, and for a key of `v`."""
    holder, key = _holder_and_key(expr)
    return Read(holder.name.name, key) if holder.HasField("name") else None


def _holder_and_key(expr: Expr) -> tuple[Expr, str | None]:
    """For `x.key`, `has(x.key)`, `x["key"]` and `"key" in x`. Anything else has no key."""
    if expr.HasField("select"):
        return Expr.FromString(expr.select.operand), expr.select.field
    if expr.call.function in ("_[_]", "@in"):
        first, second = map(Expr.FromString, expr.call.args)
        holder, index = (second, first) if expr.call.function == "@in" else (first, second)
        if index.constant.HasField("text"):
            return holder, index.constant.text
    return expr, None
