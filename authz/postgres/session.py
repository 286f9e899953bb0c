"""A connection for a command, with errors that quote no password."""

import contextlib
from collections.abc import Iterator
from typing import Any

import psycopg

from authz.postgres.errors import cause_of, check_url
from authz.postgres.exceptions import Unreachable
from authz.postgres.options import options_for

Connection = psycopg.Connection[Any]


@contextlib.contextmanager
def connect(url: str, autocommit: bool = False) -> Iterator[Connection]:
    """Nothing is committed at the end."""
    try:
        check_url(url)
    except ValueError as error:
        raise Unreachable(f"--database {error}") from None
    try:
        db = psycopg.connect(autocommit=autocommit, prepare_threshold=None, **options_for(url, 10))
    except (psycopg.Error, UnicodeError) as error:
        advice = "check the URL in --database, and that the database is up"
        raise Unreachable(f"cannot use the database: {cause_of(error)}; {advice}") from None
    try:
        with contextlib.closing(db):
            yield db
    except psycopg.Error as error:
        # What the server says of a statement has nothing from the URL; what the driver says may.
        cause = error.diag.message_primary or f"{type(error).__name__} in the driver; try again"
        raise Unreachable(f"cannot use the database: {cause}") from None


@contextlib.contextmanager
def read_only(url: str, seconds: float) -> Iterator[Connection]:
    """One transaction, which sees one snapshot. `seconds` is the limit of each statement."""
    with connect(url) as db:
        db.read_only, db.isolation_level = True, psycopg.IsolationLevel.REPEATABLE_READ
        db.execute(f"set local statement_timeout = {max(int(seconds * 1000), 1)}".encode())
        db.execute("set local standard_conforming_strings = on; set local datestyle = iso")
        yield db
