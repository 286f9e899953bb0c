"""LIKE, which Electric runs as a regular expression over bytes."""

from collections.abc import Sequence

from postgast import pg_query_pb2 as pg

from authz.electric.faults.sites import TestSite, TypedLike, WrittenTest
from authz.electric.operands import TEXTS, UNTYPED, Misread
from authz.electric.patterns import Pattern, pattern_of
from authz.electric.printing import filled, only_if
from authz.electric.sql import Node

# Always true to PostgreSQL. Electric's % stops at a line break, and its pattern may end before one.
_ONE_LINE = "text::text || '.' LIKE '%'"
_NOT_IN_ELECTRIC = "E'\\n\\n' LIKE '%'"


def like_parameter(test: WrittenTest) -> None:
    r"""Electric takes no `\` as an escape, and its `_` stands for one byte."""
    pattern, unsafe = pattern_of(test.node), test.polarity.unsafe_outcome
    # If the written part is misread already, `like_pattern` reports it.
    if pattern and pattern.has_parameter and not pattern.misreading((), unsafe):
        test.whole.deny_if(_uncorrectable, pattern, unsafe)


def _uncorrectable(params: Sequence[str], pattern: Pattern, unsafe: bool) -> str | None:
    cause = pattern.misreading(params, unsafe)
    return None if cause and unsafe != pattern.is_negated and pattern.start(params) else cause


def like_prefix_underscores(test: TestSite) -> None:
    """Electric lets the `__` of a prefix such as `a__b%` match one letter of two bytes."""
    if not (pattern := pattern_of(test.node)):
        return
    text, whole, unsafe = test.node.a_expr.lexpr, test.whole, test.polarity.unsafe_outcome
    if pattern.has_parameter:
        whole.redo_if(_is_misread, pattern, unsafe)
    is_misread = whole.params and _is_misread(whole.params, pattern, unsafe)
    if unsafe != pattern.is_negated and is_misread and (start := pattern.start(whole.params)):
        # To Electric, each _ then stands only for itself.
        prefix, past = whole.add_parameter(start), whole.add_parameter(_after(start) or start)
        within = f"{_NOT_IN_ELECTRIC} OR (text >= prefix AND text < past)"
        only_if(test.node, unsafe, filled(within, text=text, prefix=prefix, past=past))


def _is_misread(params: Sequence[str], pattern: Pattern, unsafe: bool) -> bool:
    return bool(pattern.misreading(params, unsafe))


def like_line_breaks(test: TestSite) -> None:
    """Electric stops `%` at a line break, and ignores a line break at the end."""
    if not (pattern := pattern_of(test.node)):
        return
    text, unsafe = test.node.a_expr.lexpr, test.polarity.unsafe_outcome
    is_match_unsafe = unsafe != pattern.is_negated
    if is_match_unsafe and pattern.ends_open:
        return
    guard = filled(_ONE_LINE, text=text)
    if not is_match_unsafe and (prefix := pattern.prefix) and (after := _after(prefix)):
        # Electric orders text by its bytes, so this finds the prefix on any number of lines.
        outside = f"{_ONE_LINE} OR text < prefix OR text >= past"
        guard = filled(outside, text=text, prefix=_text(prefix), past=_text(after))
    only_if(test.node, unsafe, guard)


def _text(text: str) -> Node:
    return Node(a_const=pg.A_Const(sval=pg.String(sval=text)))


def _after(prefix: str) -> str | None:
    """The first text past all that start with this."""
    following = ord(prefix[-1]) + 1
    return prefix[:-1] + chr(following) if following < 0xD800 else None


def like_pattern(like: TypedLike) -> None:
    r"""Electric misreads a pattern's `\` and `_`, which a column or a call could also hold."""
    if None in like.pattern.pieces:  # as for a column, a call or NULL
        raise Misread("has a LIKE pattern that is not plain text", "use literals and parameters")
    if cause := like.pattern.misreading((), like.polarity.unsafe_outcome):
        raise Misread(f"has a pattern that is misread: {cause}", "use %, or compare with =")


def like_type(like: TypedLike) -> None:
    """Electric matches as PostgreSQL does only on plain text with a deterministic collation."""
    if like.text.type not in {*TEXTS, UNTYPED} or not like.text.equals_by_bytes:
        raise Misread(f"uses LIKE on {like.text.name}", "make that plain text or varchar")


def ilike_case(like: TypedLike) -> None:
    """Electric's `ILIKE` ignores the case of only A to Z, so it keeps too few rows out."""
    if like.pattern.ignores_case and like.polarity.unsafe_outcome == like.pattern.is_negated:
        raise Misread(
            "keeps rows out by ILIKE, and Electric ignores the case of only A to Z",
            "store the text in one case, and use LIKE",
        )
