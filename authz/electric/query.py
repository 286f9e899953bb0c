"""Reading a client's query, and writing the one that Electric gets."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from authz.electric.filters import closed
from authz.electric.identifiers import parse_columns, parse_table, spell_columns
from authz.electric.shape import Grant, Stated
from authz.reasons import Reason, Refusal

SHAPE_PATH = "/v1/shape"
SHAPE_PARAMS = frozenset({"table", "where", "columns", "queryable_columns"})
SUBSET_KEYS = ("where", "params", "limit", "offset", "order_by", "where_expr", "order_by_expr")
_POSITION = frozenset(
    {"offset", "handle", "live", "live_sse", "experimental_live_sse", "cursor"}
    | {"expired_handle", "cache-buster"}
)
PROTOCOL_PARAMS = _POSITION | {"log", "replica"} | {f"subset__{key}" for key in SUBSET_KEYS}
NO_SUCH_HANDLE = "handle=0-0"  # Electric answers it with 409 and the shape's true handle
NEVER_PASSED = SHAPE_PARAMS | {"params", "subset", "secret", "api_secret", "source_id"}

_NUMBERED = re.compile(r"(subset__)?params\[([1-9][0-9]{0,4})\]").fullmatch
_UNRESERVED = re.compile(r"[A-Za-z0-9._~-]*").fullmatch
# Raw bytes, `;`, `#` and a stray `%` are read differently by different proxies and servers.
_UNAMBIGUOUS = re.compile(r"(?:[A-Za-z0-9._~!$&'()*+,=:@/?\[\]-]|%[0-9A-Fa-f]{2})*").fullmatch
_MAX_PARAMETERS = 1000


class Query(NamedTuple):
    shape_text: str  # the shape parameters as sent: equal text means an equal `stated`
    protocol: dict[str, str]  # name -> encoded `name=value`
    has_subset: bool
    dropped: bool

    @property
    def stated(self) -> Stated:
        return state(form_pairs(self.shape_text))


def encode(text: str) -> str:
    return text if _UNRESERVED(text) else quote(text, safe="")


def decode(text: str) -> str:
    """Percent-decode; raw bytes arrive as surrogate escapes."""
    if text.isascii() and "%" not in text:
        return text
    try:
        return unquote_to_bytes(text.encode(errors="surrogateescape")).decode()
    except UnicodeError:
        raise Refusal(Reason.INVALID_QUERY, "The URL holds text that is not UTF-8.") from None


def _decode_form(text: str) -> str:
    return decode(text.replace("+", " "))


def parse_query(raw: str, passed: frozenset[str] = PROTOCOL_PARAMS) -> Query:
    pieces = raw.split("&", _MAX_PARAMETERS)
    if len(pieces) > _MAX_PARAMETERS:
        raise Refusal(Reason.INVALID_QUERY, f"The query has over {_MAX_PARAMETERS} parameters.")
    shape: list[str] = []
    protocol: dict[str, str] = {}
    dropped, memorable = False, raw.isascii()
    for piece in pieces:
        read = _recall_piece if memorable and len(piece) < 1024 else _read_piece
        name, encoded = read(piece, passed)
        if encoded:
            if name in protocol:
                raise _duplicate(name)
            protocol[name] = encoded
        elif name:
            shape.append(piece)
        elif piece:
            dropped = True
    text = "&".join(shape)
    (_recall_check if memorable and len(text) < 2048 else _check_shape)(text)
    return Query(text, protocol, "subset__" in "&".join(protocol), dropped)


def _read_piece(piece: str, passed: frozenset[str]) -> tuple[str, str]:
    """A protocol parameter's name and encoding, a shape parameter's name alone, or neither."""
    name, _, value = piece.partition("=")
    if name in passed and _UNRESERVED(value):
        return name, f"{name}={value}"
    name, value = _decode_form(name), _decode_form(value)
    numbered = _NUMBERED(name)
    if name in passed or (numbered and numbered[1]):
        return name, _pair(name, value)
    return name if numbered or name in SHAPE_PARAMS else "", ""


def _check_shape(text: str) -> None:
    state(form_pairs(text))


# Every poll of a shape repeats most of its query. Only short ASCII is kept, to bound the memory.
_recall_piece = lru_cache(4096)(_read_piece)
_recall_check = lru_cache(4096)(_check_shape)


def form_pairs(raw: str) -> list[tuple[str, str]]:
    pieces = (piece.partition("=") for piece in raw.split("&") if piece)
    return [(_decode_form(name), _decode_form(value)) for name, _, value in pieces]


def state(pairs: Iterable[tuple[str, str]]) -> Stated:
    """The shape that decoded parameters state. Others among them are ignored."""
    values: dict[str, str] = {}
    params: dict[str, str] = {}
    for name, value in pairs:
        if name in values:
            raise _duplicate(name)
        numbered = _NUMBERED(name)
        if numbered and not numbered[1]:
            params[numbered[2]] = values[name] = value
        elif name in SHAPE_PARAMS:
            values[name] = value
    table, columns, queryable = map(values.get, ("table", "columns", "queryable_columns"))
    try:
        return Stated(
            parse_table(table) if table else None,
            values.get("where") or None,
            params,
            parse_columns(columns) if columns else None,
            parse_columns(queryable) if queryable else None,
        )
    except ValueError as error:
        raise Refusal(Reason.INVALID_QUERY, f"The shape is misspelled: {error}.") from None


def _duplicate(name: str) -> Refusal:
    return Refusal(
        Reason.DUPLICATE_PARAMETER, f"The parameter {name} is given twice; send it once."
    )


def is_unambiguous(raw: str) -> bool:
    return bool(_UNAMBIGUOUS(raw))


def _pair(name: str, value: str) -> str:
    return f"{encode(name)}={encode(value)}"


def shape_target(grant: Grant) -> str:
    """The start of the upstream target: one order and one spelling for equal grants."""
    narrowable = grant.where and grant.subsets
    return stated_target(replace(grant, where=closed(grant.where or "")) if narrowable else grant)


def stated_target(grant: Grant) -> str:
    """The target that states exactly this grant."""
    pairs = [("table", str(grant.table))]
    if grant.where:
        pairs.append(("where", grant.where))
    pairs += [(f"params[{number}]", value) for number, value in grant.numbered_params.items()]
    if grant.columns:
        pairs.append(("columns", spell_columns(grant.columns)))
    if grant.queryable_columns:
        pairs.append(("queryable_columns", spell_columns(grant.queryable_columns)))
    return f"{SHAPE_PATH}?" + "&".join(_pair(name, value) for name, value in pairs)


def identity(shape: str, protocol: dict[str, str]) -> str:
    """The shape's target, with the client's parameters that may make it another shape."""
    chosen = [pair for name, pair in protocol.items() if name not in _POSITION]
    return "&".join([shape, *sorted(p for p in chosen if not p.startswith("subset__"))])


def credentials_suffix(source_id: str | None, secret: str | None) -> str:
    values = {"source_id": source_id, "secret": secret}
    return "".join(f"&{_pair(name, value)}" for name, value in values.items() if value)


def upstream_target(shape: str, protocol: dict[str, str], credentials: str) -> str:
    return "&".join([shape, *sorted(protocol.values())]) + credentials
