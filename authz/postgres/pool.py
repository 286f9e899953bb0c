"""Connections to one database, and running commands on them.

Connections are made in the background. Reaching a distant host, or a second one, can take longer
than any caller waits, so an attempt must outlive the caller who set it off.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGconn, PGresult

from authz.base.resources import Resource
from authz.outbound.client import Unavailable, within
from authz.postgres.session import cause_of, options_for

Connection = psycopg.AsyncConnection[Any]
Command = tuple[bytes, Sequence[bytes | None]]

_SECONDS_FOR_EACH_HOST = 4  # TLS and a password take about seven round trips
_SECONDS_AT_START = 2  # no longer, as the rest of a reload waits for it
_BEGIN: Command = (b"begin read only", [])
# A commit would keep what a function had set for the session, and the next caller would find it.
_ROLLBACK: Command = (b"rollback", [])


class ConnectionPool(Resource):
    def __init__(self, url: str, size: int) -> None:
        self.size = size
        self._is_closed = False
        self._url = url
        self._open = 0
        self._idle: list[Connection] = []
        self._waiting: deque[asyncio.Future[Connection]] = deque()
        self._attempts: set[asyncio.Task[Any]] = set()

    async def start(self) -> None:
        """Try for a first connection. A database that is down is no error here."""
        with contextlib.suppress(Unavailable):
            self._hand_on(await within(_SECONDS_AT_START, self._take()))

    async def run(self, commands: Sequence[Command]) -> list[PGresult]:
        """Each command's result. They must only read, as they may be sent twice."""
        while True:
            was_idle = bool(self._idle)
            connection = await self._take()
            try:
                results = await _in_transaction(connection.pgconn, commands)
            except BaseException as error:
                self._drop(connection)
                if not isinstance(error, psycopg.OperationalError):
                    raise
                if not was_idle:  # else a restart may have closed it long ago
                    raise Unavailable("the connection was lost") from None
            else:
                self._hand_on(connection)
                return results

    async def _take(self) -> Connection:
        if self._idle:
            return self._idle.pop()
        turn: asyncio.Future[Connection] = asyncio.get_running_loop().create_future()
        self._waiting.append(turn)
        self._connect_if_needed()
        try:
            return await turn
        except asyncio.CancelledError:
            if turn in self._waiting:
                self._waiting.remove(turn)
            elif not (turn.cancelled() or turn.exception()):  # it came just too late
                self._hand_on(turn.result())
            raise

    def _hand_on(self, connection: Connection) -> None:
        while self._waiting:
            if not (turn := self._waiting.popleft()).done():
                return turn.set_result(connection)
        if self._is_closed:
            self._drop(connection)
        else:
            self._idle.append(connection)

    def _drop(self, connection: Connection) -> None:
        connection.pgconn.finish()
        self._open -= 1
        self._connect_if_needed()

    def _connect_if_needed(self) -> None:
        wanted = len(self._waiting) or int(not (self._is_closed or self._open))  # one is kept ready
        if len(self._attempts) < min(wanted, self.size - self._open):
            self._attempts.add(asyncio.create_task(self._connect()))

    async def _connect(self) -> None:
        try:
            options = options_for(self._url, _SECONDS_FOR_EACH_HOST)
            connection = await psycopg.AsyncConnection.connect(autocommit=True, **options)
            connection.pgconn.enter_pipeline_mode()
        except Exception as error:
            while self._waiting and not self._open:  # else they wait for one that is in use
                if not (turn := self._waiting.popleft()).done():
                    turn.set_exception(Unavailable(cause_of(error)))
            return
        finally:
            self._attempts -= {asyncio.current_task()}
        self._open += 1
        self._hand_on(connection)

    async def close(self) -> None:
        self._is_closed = True
        for attempt in self._attempts:
            attempt.cancel()
        while self._idle:
            self._drop(self._idle.pop())


async def _in_transaction(connection: PGconn, commands: Sequence[Command]) -> list[PGresult]:
    """Through libpq's pipeline: one round trip, and one transaction, as PgBouncer needs.

    psycopg's own waits would outlast a deadline, to cancel politely.
    """
    results = await _exchange(connection, [_BEGIN, *commands, _ROLLBACK])
    if connection.transaction_status != pq.TransactionStatus.IDLE:  # an error skips what follows
        await _exchange(connection, [_ROLLBACK])
    return results[1:-1]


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
