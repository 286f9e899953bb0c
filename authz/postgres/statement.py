"""One read-only statement, with a time limit and a bounded answer."""

import asyncio
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGresult

from authz import strict_json
from authz.electric.sql import bare
from authz.outbound import Unavailable
from authz.postgres import UnfitValue
from authz.postgres.pool import Pool

# Each holds for this transaction alone.
_SETTINGS = b"""select set_config('transaction_read_only', 'on', true),
set_config('statement_timeout', $1, true), set_config('timezone', 'UTC', true),
set_config('extra_float_digits', '3', true), set_config('intervalstyle', 'iso_8601', true)"""
# PostgreSQL writes the JSON, as it knows every type, and keeps back an answer that is too large.
# The join runs nothing: it only tells the columns' types.
_WRAPPED = """
select case when octet_length(answer.rows) <= {max_bytes} then answer.rows end, typed.*
from (select coalesce(json_agg(found.*), '[]')::text as rows
      from (select * from ({sql}) given limit {max_rows}) found) answer
left join ({sql}) typed on false"""
_NUMERIC_TYPES = {1700, 1231}  # numeric and numeric[]
_FLOAT_TYPES = {700, 701, 1021, 1022}


class Statement:
    def __init__(self, pool: Pool, sql: str, timeout: float, max_answer: int) -> None:
        self._pool = pool
        self._max_answer = max_answer
        self._settings = (_SETTINGS, [b"%d" % math.ceil(timeout * 1000)])
        wrapped = _WRAPPED.format(sql=bare(sql), max_bytes=max_answer, max_rows=max_answer // 2)
        self._text = wrapped.encode()
        # A slow statement, or a flood of false keys, leaves half of the pool to the others.
        self._turns = asyncio.Semaphore(math.ceil(pool.size / 2))

    async def rows(self, params: Sequence[str | None]) -> list[dict[str, Any]]:
        values = [None if text is None else text.encode() for text in params]
        async with self._turns:
            results = await self._pool.run([self._settings, (self._text, values)])
        for result in results:
            _check(result)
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


def _check(result: PGresult) -> None:
    """Only the error's code is used, as its text may quote a value."""
    if result.status == pq.ExecStatus.TUPLES_OK:
        return
    code = (result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode()
    if code.startswith("22"):  # a data exception
        raise UnfitValue
    try:
        name = psycopg.errors.lookup(code).__name__
    except KeyError:
        name = "an error"
    raise Unavailable(f"its statement failed with {name} ({code})")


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
