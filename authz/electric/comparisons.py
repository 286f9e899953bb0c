"""Filters that cannot fail on a row's data.

Electric runs `WHERE grant AND (filter)`, and Postgres may evaluate the filter first, on rows
outside the grant. Whether it then fails would tell the client what those rows hold.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.sql import BadSql, Node, find_all, kind_of, name_of, operands_of

_COMPARISONS = {"=", "<>", "<", ">", "<=", ">=", "&&", "@>", "<@"}
_BY_OPERATOR = {
    *(pg.AEXPR_OP, pg.AEXPR_OP_ANY, pg.AEXPR_OP_ALL),
    *(pg.AEXPR_IN, pg.AEXPR_DISTINCT, pg.AEXPR_NOT_DISTINCT),
}
_BETWEEN = {pg.AEXPR_BETWEEN, pg.AEXPR_NOT_BETWEEN, pg.AEXPR_BETWEEN_SYM, pg.AEXPR_NOT_BETWEEN_SYM}
# No floats: a numeric column would be converted to meet one, and might overflow.
_CONSTANT_TYPES = {
    *("bool", "int2", "int4", "int8", "numeric", "uuid", "bytea", "jsonb", "text", "varchar"),
    *("date", "time", "timestamp", "timestamptz", "interval"),
}
_NEAR_DATE = re.compile(r"[0-9]{4}-[0-9 T:.+Z-]*").fullmatch
_MAX_WILDCARDS = 100  # each takes a level of Postgres' stack
_MAX_QUICK_LENGTH = 200
QUICK_PATTERN = f"one % before its end, with {_MAX_QUICK_LENGTH} characters at most after it"
_MAX_TEXT = 100_000  # of patterns, counting a parameter at each use
_MAX_CONCAT = 20  # arguments; text cannot grow past 1 GB


def check_only_compares(condition: Node, params: Mapping[str, str]) -> list[str]:
    """Raises BadSql, or returns the LIKE patterns. The tree must have passed `read_filter`."""
    checker = _Checker(condition, params)
    checker.condition(condition)
    return checker.patterns()


def could_fail(advice: str) -> BadSql:
    return BadSql(f"could fail on a row outside the shape, and so reveal it; {advice}")


def _uses(*trees: Node) -> Counter[int]:
    return Counter(use.number for tree in trees for use in find_all(tree, pg.ParamRef))


def is_safe_pattern(pattern: str) -> bool:
    """One that ends in its escape character fails, but only on rows that match so far."""
    pattern = pattern.rstrip(" ")  # as char(n) would
    escapes = len(pattern) - len(pattern.rstrip("\\"))
    return escapes % 2 == 0 and pattern.count("%") <= _MAX_WILDCARDS


def is_quick_pattern(pattern: str) -> bool:
    """In a shape's own filter, Electric runs it as a backtracking regex on everyone's changes."""
    unescaped = re.sub(r"\\.", "x", pattern, flags=re.DOTALL)
    after_wildcard = unescaped.removesuffix("%").partition("%")[2]
    return "%" not in after_wildcard and len(after_wildcard) <= _MAX_QUICK_LENGTH


class _Checker:
    def __init__(self, condition: Node, params: Mapping[str, str]) -> None:
        self._params = params
        self._uses = _uses(condition)
        self._patterns: list[Node] = []
        self._concatenated = 0  # arguments so far, in the outermost CONCAT and those inside it
        self._text_left = _MAX_TEXT

    def condition(self, node: Node) -> None:
        if kind_of(node) != "bool_expr":
            return self._compared([node])
        for part in node.bool_expr.args:
            self.condition(part)

    def _compared(self, operands: Sequence[Node]) -> None:
        """Operands that Postgres converts to fit each other."""
        typed = [operand for operand in operands if not self._is_untyped(operand)]
        if len(typed) == 1 and kind_of(typed[0]) == "coalesce_expr":
            # Beside anything typed, a default could be converted on only some rows, and overflow.
            typed = [arg for arg in typed[0].coalesce_expr.args if not self._is_untyped(arg)]
            if len(typed) > 1:
                raise could_fail("use COALESCE of several columns only with LIKE, lower or upper")
        for operand in typed:
            self._value(operand)

    def _is_untyped(self, node: Node) -> bool:
        """Electric types a parameter at its first use, so at another it is as good as cast."""
        kind = kind_of(node)
        return kind == "a_const" or (kind == "param_ref" and self._uses[node.param_ref.number] == 1)

    def _value(self, node: Node) -> None:
        match kind := kind_of(node):
            case "column_ref" | "a_const" | "param_ref":
                pass
            case "a_expr":
                self._comparison(node.a_expr)
            case "null_test" | "boolean_test":
                self._compared([getattr(node, kind).arg])
            case "type_cast":
                self._cast(node.type_cast)
            case "func_call":
                self._call(node.func_call)
            case "a_array_expr":
                for element in node.a_array_expr.elements:
                    self._constant(element)
            case "coalesce_expr":
                raise could_fail("compare COALESCE with plain values, each used once")
            case "bool_expr":  # Electric would print it without its brackets
                raise BadSql("has AND, OR or NOT inside a comparison")
            case _:
                raise could_fail("only compare columns and values")

    def _text(self, node: Node) -> None:
        """An operand that must be text, or the query fails before any row is read."""
        for part in node.coalesce_expr.args or [node]:
            self._value(part)

    def _comparison(self, test: pg.A_Expr) -> None:
        compares = test.kind in _BY_OPERATOR and name_of(test.name) in _COMPARISONS
        if test.kind in (pg.AEXPR_LIKE, pg.AEXPR_ILIKE):
            self._text(test.lexpr)
            self._value(test.rexpr)
            self._patterns.append(test.rexpr)
        elif compares or test.kind in _BETWEEN:
            self._compared(operands_of(test))
        else:
            raise could_fail("use no arithmetic, and no operator that does not compare")

    def _call(self, call: pg.FuncCall) -> None:
        name = name_of(call.funcname)
        if name in ("lower", "upper", "length") and len(call.args) == 1:
            self._text(call.args[0])
        elif name == "concat":
            outer = self._concatenated
            self._concatenated += len(call.args)
            if self._concatenated > _MAX_CONCAT:
                raise could_fail(f"give CONCAT at most {_MAX_CONCAT} arguments")
            for argument in call.args:
                self._compared([argument])
            self._concatenated = self._concatenated if outer else 0
        else:
            raise could_fail("call only lower, upper, length, CONCAT and COALESCE")

    def _constant(self, node: Node) -> None:
        value = node.type_cast.arg if node.HasField("type_cast") else node
        if kind_of(value) not in ("a_const", "param_ref"):
            raise could_fail("put only values in an ARRAY")
        self._value(node)

    def _cast(self, cast: pg.TypeCast) -> None:
        target, is_array = name_of(cast.type_name.names), bool(cast.type_name.array_bounds)
        if cast.type_name.typmods or target not in _CONSTANT_TYPES:
            raise could_fail("cast to no float, and give no length or precision")
        if target == "text" and not is_array:
            return self._compared([cast.arg])
        # The first cast of a value happens before any row is read; a second one may not.
        if not self._is_untyped(cast.arg):
            raise could_fail("cast columns only to text, and a parameter only if it is used once")
        # In a list, these may be converted to timestamptz at the first row that gets that far.
        is_date = target in ("date", "timestamp") and not is_array
        if is_date and not _NEAR_DATE(self._text_of(cast.arg)):
            raise could_fail("write dates that are cast as YYYY-MM-DD")

    def patterns(self) -> list[str]:
        texts = [self._text_of(node) for node in self._patterns]
        used_elsewhere = self._uses - _uses(*self._patterns)
        for node, pattern in zip(self._patterns, texts, strict=True):
            # Another use could type a parameter as one that cuts it short, after a backslash.
            may_be_cut = "\\" in pattern and any(n in used_elsewhere for n in _uses(node))
            if may_be_cut or not is_safe_pattern(pattern):
                raise could_fail(
                    f"a LIKE pattern may have {_MAX_WILDCARDS} %, and no \\ at its end or in a "
                    "parameter that has other uses"
                )
        return texts

    def _text_of(self, node: Node) -> str:
        """The text of a constant, but for its case."""
        match kind_of(node):
            case "param_ref":
                text = self._params.get(str(node.param_ref.number), "")
                self._text_left -= len(text)
                if self._text_left < 0:
                    raise BadSql(f"has over {_MAX_TEXT} characters of LIKE patterns")
                return text
            case "a_const":
                is_text = node.a_const.WhichOneof("val") in (None, "sval")
                return node.a_const.sval.sval if is_text else "0"
            case "type_cast" if _is_text_type(node.type_cast.type_name):
                return self._text_of(node.type_cast.arg)
            case "func_call" if name_of(node.func_call.funcname) != "length":
                return "".join(map(self._text_of, node.func_call.args))
        raise could_fail("make a LIKE pattern of values, not of columns")


def _is_text_type(name: pg.TypeName) -> bool:
    return name_of(name.names) in ("text", "varchar") and not name.array_bounds
