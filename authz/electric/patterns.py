"""LIKE as Electric runs it: a backtracking regular expression over bytes."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from postgast import pg_query_pb2 as pg

from authz.electric.sql import Node, kind_of, name_of, walk

# Text, the number of a parameter, or None for anything else.
Piece: TypeAlias = str | int | None


class Like(NamedTuple):
    text: Node
    whole_pattern: Node
    pattern: list[Piece]
    is_negated: bool
    ignores_case: bool

    @property
    def ends_open(self) -> bool:
        return isinstance(last := self.pattern[-1], str) and last.endswith("%")

    @property
    def prefix(self) -> str | None:
        """The `abc` of a pattern that is spelled out as `abc%`."""
        is_spelled = all(isinstance(piece, str) for piece in self.pattern)
        start = self.start(()) if is_spelled else None
        return start if start and "_" not in start else None

    def start(self, params: Sequence[str]) -> str | None:
        """The `a_c` of a pattern that is `a_c%` with these values."""
        match = re.fullmatch(r"([^%\\]+)%", self.filled(params))
        return match[1] if match and not (self.ignores_case or None in self.pattern) else None

    def filled(self, params: Sequence[str]) -> str:
        """With a letter for each piece that is not known."""

        def text_of(piece: Piece) -> str:
            if isinstance(piece, int) and piece <= len(params):
                return params[piece - 1]
            return piece if isinstance(piece, str) else "x"

        return "".join(map(text_of, self.pattern))

    def misreading(self, params: Sequence[str], unsafe_outcome: bool) -> str | None:
        """Why Electric could wrongly give this outcome, line breaks and letter case aside."""
        pattern, fears_match = self.filled(params), unsafe_outcome != self.is_negated
        if "\\" in pattern:
            return "Electric does not take \\ as an escape in a LIKE pattern"
        if re.search("_%*_" if fears_match else "_", pattern):
            return "Electric's _ in a LIKE pattern stands for a byte, not a character"
        return None


def like_in(test: Node) -> Like | None:
    is_plain = test.a_expr.kind in (pg.AEXPR_LIKE, pg.AEXPR_ILIKE, pg.AEXPR_OP)
    return _like(test.a_expr) if is_plain and "~~" in name_of(test.a_expr.name) else None


def likes_in(tree: Node) -> list[Like]:
    return [_like(p) for p in walk(tree) if isinstance(p, pg.A_Expr) and "~~" in name_of(p.name)]


def _like(test: pg.A_Expr) -> Like:
    name = name_of(test.name)
    return Like(test.lexpr, test.rexpr, _pieces(test.rexpr), name[0] == "!", name[-1] == "*")


class PatternPart(NamedTuple):
    is_last: bool
    follows_wildcard: bool  # or another parameter, which could hold one


def pattern_parameters(condition: Node) -> dict[int, PatternPart]:
    """Each `$n` in the pattern of a LIKE, and where it stands."""
    used, last, following = set(), set(), set()
    for like in likes_in(condition):
        parts = [p for p in walk(like.whole_pattern) if isinstance(p, pg.ParamRef | pg.A_Const)]
        parts.sort(key=lambda part: part.location)
        wild = [p for p in parts if isinstance(p, pg.ParamRef) or "%" in p.sval.sval]
        used |= {p.number for p in wild if isinstance(p, pg.ParamRef)}
        following |= {p.number for p in wild[1:] if isinstance(p, pg.ParamRef)}
        last |= {p.number for p in parts[-1:] if isinstance(p, pg.ParamRef)}
    return {number: PatternPart(number in last, number in following) for number in used}


def _pieces(node: Node) -> list[Piece]:
    kind = kind_of(node)
    if kind == "param_ref":
        return [node.param_ref.number]
    if node.a_const.HasField("sval"):
        return [node.a_const.sval.sval]
    if kind == "type_cast" and not node.type_cast.type_name.typmods:
        return _pieces(node.type_cast.arg)
    if name_of(node.a_expr.name) == "||":
        return _pieces(node.a_expr.lexpr) + _pieces(node.a_expr.rexpr)
    if name_of(node.func_call.funcname) == "concat" and node.func_call.args:
        return [piece for argument in node.func_call.args for piece in _pieces(argument)]
    if name_of(node.func_call.funcname) in ("lower", "upper") and node.func_call.args:
        return [*_pieces(node.func_call.args[0]), None]
    return [None]
