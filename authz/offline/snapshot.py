"""Running the statements of `postgres` authorizers inside a transaction that is already open."""

from collections.abc import Sequence

from psycopg.pq.abc import PGresult

from authz.postgres.databases import Databases, RowSource
from authz.postgres.pool import Command
from authz.postgres.session import Connection
from authz.postgres.statement import Statement


class SnapshotDatabase(Databases):
    """Only the connection differs from the service's. Types, limits and errors are its own."""

    def __init__(self, db: Connection) -> None:
        super().__init__(pool_size=1)
        self._db = db

    def statement(self, url: str, sql: str, timeout: float, max_answer: int) -> RowSource:
        return Statement(self._run, 1, sql, timeout, max_answer)

    async def _run(self, commands: Sequence[Command]) -> list[PGresult]:
        with self._db.transaction(force_rollback=True):
            self._db.execute("reset all")  # to what a new connection has, until the rollback
            return [self._db.pgconn.exec_params(text, params) for text, params in commands]
