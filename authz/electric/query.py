"""Reading a client's query, and writing the one that Electric gets."""

import re
import secrets
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from authz.base.cache import cached
from authz.base.reasons import Reason, Refusal
from authz.electric.filters import closed
from authz.electric.identifiers import Table, parse_columns, parse_table, spell_columns
from authz.electric.shape import ClientShape, Grant

SHAPE_PATH = "/v1/shape"
SHAPE_PARAMS = frozenset({"table", "where", "columns", "queryable_columns"})
SUBSET_KEYS = ("where", "params", "limit", "offset", "order_by", "where_expr", "order_by_expr")
_POSITION = frozenset(
    {"offset", "handle", "live", "live_sse", "experimental_live_sse", "cursor"}
    | {"expired_handle", "cache-buster"}
)
_USUAL = _POSITION | {"log"}  # all that Electric's client sends, unless it is told otherwise
PROTOCOL_PARAMS = _POSITION | {"log", "replica"} | {f"subset__{key}" for key in SUBSET_KEYS}
_DEFAULT_MODES = frozenset({"log=", "log=full", "replica=", "replica=default"})
_OTHER_MODES = frozenset({"log=changes_only", "replica=full"})
_STARTING_OFFSETS = ("offset=-1", "offset=now")  # with these, Electric ignores the handle
NO_SUCH_HANDLE = "handle=0-0"  # Electric answers it with 409 and the shape's true handle
WRONG_SECRET = "it refuses electric.secret; set that to its ELECTRIC_SECRET"  # its 401
NEVER_PASSED = SHAPE_PARAMS | {"params", "subset", "secret", "api_secret", "source_id"}

_NUMBERED = re.compile(r"(subset__)?params\[([1-9][0-9]{0,4})\]").fullmatch
_UNRESERVED = re.compile(r"[A-Za-z0-9._~-]*").fullmatch
_ALL_UNRESERVED = re.compile(r"(?:[a-z_-]++=[A-Za-z0-9._~-]*+(?:&|\Z))*+").fullmatch  # of values
_PLAIN_LIST = re.compile(r'\{[A-Za-z0-9_.~",-]*\}').fullmatch
# Raw bytes, `;`, `#` and a stray `%` are read differently by different proxies and servers.
_UNAMBIGUOUS = re.compile(r"(?:[A-Za-z0-9._~!$&'()*+,=:@/?\[\]-]|%[0-9A-Fa-f]{2})*").fullmatch
_MAX_PARAMETERS = 1000
_NO_SHAPE = ClientShape()


class Query(NamedTuple):
    stated: ClientShape
    protocol: dict[str, str]  # name -> encoded `name=value`
    others: list[tuple[str, str]]  # decoded; none of these reaches Electric
    has_subset: bool

    def encoded(self, name: str) -> str:
        return self.protocol.get(name, "")[len(name) + 1 :]

    @property
    def resumed_handle(self) -> str:
        """The handle of the sync that this request goes on with, if any."""
        if self.protocol.get("offset") in _STARTING_OFFSETS:
            return ""
        return self.protocol.get("handle", "").removeprefix("handle=")

    @property
    def is_restart(self) -> bool:
        """Whether this starts a sync for a client that has had a 409."""
        has_had_one = "handle" in self.protocol or "expired_handle" in self.protocol
        return has_had_one and self.protocol.get("offset") in _STARTING_OFFSETS

    @property
    def modes(self) -> str:
        """The client's parameters that may make a target another shape, to go after that."""
        if _USUAL.issuperset(self.protocol) and self.protocol.get("log", "log=") in _DEFAULT_MODES:
            return ""
        chosen = []
        for name in sorted(self.protocol.keys() - _POSITION):
            pair = self.protocol[name]
            if pair in _DEFAULT_MODES or name.startswith("subset__"):
                continue
            if name in ("log", "replica") and pair not in _OTHER_MODES:
                raise Refusal(Reason.INVALID_QUERY, f"Electric has no such {name} mode.")
            chosen.append(f"&{pair}")
        return "".join(chosen)


def encode(text: str) -> str:
    if _UNRESERVED(text):
        return text
    if _PLAIN_LIST(text):  # as `quote` would have it, but far sooner
        return "%7B" + text[1:-1].replace('"', "%22").replace(",", "%2C") + "%7D"
    return quote(text, safe="")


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
    if is_plain := _ALL_UNRESERVED(raw):  # as most polls are, which need only this
        named = {piece.partition("=")[0]: piece for piece in pieces}
        if len(named) == len(pieces) and passed.issuperset(named) and "subset__" not in raw:
            return Query(_NO_SHAPE, named, [], False)
    shape: list[str] = []
    protocol: dict[str, str] = {}
    others: list[tuple[str, str]] = []
    for piece in filter(None, pieces):
        name, equals, value = piece.partition("=")
        if name in passed and equals and (is_plain or _UNRESERVED(value)):  # as we spell it
            pair = piece
        else:
            name = _decode_form(name)
            numbered = _NUMBERED(name)
            if name in SHAPE_PARAMS or (numbered and not numbered[1]):
                shape.append(piece)
                continue
            if not (numbered or name in passed):
                others.append((name, _decode_form(value)))
                continue
            pair = _pair(name, _decode_form(value))
        if name in protocol:
            raise _duplicate(name)
        protocol[name] = pair
    stated = _read_shape("&".join(shape)) if shape else _NO_SHAPE
    return Query(stated, protocol, others, "subset__" in "&".join(protocol))


@cached
def _read_shape(text: str) -> ClientShape:
    return state(form_pairs(text))


def form_pairs(raw: str) -> list[tuple[str, str]]:
    pieces = (piece.partition("=") for piece in raw.split("&") if piece)
    return [(_decode_form(name), _decode_form(value)) for name, _, value in pieces]


def state(pairs: Iterable[tuple[str, str]]) -> ClientShape:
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
        return ClientShape(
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


def shape_target(grant: Grant, as_stated: bool = False) -> str:
    """The start of the upstream target: one order and one spelling for equal grants.

    Unless it is `as_stated`, the filter gets a form that a subset can only narrow.
    """
    is_closed = grant.subsets and not as_stated
    start, end = _around_params(grant.where, is_closed, grant.columns, grant.queryable_columns)
    params = [f"&params%5B{n}%5D={encode(value)}" for n, value in enumerate(grant.params, 1)]
    return _of_table(grant.table) + start + "".join(params) + end


@cached  # apart from the rest, as each tenant may have a schema
def _of_table(table: Table) -> str:
    return f"{SHAPE_PATH}?{_pair('table', str(table))}"


@cached
def _around_params(
    where: str | None, is_closed: bool, *column_lists: frozenset[str] | None
) -> tuple[str, str]:
    start = f"&{_pair('where', closed(where) if is_closed else where)}" if where else ""
    named = zip(("columns", "queryable_columns"), column_lists, strict=True)
    return start, "".join(f"&{_pair(key, spell_columns(names))}" for key, names in named if names)


def check_length(target: str, limit: int, times: int = 1) -> None:
    if len(target) > times * limit:
        raise Refusal(
            Reason.TARGET_TOO_LONG,
            f"The URL for Electric would be over {limit} bytes (limits.target). "
            "Send a long subset by POST; replace a long list of IDs in a rule with a subquery.",
        )


def credentials_suffix(source_id: str | None, secret: str | None) -> str:
    values = {"source_id": source_id, "secret": secret}
    return "".join(f"&{_pair(name, value)}" for name, value in values.items() if value)


def past_any_cache() -> str:
    """For the service's own questions. A cache may ignore cache-buster, but live polls would not
    work if it ignored cursor."""
    once = secrets.randbits(48)
    return f"&cursor={once}&cache-buster={once}"


def upstream_target(shape: str, protocol: dict[str, str], credentials: str) -> str:
    return "&".join([shape, *sorted(protocol.values())]) + credentials
