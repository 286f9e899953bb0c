"""Lookups in PostgreSQL. psycopg, an extra, is loaded only for a configuration that has one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from authz.postgres.pool import Pool


class UnfitValue(Exception):
    """PostgreSQL could not read a value as its type. That is the caller's fault, not an outage."""


class Rows(Protocol):
    async def rows(self, params: Sequence[str | None]) -> list[dict[str, Any]]:
        """Raises Unavailable or UnfitValue. The caller sets the deadline."""


class Databases:
    """One pool for each URL, shared by all of its statements."""

    def __init__(self, pool_size: int) -> None:
        self._pool_size = pool_size
        self._pools: dict[str, Pool] = {}

    def statement(self, url: str, sql: str, timeout: float, max_answer: int) -> Rows:
        from authz.postgres.pool import Pool
        from authz.postgres.statement import Statement

        pool = self._pools.setdefault(url, Pool(url, self._pool_size))
        return Statement(pool, sql, timeout, max_answer)

    def close(self) -> None:
        for pool in self._pools.values():
            pool.close()
