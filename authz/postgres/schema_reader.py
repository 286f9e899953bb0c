"""Reading tables' schemas for the service, in a thread, as `table_schema` does not await."""

import asyncio
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg

from authz.base.resources import Resource
from authz.electric.identifiers import Table
from authz.electric.schema import TableSchema
from authz.postgres.exceptions import Unreachable
from authz.postgres.session import Connection, connect
from authz.postgres.table_schema import read_schema

_PAUSE = 1  # seconds after a failure in which the database is not asked


class SchemaReader(Resource):
    """It has one connection, and keeps it only while more tables are waiting."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._thread = ThreadPoolExecutor(1, "schemas")
        self._latest: Table | None = None
        self._db: Connection | None = None
        self._open = contextlib.ExitStack()
        self._failure, self._paused_until = "", 0.0

    def read(self, table: Table) -> asyncio.Future[TableSchema]:
        """Raises Unreachable. A table that the role may not look at counts as none."""
        self._latest = table
        answer = asyncio.wrap_future(self._thread.submit(self._in_turn, table))
        # This marks a failure as seen, in case nobody waits for it any more.
        answer.add_done_callback(lambda done: done.cancelled() or done.exception())
        return answer

    def _in_turn(self, table: Table) -> TableSchema:
        if time.monotonic() < self._paused_until:
            raise Unreachable(self._failure)
        try:
            # Leaving this with an error closes the connection, and puts the error in our words.
            with self._open as opened:
                self._db = self._db or opened.enter_context(connect(self._url, True, "the policy"))
                schema = _read(self._db, table)
                self._open = opened.pop_all()
        except Unreachable as error:
            self._db, self._failure = None, str(error)
            self._paused_until = time.monotonic() + _PAUSE
            raise
        if table is self._latest:
            self._disconnect()
        return schema

    def _disconnect(self) -> None:
        self._db = None
        self._open.close()

    async def close(self) -> None:
        self._thread.submit(self._disconnect)
        self._thread.shutdown(wait=False)


def _read(db: Connection, table: Table) -> TableSchema:
    with contextlib.suppress(psycopg.errors.InsufficientPrivilege), db.transaction():
        db.execute("set transaction read only; set local statement_timeout = '2s'")
        db.execute("set local standard_conforming_strings = on; set local jit = off")
        return read_schema(db, table)
    return TableSchema({})
