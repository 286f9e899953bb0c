"""Lookups in PostgreSQL. psycopg, an extra, is loaded only for a configuration that has one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from authz.base.resources import Resources


class RowSource(Protocol):
    async def rows(
        self, params: Sequence[str | None], settings: Mapping[str, str] = {}
    ) -> list[dict[str, Any]]:
        """Raises Unavailable, UnfitValue or, with `settings`, Raised. It sets no deadline."""


class Databases:
    """One pool for each URL, shared by all of its statements."""

    def __init__(self, pool_size: int, resources: Resources | None = None) -> None:
        self._pool_size = pool_size
        self.resources = resources or Resources()
        # A slow statement, or a flood of false keys, leaves half of the pool to the others.
        self.for_one_statement = math.ceil(pool_size / 2)

    def statement(self, url: str, sql: str, timeout: float, max_answer: int) -> RowSource:
        from authz.postgres.pool import ConnectionPool
        from authz.postgres.statement import Statement

        # Keep the pool, so that a reload makes no caller wait to connect.
        size = self._pool_size
        pool = self.resources.keep(("pool", url, size), lambda: ConnectionPool(url, size))
        return Statement(pool.run, self.for_one_statement, sql, timeout, max_answer)
