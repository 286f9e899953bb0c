"""LIKE as Electric runs it: a backtracking regular expression over bytes."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from postgast import pg_query_pb2 as pg

from authz.electric.operands import parts_of
from authz.electric.sql import Node, find_all, kind_of, name_of

# Text, the number of a parameter, or None for anything else.
Piece: TypeAlias = str | int | None
_FIXED = re.compile(r"(?P<text>(?:[^%_\\]|\\.)*+)(?P<wildcard>%*)", re.DOTALL).fullmatch
_LOOSE_KINDS = ("type_cast", "a_array_expr")


class Pattern(NamedTuple):
    pieces: tuple[Piece, ...]
    is_negated: bool
    ignores_case: bool

    @property
    def has_parameter(self) -> bool:
        return any(isinstance(piece, int) for piece in self.pieces)

    @property
    def ends_open(self) -> bool:
        last = self.pieces[-1]
        return isinstance(last, str) and re.sub(r"\\.", "x", last).endswith("%")

    @property
    def fixed(self) -> list[str | int] | None:
        """The `abc` of `abc%` or `abc`, without its escapes. None for any other kind of pattern.

        Only the first kind may have parameters, as a whole pattern's could be of any kind.
        """
        fixed: list[str | int] = []
        for index, piece in enumerate(self.pieces, 1):
            if isinstance(piece, int):
                fixed.append(piece)
                continue
            match = None if piece is None else _FIXED(piece)
            if not match or (match["wildcard"] and index < len(self.pieces)):
                return None
            if match["text"]:
                fixed.append(re.sub(r"\\(.)", r"\1", match["text"], flags=re.DOTALL))
        return None if self.ignores_case or (self.has_parameter and not self.ends_open) else fixed

    def filled(self, params: Sequence[str]) -> str:
        """With a letter for each piece that is not known."""

        def text_of(piece: Piece) -> str:
            if isinstance(piece, int) and piece <= len(params):
                return params[piece - 1]
            return piece if isinstance(piece, str) else "x"

        return "".join(map(text_of, self.pieces))

    def misreading(self, params: Sequence[str], unsafe_outcome: bool) -> str | None:
        """Why Electric could wrongly give this outcome, line breaks and letter case aside."""
        pattern, is_match_unsafe = self.filled(params), unsafe_outcome != self.is_negated
        if "\\" in pattern:
            return "Electric does not take \\ as an escape in a LIKE pattern"
        if re.search("_%*_" if is_match_unsafe else "_", pattern):
            return "Electric's _ in a LIKE pattern stands for a byte, not a character"
        return None


def pattern_of(test: Node) -> Pattern | None:
    """None unless it is a LIKE or an ILIKE, with no ANY or ALL."""
    like, name = test.a_expr, name_of(test.a_expr.name)
    if like.kind not in (pg.AEXPR_LIKE, pg.AEXPR_ILIKE, pg.AEXPR_OP) or "~~" not in name:
        return None
    return Pattern(tuple(pieces_of(like.rexpr)), name[0] == "!", name[-1] == "*")


def likes_in(tree: Node) -> list[pg.A_Expr]:
    return [test for test in find_all(tree, pg.A_Expr) if "~~" in name_of(test.name)]


class PatternPart(NamedTuple):
    is_last: bool
    follows_wildcard: bool  # or another parameter, which could hold one


def pattern_parameters(condition: Node) -> dict[int, PatternPart]:
    """Each `$n` in the pattern of a LIKE, and where it stands."""
    used, last, following = set(), set(), set()
    for like in likes_in(condition):
        parts = find_all(like.rexpr, pg.ParamRef, pg.A_Const)
        parts.sort(key=lambda part: part.location)
        wild = [p for p in parts if isinstance(p, pg.ParamRef) or "%" in p.sval.sval]
        used |= {p.number for p in wild if isinstance(p, pg.ParamRef)}
        following |= {p.number for p in wild[1:] if isinstance(p, pg.ParamRef)}
        last |= {p.number for p in parts[-1:] if isinstance(p, pg.ParamRef)}
    return {number: PatternPart(number in last, number in following) for number in used}


def pieces_of(value: Node, loosely: bool = False) -> list[Piece]:
    """What a text is joined from. `loosely` also looks into an ARRAY, and a cast to a length."""
    kind, function = kind_of(value), name_of(value.func_call.funcname)
    if kind == "param_ref":
        return [value.param_ref.number]
    if value.a_const.HasField("sval"):
        return [value.a_const.sval.sval]
    is_plain_cast = kind == "type_cast" and not value.type_cast.type_name.typmods
    keeps_text = is_plain_cast or function == "concat" or name_of(value.a_expr.name) == "||"
    changes_text = function in ("lower", "upper") or (loosely and kind in _LOOSE_KINDS)
    parts = parts_of(value) if keeps_text or changes_text else ()
    pieces = [piece for part in parts for piece in pieces_of(part, loosely)]
    return pieces if keeps_text and pieces else [*pieces, None]
