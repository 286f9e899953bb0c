"""Asking Electric about a table, and about a shape that is not yet made."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from cachetools import TTLCache

from authz.base import strict_json
from authz.base.resources import Resource
from authz.electric.filters import placeholders
from authz.electric.identifiers import Table, quoted
from authz.electric.operands import UNTYPED, Operand
from authz.electric.query import WRONG_SECRET, credentials_suffix, past_any_cache, shape_target
from authz.electric.schema import TableSchema, as_electric_shows, is_built_in, is_long_numeric
from authz.electric.shape import Grant
from authz.outbound.client import Client, Unavailable, within
from authz.settings.model import Electric
from authz.settings.section import reveal
from authz.telemetry import log

OF_AN_ENUM = "invalid syntax for type enum "  # Electric takes no value for one
_SECONDS = 10  # for one call, which goes on when the request that began it has given up
_NO_ROWS = "&log=changes_only&offset=now"
# Electric judges the shape first. If it complains only of this subset, the shape is good.
_FAULTY_SUBSET = "&offset=now&subset__limit=0"
_GENERATED = re.compile(r"are generated and cannot be included in the shape: (.*?)(?:\. You|\Z)")
_NOT_FOUND = re.compile(r"are not found on the table: (.*)")
_MISSING_KEY = re.compile(r"primary key columns, missing: (.*)")
_WRONG_TYPE = re.compile(
    r'invalid syntax for type (\w+): (\d+)|cast value "(\d+)" from text to (\w+)'
)
_OF_A_MADE_UP_VALUE = re.compile(r'(: |value ")(7[0-9]{3}|\{\})("|$)|function to constant')
_SAMPLES = {
    "uuid": "00000000-0000-0000-0000-000000000000",
    "bool": "true",
    "date": "2000-01-01",
    "time": "00:00:00",
    "timestamp": "2000-01-01T00:00:00",
    "timestamptz": "2000-01-01T00:00:00Z",
    "interval": "1 day",
}


class Description(NamedTuple):
    """What Electric says of a table."""

    server: str  # its electric-server header, which has its version
    schema: TableSchema | None = None
    refusal: str = ""  # why there is no schema, in Electric's words

    @property
    def generated(self) -> list[str]:
        """If a table has such columns, Electric describes only the others that it is given."""
        found = _GENERATED.search(self.refusal)
        return found[1].split(", ") if found else []


class _Answer(NamedTuple):
    headers: Mapping[str, str]
    refusal: str
    messages: Any = None


class Probe(Resource):
    """Its methods raise Unavailable."""

    def __init__(self, settings: Electric) -> None:
        self._url = (settings.url or "").rstrip("/")
        self._credentials = credentials_suffix(settings.source_id, reveal(settings.secret))
        self._client = Client(max_connections=16, ca=settings.ca)
        self._logged: TTLCache[str, None] = TTLCache(100, 60)

    async def describe(self, table: Table, names: frozenset[str] | None) -> Description:
        """Of all the table's columns, or of its key and those of `names` that it has."""
        generated: frozenset[str] = frozenset()
        for _ in range(4):  # Electric names one kind of mistake at a time
            headers, refusal, _ = await self._ask(Grant(table, "false", columns=names), _NO_ROWS)
            if names is None or not refusal:
                break
            generated |= _listed(_GENERATED, refusal, names)
            names -= generated | _listed(_NOT_FOUND, refusal, names)
            if missing := _MISSING_KEY.search(refusal):
                names |= set(missing[1].split(", "))
        server = headers.get("electric-server", "")
        if refusal:
            return Description(server, refusal=refusal)
        try:
            described = strict_json.loads(headers["electric-schema"].encode())
            enums = await self._enums_among(table, described, names)
            columns = {name: _column(name, one, enums) for name, one in described.items()}
        except (KeyError, ValueError, AttributeError, TypeError):
            raise Unavailable("its answer has no electric-schema") from None
        columns |= {name: Operand(UNTYPED, name, is_generated=True) for name in generated}
        key = [name for name, one in described.items() if "pk_index" in one]
        return Description(server, as_electric_shows(TableSchema(columns, key)))

    async def _enums_among(
        self, table: Table, described: dict[str, Any], names: frozenset[str] | None
    ) -> set[str]:
        """A schema has only a type's name. Electric's complaint of a comparison tells more."""
        enums = set()
        scalars = {one["type"]: name for name, one in described.items() if "dims" not in one}
        for kind, name in scalars.items():
            if not is_built_in(kind):
                comparing = Grant(table, f"{quoted(name)} = ''", columns=names)
                if OF_AN_ENUM in await self._refusal_of(comparing):
                    enums.add(kind)
        return enums

    async def _refusal_of(self, grant: Grant) -> str:
        """Why Electric would refuse this shape with the values that it has, or else ""."""
        return (await self._ask(grant, _FAULTY_SUBSET)).refusal

    async def refusal_of_form(self, grant: Grant) -> str:
        """The same with made-up values, so that no caller's is at fault, or is quoted. It is "" too
        if no value is found that fits."""
        # The values differ, so that an error names the one whose type needs another.
        is_array = placeholders(grant.where)  # a correction may leave a number unused
        numbers = range(1, max(is_array, default=0) + 1)
        values = ["{}" if is_array.get(n) else str(7000 + n) for n in numbers]
        while True:
            refusal = await self._refusal_of(grant.filtered(grant.where, tuple(values)))
            wrong = _WRONG_TYPE.search(refusal)
            kind, value = (wrong[1] or wrong[4], wrong[2] or wrong[3]) if wrong else ("", "")
            if kind not in _SAMPLES or value not in values:
                return "" if _OF_A_MADE_UP_VALUE.search(refusal) else refusal
            values[values.index(value)] = _SAMPLES[kind]

    async def last_lsn(self, table: Table, names: frozenset[str] | None) -> str:
        """How far Electric has read PostgreSQL's log."""
        answer = await self._ask(Grant(table, "false", columns=names), _NO_ROWS)
        try:
            return str(int(answer.messages[-1]["headers"]["global_last_seen_lsn"]))
        except (LookupError, TypeError, ValueError):
            raise Unavailable("its answer has no global_last_seen_lsn") from None

    async def _ask(self, grant: Grant, rest: str) -> _Answer:
        rest += past_any_cache() + self._credentials
        asking = self._client.get(self._url + shape_target(grant) + rest, (200, 400, 503))
        try:
            status, headers, body = await within(_SECONDS, asking)
        except Unavailable as error:
            raise Unavailable(WRONG_SECRET if error.status == 401 else str(error)) from None
        if status == 200:
            return _Answer(headers, "", body)
        said = body if isinstance(body, dict) else {}
        if status == 503:
            self._log_once(str(said.get("message"))[:500])
            raise Unavailable("it answered 503, and the service's log has its words")
        errors = said.get("errors")
        if not isinstance(errors, dict):
            raise Unavailable("its answer is not Electric's")
        if "connection" in errors:
            raise Unavailable("it cannot reach its database")
        causes = (f"{key}: {_text(one)}" for key, one in errors.items() if key != "subset")
        return _Answer(headers, "; ".join(causes))

    def _log_once(self, message: str) -> None:
        """No client gets the text of a 503, which may say that a table is not published. It can
        be logged, as none of these questions reads a row."""
        if message not in self._logged:
            self._logged[message] = None
            log.event("error", "electric_unavailable", message=message)

    async def close(self) -> None:
        await self._client.close()


def _text(said: Any) -> str:
    return " ".join(map(str, said if isinstance(said, list) else [said]))


def _listed(complaint: re.Pattern[str], refusal: str, names: frozenset[str]) -> frozenset[str]:
    """Those of `names` that the complaint lists. A name may itself have a comma."""
    found = complaint.search(refusal)
    return frozenset(name for name in names if found and f", {name}, " in f", {found[1]}, ")


def _column(name: str, described: dict[str, Any], enums: set[str]) -> Operand:
    kind = "enum" if described["type"] in enums else described["type"]
    is_array = "dims" in described
    if kind.startswith("_"):  # an array that was not declared with brackets, as by CREATE TABLE AS
        kind, is_array = kind[1:], True
    scale = described.get("scale", 0)
    scale -= 2048 if scale > 1000 else 0  # Electric gives the 11 bits of a negative one
    return Operand(
        kind,
        name,
        is_array=is_array,
        is_nullable=not described.get("not_null"),
        length=described.get("length") if kind == "bpchar" else None,
        is_long=kind == "numeric" and is_long_numeric(described.get("precision"), scale),
    )
