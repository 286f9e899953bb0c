"""One read-only statement, with a time limit and a bounded answer."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGresult

from authz.base import strict_json
from authz.electric.sql import bare
from authz.outbound.client import Unavailable
from authz.postgres import row_security
from authz.postgres.exceptions import Raised, UnfitValue
from authz.postgres.pool import Command
from authz.postgres.search_path import ExactPath

# Runs commands in one transaction that only reads, and gives each one's result.
Run = Callable[[Sequence[Command]], Awaitable[list[PGresult]]]

# Each holds for this transaction alone.
_SETTINGS = b"""select set_config('statement_timeout', $1, true),
set_config('extra_float_digits', '3', true), set_config('intervalstyle', 'iso_8601', true),
set_config('row_security', $2, true)"""
# From here on the search_path may be a caller's, so each function has its whole name.
_ONE_SETTING = b"select pg_catalog.set_config($1, $2, true)"
_SCHEMAS_IN_USE = b"select pg_catalog.to_json(pg_catalog.current_schemas(false))"
# Compiling a query of the catalog would take far longer than running it.
_FOR_THE_CATALOG = b"""select
pg_catalog.set_config('electric_authz.path',
  pg_catalog.current_schemas(true)::pg_catalog.text, true),
pg_catalog.set_config('search_path', 'pg_catalog', true),
pg_catalog.set_config('jit', 'off', true)"""
_SECONDS_TO_KEEP_READS = 30
# PostgreSQL writes the JSON, as it knows every type, and keeps back an answer that is too large.
# The rows are found in the connection's time zone, and only then written in UTC.
# The join runs nothing: it only tells the columns' types.
_WRAPPED = """
select case when pg_catalog.octet_length(answer.rows) operator(pg_catalog.<=) {max_bytes}
  then answer.rows end, typed.*
from (select case when pg_catalog.set_config('timezone', 'UTC', true) is not null
        then coalesce(pg_catalog.to_json(gathered.rows), '[]')::pg_catalog.text end as rows
      from (select pg_catalog.array_agg(found.*) as rows
            from (select * from ({sql}) given limit {max_rows}) found) gathered) answer
left join ({sql}) typed on false"""
_NUMERIC_TYPES = {1700, 1231}  # numeric and numeric[]
_FLOAT_TYPES = {700, 701, 1021, 1022}


class _MeetsPolicies(Unavailable):
    """With row_security off, it read a table whose policies apply to it."""


class _Reads(NamedTuple):
    names: bytes | None
    may_defeat_off: bool
    catches_errors: bool


class Statement:
    def __init__(self, run: Run, turns: int, sql: str, timeout: float, max_answer: int) -> None:
        self._in_transaction = run
        self._max_answer = max_answer
        self._milliseconds = b"%d" % math.ceil(timeout * 1000)
        self._sql = bare(sql)
        wrapped = _WRAPPED.format(sql=self._sql, max_bytes=max_answer, max_rows=max_answer // 2)
        self._text = wrapped.encode()
        self._turns = asyncio.Semaphore(turns)
        self._meets_policies = False
        self._reads: _Reads | None = None
        self._reads_expire = 0.0

    async def rows(
        self, params: Sequence[str | None], settings: Mapping[str, str] = {}
    ) -> list[dict[str, Any]]:
        values = [None if text is None else text.encode() for text in params]
        async with self._turns:
            result = await self._with_no_hidden_rows((self._text, values), settings)
        document = result.get_value(0, 0)
        if document is None:
            raise Unavailable(f"its answer is over {self._max_answer} bytes")
        types = {
            (result.fname(n) or b"").decode(): result.ftype(n) for n in range(1, result.nfields)
        }
        try:
            rows = strict_json.loads_exactly(document)
            return [{name: _read(value, types[name]) for name, value in r.items()} for r in rows]
        except (ValueError, RecursionError):
            raise Unavailable("its answer repeats a name, or is nested too deeply") from None

    async def _with_no_hidden_rows(self, query: Command, settings: Mapping[str, str]) -> PGresult:
        if "row_security" in settings:  # the operator has chosen
            return (await self._run([query], settings))[0]
        reads, is_as_caller = await self._find_reads(), row_security.is_as_caller(settings)
        refusal = None
        if not (is_as_caller or reads.may_defeat_off or self._meets_policies):
            try:
                return (await self._run([query], settings, policies=b"off"))[0]
            except _MeetsPolicies as error:
                refusal = error
        params = [reads.names, b"%d" % is_as_caller, None, b"0", b"%d" % reads.catches_errors]
        check = (row_security.UNDER_POLICIES.encode(), params)
        result, _, tables = await self._run([query, (_FOR_THE_CATALOG, []), check], settings)
        if refusal and not tables.ntuples:  # we cannot tell who reads what
            raise refusal
        self._meets_policies = True  # so that the next request needs one round trip
        for row in range(tables.ntuples):
            if tables.get_value(row, 1) == b"t":
                name = tables.get_value(row, 0) or b""
                raise Unavailable(row_security.hidden_rows(name.decode()))
        return result

    async def _find_reads(self) -> _Reads:
        if self._reads is None or self._reads_expire < time.monotonic():
            self._reads_expire = time.monotonic() + _SECONDS_TO_KEEP_READS
            finding = (row_security.READS.encode(), [self._sql.encode()])
            _, found = await self._run([(_FOR_THE_CATALOG, []), finding], {})
            flags = (found.get_value(0, column) == b"t" for column in (1, 2))
            self._reads = _Reads(found.get_value(0, 0), *flags)
        return self._reads

    async def _run(
        self, queries: list[Command], settings: Mapping[str, str], policies: bytes = b"on"
    ) -> list[PGresult]:
        """Their results, from one round trip."""
        setup: list[Command] = [(_SETTINGS, [self._milliseconds, policies])]
        setup += [(_ONE_SETTING, [name.encode(), text.encode()]) for name, text in settings.items()]
        path = settings.get("search_path")
        if isinstance(path, ExactPath):
            setup.append((_SCHEMAS_IN_USE, []))
        results = await self._in_transaction([*setup, *queries])
        for one in results[: len(setup)]:
            if code := _error_of(one):  # such as a role that is not there: never the caller's doing
                raise Unavailable(f"its role or a setting was refused with {_named(code)}")
        if isinstance(path, ExactPath):
            # PostgreSQL skips a schema that it cannot use, and would read the next one's tables.
            in_use = strict_json.loads(results[len(setup) - 1].get_value(0, 0) or b"[]")
            if in_use != path.schemas:
                raise Unavailable(
                    "a schema in its search_path does not exist, or its role lacks USAGE on it "
                    "(computed text is one exact name; give several as a list)"
                )
        for one in results[len(setup) :]:
            if code := _error_of(one):
                source = one.error_field(pq.DiagnosticField.SOURCE_FUNCTION) or b""
                if source == b"check_enable_rls":
                    raise _MeetsPolicies(
                        "row-level security applies to a table that it reads with row_security "
                        "off; give the role that reads it BYPASSRLS"
                    )
                raise _failure_for(code, source.decode(), is_as_caller=bool(settings))
        return results[len(setup) :]


def _error_of(result: PGresult) -> str:
    """Only the error's code is used, as its text may quote a value."""
    if result.status == pq.ExecStatus.TUPLES_OK:
        return ""
    return (result.error_field(pq.DiagnosticField.SQLSTATE) or b"no code").decode()


def _failure_for(code: str, source: str, is_as_caller: bool) -> Exception:
    if code.startswith("22"):  # a data exception
        return UnfitValue()
    if is_as_caller and (code.startswith("P0") or source == "exec_stmt_raise"):  # PL/pgSQL's own
        return Raised()
    return Unavailable(f"its statement failed with {_named(code)}")


def _named(code: str) -> str:
    try:
        return f"{psycopg.errors.lookup(code).__name__} ({code})"
    except KeyError:
        return f"an error ({code})"


def _read(value: Any, column_type: int) -> Any:
    """A number becomes text where CEL's numbers could lose a digit of it."""
    if isinstance(value, list):
        return [_read(item, column_type) for item in value]
    if isinstance(value, dict):
        return {key: _read(item, column_type) for key, item in value.items()}
    if type(value) not in (int, Decimal):
        return value
    if column_type in _NUMERIC_TYPES:
        return f"{Decimal(value):f}"
    if isinstance(value, int) and column_type not in _FLOAT_TYPES:
        return value
    return float(value) if Decimal(repr(float(value))) == value else str(value)
