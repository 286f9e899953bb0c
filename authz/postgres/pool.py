"""Connections to one database, made on demand, so that they return as soon as it does.

Commands go through libpq's pipeline: one round trip, one transaction, and no state in the session,
which is what PgBouncer needs. psycopg's own waits would outlast a deadline, to cancel politely.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGconn, PGresult

from authz.outbound import Unavailable

Command = tuple[bytes, Sequence[bytes | None]]
Connection = psycopg.AsyncConnection[Any]

# Ours, for libpq's words, which name the user and the host.
_CAUSES = {
    "authentication failed": "it refused the password",
    "no password supplied": "it wants a password",
    "certificate": "its certificate was not accepted",
    "does not support SSL": "it does not offer TLS",
    "no pg_hba.conf entry": "it does not admit this client (pg_hba.conf)",
    "does not exist": "it has no such database or role",
    "too many": "it has too many connections",
}
_DEFAULTS = {"keepalives_idle": "30", "fallback_application_name": "electric-authz"}


class Pool:
    def __init__(self, url: str, size: int) -> None:
        self.size = size
        self._url = url
        self._slots = asyncio.Semaphore(size)
        self._idle: list[Connection] = []
        self._is_closed = False

    async def run(self, commands: Sequence[Command]) -> list[PGresult]:
        """Each command's result. They must only read, as they may be sent twice."""
        async with self._slots:
            while True:
                was_idle = bool(self._idle)
                connection = self._idle.pop() if was_idle else await self._connect()
                try:
                    results = await _exchange(connection.pgconn, commands)
                except BaseException as error:
                    connection.pgconn.finish()
                    if not isinstance(error, psycopg.OperationalError):
                        raise
                    if not was_idle:  # else a restart may have closed it long ago
                        raise Unavailable("the connection was lost") from None
                else:
                    self._idle.append(connection)
                    if self._is_closed:
                        self.close()
                    return results

    async def _connect(self) -> Connection:
        try:
            given = psycopg.conninfo.conninfo_to_dict(self._url)
            options: dict[str, Any] = {**_DEFAULTS, **given, "client_encoding": "UTF8"}
            connection = await psycopg.AsyncConnection.connect(autocommit=True, **options)
        except psycopg.Error as error:
            causes = (cause for words, cause in _CAUSES.items() if words in str(error))
            raise Unavailable(next(causes, "the connection failed")) from None
        connection.pgconn.enter_pipeline_mode()
        return connection

    def close(self) -> None:
        self._is_closed = True
        while self._idle:
            self._idle.pop().pgconn.finish()


async def _exchange(connection: PGconn, commands: Sequence[Command]) -> list[PGresult]:
    loop = asyncio.get_running_loop()
    for text, params in commands:
        connection.send_query_params(text, params)
    connection.pipeline_sync()
    while connection.flush():
        await _ready(connection.socket, loop.add_writer, loop.remove_writer)
    results: list[PGresult] = []
    while True:
        while connection.is_busy():
            await _ready(connection.socket, loop.add_reader, loop.remove_reader)
            connection.consume_input()
        result = connection.get_result()
        if connection.status != pq.ConnStatus.OK:
            raise psycopg.OperationalError
        if result and result.status == pq.ExecStatus.PIPELINE_SYNC:
            return results
        if result:
            results.append(result)


async def _ready(socket: int, watch: Callable[..., None], unwatch: Callable[[int], bool]) -> None:
    ready = asyncio.Event()
    watch(socket, ready.set)
    try:
        await ready.wait()
    finally:
        unwatch(socket)
