"""Lookups in PostgreSQL. psycopg, an extra, is loaded only for a configuration that has one."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from authz.postgres.pool import ConnectionPool


class RowSource(Protocol):
    async def rows(
        self, params: Sequence[str | None], settings: Mapping[str, str] = {}
    ) -> list[dict[str, Any]]:
        """Raises Unavailable, UnfitValue or, with `settings`, Raised. It sets no deadline."""


class Databases:
    """One pool for each URL, shared by all of its statements."""

    def __init__(self, pool_size: int, earlier: "Databases | None" = None) -> None:
        """It shares the pools of `earlier`, so that a reload makes no caller wait to connect."""
        self._earlier = dict(earlier._pools) if earlier else {}
        self._pool_size = pool_size
        # A slow statement, or a flood of false keys, leaves half of the pool to the others.
        self.for_one_statement = math.ceil(pool_size / 2)
        self._pools: dict[str, ConnectionPool] = {}

    def statement(self, url: str, sql: str, timeout: float, max_answer: int) -> RowSource:
        from authz.postgres.pool import ConnectionPool
        from authz.postgres.statement import Statement

        if url not in self._pools:
            kept = self._earlier.get(url)
            pool = (
                kept
                if kept and kept.size == self._pool_size
                else ConnectionPool(url, self._pool_size)
            )
            pool.owners += 1
            self._pools[url] = pool
        return Statement(self._pools[url].run, self.for_one_statement, sql, timeout, max_answer)

    async def start(self) -> None:
        await asyncio.gather(*(pool.start() for pool in self._pools.values()))

    def close(self) -> None:
        while self._pools:
            self._pools.popitem()[1].release()
