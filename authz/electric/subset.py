"""Subset filters that cannot fail on a row's data.

Electric runs `WHERE grant AND (subset)`, and Postgres may evaluate the subset first, on rows
outside the grant. `id = 7 AND (title LIKE 'a%' OR title::bool)` then fails or succeeds depending
on someone else's title, which is enough to read it. So a subset may only compare.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from authz import strict_json
from authz.electric.query import decode
from authz.electric.sort_keys import sorted_columns
from authz.electric.sql import BadSql
from authz.reasons import Reason, Refusal

_MAX_TOKENS = 50_000
# Each token becomes one letter, and the rules below are patterns over those letters.
_TOKEN = re.compile(
    r"""[ \t\r\n]*+(?:
      (?P<v>(?<![\w'&])'(?:[^']|'')*+' | \$[0-9]++(?![\w$]) | -?[0-9]++(?:\.[0-9]++)?(?![\w$.]))
    | (?P<c>(?<![\w&])"(?:[^"]|"")++")
    | (?P<word>[^\W\d]\w*+(?![$]))
    | (?P<o>(?:<@|@>|&&|<>|!=|<=|>=|[<>=])(?![<>=@&!]))
    | (?P<mark>::|[(),\[\]])
    | (?P<end>\Z) )""",
    re.VERBOSE,
)
# Not coalesce or greatest: they can carry a constant into a cast that overflows on some rows.
_WORDS = {
    **dict.fromkeys(("and", "or", "not", "in", "is", "between", "from"), "o"),
    **dict.fromkeys(("any", "all", "some", "length"), "f"),
    **dict.fromkeys(("lower", "upper"), "u"),
    **dict.fromkeys(("like", "ilike"), "l"),
    **dict.fromkeys(("similar", "zone", "collate", "select", "overlaps"), "!"),
    "array": "a",
    "text": "t",
}
_HARMLESS = (
    (re.compile(r"l(?:v|u\(v\))(?=[o),]|\Z)"), "ov"),  # LIKE with a constant pattern
    (re.compile(r"v:[ct](?:\[\])?(?=[o),\]]|\Z)"), "v"),  # one cast of a constant, before any row
    (re.compile(r":t(?=[o),]|\Z)"), ""),  # anything can become text
    (re.compile(r"a\[[v,]*\]"), "v"),
)
# A call of any other function, or a token that none of the patterns above took.
_FORBIDDEN = re.compile(r"[ct)v]\(|[!la:\[\]]")
_MAX_WILDCARDS = 100  # each takes a level of Postgres' stack


def _unsafe() -> Refusal:
    return Refusal(
        Reason.UNSAFE_SUBSET,
        "A subset's where may only compare columns and values, with AND, OR, NOT, IN, ANY, IS, "
        "BETWEEN, lower, upper, length, and LIKE with a constant pattern. Arithmetic, other "
        "functions and casts of columns could reveal rows outside the shape.",
    )


def _tokens(where: str) -> Iterator[tuple[str, str]]:
    """Each token's letter and text."""
    position = 0
    for _ in range(_MAX_TOKENS):
        token = _TOKEN.match(where, position)
        if not token or not token.lastgroup:
            break
        kind, text, position = token.lastgroup, token[token.lastgroup], token.end()
        if kind == "end":
            return
        yield {"word": _WORDS.get(text.lower(), "c"), "mark": text[0]}.get(kind, kind), text
    raise _unsafe()


def check_filter(where: object, params: Sequence[object]) -> None:
    # Electric cuts text at a NUL, and would join a list into text.
    if not isinstance(where, str) or "\0" in where or not all(map(_is_plain, params)):
        raise _unsafe()
    tokens = list(_tokens(where))
    outline = "".join(letter for letter, _ in tokens)
    values = {index: text for index, (letter, text) in enumerate(tokens) if letter == "v"}
    uses = Counter(text.lstrip("$0") for text in values.values() if text[0] == "$")
    for index, text in values.items():
        subtracts = text[0] == "-" and index > 0 and outline[index - 1] not in "o(,["
        # Electric types a parameter at its first use, so a cast at another would be a second one.
        cast_twice = (
            text[0] == "$" and outline[index + 1 : index + 2] == ":" and uses[text.lstrip("$0")] > 1
        )
        if subtracts or cast_twice:
            raise _unsafe()
    texts = (*params, *(text.removesuffix("'") for text in values.values()))
    if "l" in outline and any(_could_fail_as_pattern(str(text)) for text in texts):
        raise _unsafe()
    for pattern, replacement in _HARMLESS:
        outline = pattern.sub(replacement, outline)
    if _FORBIDDEN.search(outline):
        raise _unsafe()


def _is_plain(value: object) -> bool:
    return "\0" not in value if isinstance(value, str) else not isinstance(value, list | dict)


def _could_fail_as_pattern(text: str) -> bool:
    """A pattern that ends in its escape character fails, but only on rows that match so far."""
    text = text.rstrip(" ")  # as char(n) would
    return (len(text) - len(text.rstrip("\\"))) % 2 == 1 or text.count("%") > _MAX_WILDCARDS


def check_subset(protocol: dict[str, str], body: dict[str, Any]) -> None:
    """Electric mixes the URL's subset with the body's, so each filter meets every parameter."""
    sent = {name: decode(pair.partition("=")[2]) for name, pair in protocol.items()}
    params: list[object] = [v for name, v in sent.items() if name.startswith("subset__params[")]
    for group in (sent.get("subset__params"), body.get("params")):
        try:
            group = strict_json.loads(group.encode()) if group and isinstance(group, str) else group
        except ValueError:
            raise Refusal(
                Reason.INVALID_QUERY, "A subset's params must be a JSON object."
            ) from None
        params += group.values() if isinstance(group, dict) else [group]
    for where in (sent.get("subset__where"), body.get("where")):
        if where is not None:
            check_filter(where, params)


def check_order(protocol: dict[str, str], body: dict[str, Any]) -> None:
    for order_by in (
        decode(protocol.get("subset__order_by", "").partition("=")[2]),
        body.get("order_by"),
    ):
        try:
            if not isinstance(order_by, str | None):
                raise BadSql("must be text")
            if order_by:
                sorted_columns(order_by)
        except BadSql as error:
            raise Refusal(Reason.UNSAFE_SUBSET, f"The subset's order_by {error}.") from None
