"""The stand-in's one connection to PostgreSQL, made again when it is lost."""

from typing import Any

import psycopg
from psycopg.rows import dict_row


class DatabaseDown(Exception):
    pass


class SharedConnection:
    def __init__(self, url: str) -> None:
        self._url = url
        self._open: psycopg.AsyncConnection[Any] | None = None

    async def fetch(self, query: str, *params: str) -> list[Any]:
        db = self._open
        try:
            if not db or db.closed:
                db = await psycopg.AsyncConnection.connect(
                    self._url,
                    autocommit=True,
                    row_factory=dict_row,
                    cursor_factory=psycopg.AsyncRawCursor,
                    options="-c default_transaction_read_only=on",
                )
                db = self._open = self._open if self._open and not self._open.closed else db
            # Binary results force the extended protocol, which runs one statement only.
            cursor = await db.execute(query.encode(), params or None, prepare=False, binary=True)
            return await cursor.fetchall() if cursor.description else []
        except psycopg.OperationalError:
            if not db or db.closed:
                raise DatabaseDown from None
            raise
