"""A connection for a command, with errors that quote no password."""

import contextlib
from collections.abc import Iterator
from typing import Any

import psycopg

Connection = psycopg.Connection[Any]


class Unreachable(Exception):
    pass


@contextlib.contextmanager
def connect(url: str, autocommit: bool = False) -> Iterator[Connection]:
    """Nothing is committed at the end."""
    try:
        psycopg.conninfo.conninfo_to_dict(url)
    except psycopg.ProgrammingError:  # its text may quote the URL's password
        raise Unreachable("--database is not a PostgreSQL URL") from None
    try:
        db = psycopg.connect(url, autocommit=autocommit, connect_timeout=10, prepare_threshold=None)
        with contextlib.closing(db):
            yield db
    except psycopg.Error as error:
        raise Unreachable(f"cannot use the database: {str(error).splitlines()[0]}") from None


@contextlib.contextmanager
def read_only(url: str, seconds: float) -> Iterator[Connection]:
    """One transaction, which sees one snapshot. `seconds` is the limit of each statement."""
    with connect(url) as db:
        db.read_only, db.isolation_level = True, psycopg.IsolationLevel.REPEATABLE_READ
        db.execute(f"set local statement_timeout = {max(int(seconds * 1000), 1)}".encode())
        db.execute("set local standard_conforming_strings = on; set local datestyle = iso")
        yield db
