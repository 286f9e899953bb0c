"""Connecting to a database by its URL, with errors in our own words.

The driver's quote the URL, and so any part of a password that it took for a host or a port.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import psycopg

from authz.base import roots
from authz.postgres.exceptions import Unreachable

Connection = psycopg.Connection[Any]


_DEFAULTS = {"keepalives_idle": "30", "fallback_application_name": "electric-authz"}
_ENCODE = "in a password, write % as %25, / as %2F, @ as %40 and a space as %20"
_CAUSES = {
    "authentication failed": f"it refused the password ({_ENCODE})",
    "no password supplied": "it wants a password",
    "certificate": "its certificate was not accepted; name a private authority in sslrootcert",
    "does not support SSL": "it does not offer TLS",
    "no pg_hba.conf entry": "it does not admit this client (pg_hba.conf)",
    "does not exist": "it has no such database or role",
    "too many": "it has too many connections",
    "not permitted to log in": "its role may not log in",
    "permission denied for database": "its role may not connect to this database",
    "the database system is": "it is starting or stopping",
    "resolve host": "its host name was not found",
    "Connection refused": "nothing listens at its host and port",
    "No such file": "nothing listens at its socket",
    "timeout expired": "it did not answer in time",
    "invalid ": "an option in its URL is not valid",
    "bad value": "an option in its URL is not valid",
}


def check_url(url: str) -> None:
    """Raises ValueError, also if libpq would send part of the password out as a name."""
    try:
        ports = str(psycopg.conninfo.conninfo_to_dict(url).get("port", ""))
    except (psycopg.Error, UnicodeError):
        raise ValueError(
            f"is not a PostgreSQL URL, such as postgresql://user:password@host/db; {_ENCODE}"
        ) from None
    # libpq ends the password at the first @, and takes a URL to have none if a / comes first.
    after_password = re.match(r"postgres(?:ql)?://(?:[^@/]*@)?([^?]*)", url)
    if after_password and "@" in after_password[1]:
        raise ValueError(f"has an @ in its host or its database's name; {_ENCODE}")
    if not re.fullmatch(r"[0-9, ]*", ports):
        raise ValueError(f"has a port that is not a number; {_ENCODE}")


def cause_of(error: Exception) -> str:
    """Why no connection could be made."""
    causes = (cause for words, cause in _CAUSES.items() if words in str(error))
    return next(causes, "the connection failed")


def options_for(url: str, seconds_for_each_host: int) -> dict[str, Any]:
    """The URL as the options of a connection, with our defaults."""
    given = psycopg.conninfo.conninfo_to_dict(url)
    options: dict[str, Any] = {**_DEFAULTS, **given, "client_encoding": "UTF8"}
    if "PGCONNECT_TIMEOUT" not in os.environ:
        options.setdefault("connect_timeout", seconds_for_each_host)
    # The libpq in psycopg's wheel looks for the system's roots where its build machine had them.
    mode = options.get("sslmode") or os.environ.get("PGSSLMODE")
    root = options.get("sslrootcert") or os.environ.get("PGSSLROOTCERT")
    service = options.get("service") or os.environ.get("PGSERVICE")  # whose file may name one
    has_none = not (root or service or os.path.exists(os.path.expanduser("~/.postgresql/root.crt")))
    # Never with a weaker mode, under which anyone's certificate from a public authority would pass.
    if (root == "system" and mode in (None, "verify-full")) or (has_none and mode == "verify-full"):
        options |= {"sslmode": "verify-full", "sslrootcert": roots.system_file()}
    return options


@contextlib.contextmanager
def connect(
    url: str, autocommit: bool = False, setting: str = "--database"
) -> Iterator[Connection]:
    """A connection outside the pool, by the URL from `setting`. Nothing is committed."""
    try:
        check_url(url)
    except ValueError as error:
        raise Unreachable(f"{setting} {error}") from None
    try:
        db = psycopg.connect(autocommit=autocommit, prepare_threshold=None, **options_for(url, 10))
    except (psycopg.Error, UnicodeError) as error:
        advice = f"check the URL in {setting}, and that the database is up"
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
