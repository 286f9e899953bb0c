"""What a grant comes to in a database. Everything here only reads, and has a time limit."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import psycopg
from postgast import pg_query_pb2 as pg
from psycopg import sql

from authz.electric.filters import conjunction, parse_filter
from authz.electric.identifiers import Table
from authz.electric.shape import Grant
from authz.electric.sql import Node, bare, renumbered, walk
from authz.postgres.exceptions import Unreachable
from authz.postgres.session import Connection, read_only
from authz.postgres.tables import Columns, columns_of

_SHOWN_ROWS, _SHOWN_CHARACTERS = 10, 200


class CannotTell(Unreachable):
    """The database is there, but has no answer to this."""


@dataclass
class Part:
    """Of a filter, as it comes out for one row."""

    sql: str
    needs: str  # "all of" or "one of" its parts, if it has any
    parts: list["Part"]
    holds: bool | None = None  # None for SQL's NULL


class RowReader:
    def __init__(self, url: str, seconds: float) -> None:
        self._url, self._seconds = url, seconds

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Connection]:
        with read_only(self._url, self._seconds) as db:
            # As Electric reads. A role that row-level security binds gets an error, not fewer rows.
            db.execute(
                "set local row_security = off; set local search_path = public; "
                "set local timezone = 'UTC'"
            )
            try:
                yield db
            except psycopg.errors.QueryCanceled:
                raise CannotTell(f"The database took over {self._seconds:g} s.") from None
            except (psycopg.DataError, psycopg.ProgrammingError) as error:
                said = error.diag.message_primary or "that cannot be a value"
                raise CannotTell(f"PostgreSQL says: {said}") from None

    def _run(self, query: str, params: tuple[str, ...]) -> list[Any]:
        with self._reading() as db:
            return psycopg.RawCursor(db).execute(query.encode(), params).fetchall()

    def columns_of(self, tables: list[Table]) -> dict[Table, Columns]:
        with self._reading() as db:
            return columns_of(db, tables)

    def count(self, grant: Grant, most: int | None) -> int:
        found = f"select {_from(grant, _where(grant))} limit {most or 'all'}"
        return int(self._run(f"select count(*) from ({found}) found", grant.params)[0][0])

    def first(self, grant: Grant, columns: list[str]) -> list[Any]:
        query = f"select {_as_text(columns)} {_from(grant, _where(grant))} limit {_SHOWN_ROWS}"
        return self._run(query, grant.params)

    def counted(self, old: Grant | None, new: Grant | None) -> dict[str, Any]:
        try:
            gained, lost = self._gained_and_lost(old, new)
        except CannotTell as error:
            return {"error": str(error)}
        return {"gained": gained, "lost": lost}

    def _gained_and_lost(self, old: Grant | None, new: Grant | None) -> tuple[int, int]:
        if not (old and new and old.table == new.table):
            return (self.count(new, None) if new else 0, self.count(old, None) if old else 0)
        had = f"(({_where(old)}) is true)"
        has = f"(({renumbered(_where(new), len(old.params))}) is true)"
        counts = f"count(*) filter (where {has}), count(*) filter (where {had})"
        query = f"select {counts} {_from(new, f'{had} <> {has}')}"
        gained, lost = self._run(query, old.params + new.params)[0]
        return gained, lost

    def why(
        self, grant: Grant, key: dict[str, str], columns: Columns
    ) -> tuple[Part, dict[str, Any]]:
        """The filter's parts on the row with this key, and the values that they read."""
        condition = parse_filter(_where(grant))
        tests = [whole := _parts_of(condition)]
        for part in tests:  # which grows
            tests += part.parts
        named = (
            one.fields[-1].string.sval for one in walk(condition) if isinstance(one, pg.ColumnRef)
        )
        read = [name for name in dict.fromkeys([*key, *named]) if name in columns]
        first = len(grant.params) + 1
        is_the_row = " and ".join(f"{_quoted(name)} = ${n}" for n, name in enumerate(key, first))
        selected = ", ".join(f"({part.sql})" for part in tests)
        query = f"select {selected}, {_as_text(read)} {_from(grant, is_the_row)}"
        found = self._run(query, (*grant.params, *key.values()))
        if not found:
            raise CannotTell("The table has no row with this key.")
        for part, holds in zip(tests, found[0], strict=False):
            part.holds = holds
        return whole, dict(zip(read, found[0][len(tests) :], strict=True))


def _parts_of(condition: Node) -> Part:
    joined = condition.bool_expr
    kind = {pg.AND_EXPR: "all of", pg.OR_EXPR: "one of"}.get(joined.boolop, "")
    parts = [_parts_of(one) for one in joined.args] if kind else []
    return Part(conjunction([condition]), kind, parts)


def _where(grant: Grant) -> str:
    if grant.electric:
        raise CannotTell(f"These rows are in the database of the Electric {grant.electric}.")
    return bare(grant.where or "true")


def _from(grant: Grant, condition: str) -> str:
    return f"from {_quoted(*grant.table)} where ({condition})"


def _quoted(*names: str) -> str:
    return sql.Identifier(*names).as_string()


def _as_text(columns: list[str]) -> str:
    return ", ".join(f"left({_quoted(name)}::text, {_SHOWN_CHARACTERS})" for name in columns)
