"""LIKE, which Electric runs as a regular expression over bytes."""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import TestSite, TypedLike, WrittenTest
from authz.electric.operands import TEXTS, UNTYPED, Misread
from authz.electric.patterns import Pattern, pattern_of
from authz.electric.printing import filled, only_if, text_constant
from authz.electric.sql import Node

# Always true to PostgreSQL. Electric's % stops at a line break, and its pattern may end before one.
_ONE_LINE = "text::text || '.' LIKE '%'"
# Beside a subquery, Electric works out each constant before PostgreSQL sees it. So these read the
# text, or PostgreSQL would test a range in its own collation. The constant lets it use an index.
_IN_POSTGRES = r"text::text || E'\n\n' LIKE '%'"
_IN_ELECTRIC = rf"E'\n\n' NOT LIKE '%' AND NOT {_IN_POSTGRES}"
_USE_A_PREFIX = "match a prefix, as in LIKE $1 || '%', and write \\_ for an underscore"
_LAST_CHARACTER = "\U0010ffff"


def like_parameter(test: WrittenTest) -> None:
    r"""Electric takes no `\` as an escape, and its `_` stands for one byte."""
    pattern, unsafe = pattern_of(test.node), test.polarity.unsafe_outcome
    if not (pattern and pattern.has_parameter):
        return
    if pattern.fixed is not None:
        barred = "\\" if unsafe != pattern.is_negated else "\\_%"
        for number in (piece for piece in pattern.fixed if isinstance(piece, int)):
            test.whole.deny_if(_not_a_prefix, number, barred)
    elif not pattern.misreading((), unsafe):  # or else `like_pattern` reports it
        test.whole.deny_if(_misreading, pattern, unsafe)


def _not_a_prefix(params: Sequence[str], number: int, barred: str) -> str | None:
    found = next((one for one in barred if one in params[number - 1]), None)
    return found and f"Electric would misread the {found} of ${number} in a LIKE pattern"


def _misreading(params: Sequence[str], pattern: Pattern, unsafe: bool) -> str | None:
    return pattern.misreading(params, unsafe)


def like_prefix(test: TestSite) -> None:
    r"""Electric misreads a line break, a `\` and a `__` under `LIKE`, but not in a range."""
    pattern, whole = pattern_of(test.node), test.whole
    if not pattern or (fixed := pattern.fixed) is None:
        return
    # A match in Electric is a match in PostgreSQL too, unless the pattern is misread.
    matched = not pattern.is_negated
    if pattern.has_parameter and not pattern.misreading((), matched):
        whole.redo_if(_misreading, pattern, matched)
    is_trusted = pattern.ends_open and not pattern.misreading(whole.params, matched)
    like = "text LIKE pattern" if is_trusted else f"text LIKE pattern AND {_IN_POSTGRES}"
    within = "text >= prefix AND text < past" if pattern.ends_open else "text = prefix"
    either = f"({like}) OR ({_IN_ELECTRIC} AND {within})"
    parts = {"text": test.node.a_expr.lexpr, "pattern": test.node.a_expr.rexpr}
    parts |= {"prefix": _joined(fixed), "past": _joined(_after(fixed))}
    test.node.CopyFrom(filled(either if matched else f"NOT ({either})", **parts))


def _joined(pieces: Sequence[str | int]) -> Node:
    *others, last = pieces or [""]
    if isinstance(last, int):
        node = filled("value::text", value=Node(param_ref=pg.ParamRef(number=last)))
    else:
        node = text_constant(last)
    return filled("others || piece", others=_joined(others), piece=node) if others else node


def _after(prefix: Sequence[str | int]) -> list[str | int]:
    """Text that is past all that start with this, in the order of bytes, which is Electric's."""
    last = prefix[-1] if prefix else None
    if isinstance(last, str) and ord(last[-1]) + 1 < 0xD800:
        return [*prefix[:-1], last[:-1] + chr(ord(last[-1]) + 1)]
    return [*prefix, _LAST_CHARACTER]


def like_line_breaks(test: TestSite) -> None:
    """Electric stops `%` at a line break, and ignores a line break at the end."""
    # Any pattern that is left is a risk. If it is accepted, this lets in no row too many.
    if pattern := pattern_of(test.node):
        unsafe = test.polarity.unsafe_outcome
        if unsafe == pattern.is_negated or not pattern.ends_open:
            only_if(test.node, unsafe, filled(_ONE_LINE, text=test.node.a_expr.lexpr))


def like_pattern(like: TypedLike) -> None:
    r"""Electric misreads a pattern's `\` and `_`, which a column or a call could also hold."""
    if None in like.pattern.pieces:  # as for a column, a call or NULL
        raise Misread("has a LIKE pattern that is not plain text", "use literals and parameters")
    cause = like.pattern.misreading((), like.polarity.unsafe_outcome)
    if cause and like.pattern.fixed is None:
        raise Misread(f"has a pattern that is misread: {cause}", _USE_A_PREFIX)


def like_type(like: TypedLike) -> None:
    """Electric matches as PostgreSQL does only on plain text with a deterministic collation."""
    if like.text.type not in {*TEXTS, UNTYPED} or not like.text.equals_by_bytes:
        raise Misread(f"uses LIKE on {like.text.name}", "make that plain text or varchar")


def ilike_case(like: TypedLike) -> None:
    """Electric's `ILIKE` ignores the case of only A to Z, and misses text with a line break."""
    if like.pattern.ignores_case:
        raise Misread(
            "has ILIKE, and Electric ignores the case of only A to Z, on one line",
            "store the text in one case, and use = or LIKE",
        )


def like_not_prefix(like: TypedLike) -> None:
    """Electric misses text with a line break, which can be corrected only for a prefix."""
    if like.pattern.fixed is None and not like.pattern.ignores_case:
        raise Misread(
            "has a LIKE pattern that is not a prefix, so Electric misses text with a line break",
            f"{_USE_A_PREFIX}, or keep the outcome in a boolean column",
        )
