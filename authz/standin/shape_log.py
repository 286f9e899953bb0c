"""The stand-in's shapes: each is a query on PostgreSQL, run again to find what changed."""

import asyncio
import hashlib
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import psycopg
from psycopg import sql

from authz.standin.connection import SharedConnection
from authz.standin.dialect import Invalid, reprint, tagged_columns

Row = dict[str, str | None]
Message = dict[str, Any]
# Given a table and a shape's filter, the SQL that filters its live changes.
LiveFilter = Callable[[SharedConnection, tuple[str, str], str], Awaitable[str]]

_COLUMNS = """
select a.attname as name, t.typname as type, coalesce(a.attnum = any(i.indkey), false) as is_key,
       n.nspname as schema, c.relname as table
from pg_class c
join pg_namespace n on n.oid = c.relnamespace
join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
join pg_type t on t.oid = a.atttypid
left join pg_index i on i.indrelid = c.oid and i.indisprimary
where c.oid = to_regclass($1)
"""


def _quoted(*names: str) -> str:
    return sql.Identifier(*names).as_string()


@dataclass(frozen=True)
class Definition:
    table: tuple[str, str]
    where: str
    columns: tuple[str, ...]
    queryable: tuple[str, ...]
    keys: tuple[str, ...]
    types: tuple[str, ...]
    replica: str
    log: str

    @property
    def short_hash(self) -> int:
        return short_hash(self.table[1], self.where, self.columns, self.replica, self.log)


def short_hash(*identity: object) -> int:
    """27 bits, as in Electric, so that two of some ten thousand shapes share one."""
    return int.from_bytes(hashlib.sha256(repr(identity).encode()).digest()[:4]) >> 5


def _in_electrics_words(error: psycopg.Error) -> str:
    said = (error.diag.message_primary or "").replace("boolean", "bool")
    said = said.replace("timestamp with time zone", "timestamptz")
    return re.sub(r'invalid input syntax (for type \w+): "(.*)"', r"invalid syntax \1: \2", said)


async def define(db: SharedConnection, params: dict[str, Any]) -> Definition:
    if not params.get("table"):
        raise Invalid("table", "can't be blank")
    found = await db.fetch(_COLUMNS, params["table"])
    if not found:
        raise Invalid("table", f"Table {params['table']} does not exist.")
    types = {column["name"]: column["type"] for column in found}
    keys = tuple(column["name"] for column in found if column["is_key"])

    def pick(name: str, among: tuple[str, ...]) -> tuple[str, ...]:
        spelled = re.findall(r'"((?:[^"]|"")+)"|([^,]+)', params.get(name) or "")
        names = {quoted.replace('""', '"') or bare.lower() for quoted, bare in spelled}
        if names and not set(keys) <= names:
            raise Invalid(name, "The list of columns must include all primary key columns")
        if not names <= set(among):
            raise Invalid(name, "The following columns are not found on the table")
        return tuple(sorted(names)) or among

    queryable = pick("queryable_columns", tuple(sorted(types)))
    columns = pick("columns", queryable)
    table, where = (found[0]["schema"], found[0]["table"]), (params.get("where") or "").strip()
    try:
        where = (
            await reprint(db, _quoted(*table), where, params.get("params", {})) if where else "true"
        )
        await db.fetch(f"select from {_quoted(*table)} where {where} limit 0")
    except psycopg.Error as error:
        raise Invalid("where", _in_electrics_words(error)) from None
    return Definition(
        table,
        where,
        columns,
        queryable,
        keys,
        tuple(types[name] for name in columns),
        params.get("replica") or "default",
        params.get("log") or "full",
    )


@dataclass
class ShapeLog:
    db: SharedConnection
    shape: Definition
    live_filter: LiveFilter | None
    created: int = field(default_factory=lambda: time.time_ns() // 1000)
    snapshot: list[Message] = field(default_factory=list)
    changes: list[Message] = field(default_factory=list)
    gone: bool = False
    waiters: int = 0
    _rows: dict[str, Row] = field(default_factory=dict)
    _tags: dict[str, list[str]] = field(default_factory=dict)
    _file: int | None = None
    _live_where: str | None = None
    _changed: asyncio.Event = field(default_factory=asyncio.Event)
    _lock: asyncio.Lock = field(default_factory=asyncio.Lock)

    @property
    def handle(self) -> str:
        return f"{self.shape.short_hash}-{self.created}"

    @cached_property
    def _tagged(self) -> list[str]:
        return tagged_columns(self.shape.where)

    @property
    def schema(self) -> dict[str, Any]:
        shape = self.shape
        return {name: {"type": kind} for name, kind in zip(shape.columns, shape.types, strict=True)}

    async def select(self, where: str, tail: str = "") -> dict[str, Row]:
        shape, table = self.shape, _quoted(*self.shape.table)
        names = [*shape.columns, *self._tagged]
        texts = ", ".join(f"{_quoted(name)}::text as c{i}" for i, name in enumerate(names))
        tail = tail or f"order by {', '.join(map(_quoted, shape.keys or shape.columns))}"
        query = f"select {texts} from {table} where {where} {tail}"
        rows = {}
        for found in await self.db.fetch(query):
            values = dict(zip(names, found.values(), strict=True))
            key = table + "".join(f'/"{values[name]}"' for name in shape.keys)
            rows[key] = {name: values[name] for name in shape.columns}
            salted = (f"single_stack{self.handle}v:{values[name]}" for name in self._tagged)
            self._tags[key] = [hashlib.md5(text.encode()).hexdigest() for text in salted]
        return rows

    async def subset(self, where: str, params: dict[str, Any], tail: str) -> dict[str, Row]:
        table = _quoted(*self.shape.table)
        subset = await reprint(self.db, table, where, params, self.shape.queryable)
        # Joined as Electric joins them, with no brackets around the shape's filter.
        return await self.select(f"{self.shape.where} AND ({subset})", tail)

    def message(self, operation: str, key: str, row: Row, **headers: Any) -> Message:
        headers = {"relation": self.shape.table, "operation": operation, **headers}
        if self._tagged:
            headers["tags"] = self._tags[key]
        return {"key": key, "value": row, "headers": headers}

    async def refresh(self) -> None:
        async with self._lock:
            rows = await self._as_electric_sees()
            query = "select pg_relation_filenode(to_regclass($1)) as file"
            file = (await self.db.fetch(query, _quoted(*self.shape.table)))[0]["file"]
            if self._file is None:
                if self.shape.log == "full":
                    first = await self.select(self.shape.where)
                    self.snapshot = [self.message("insert", *item) for item in first.items()]
            elif file != self._file:  # the table was truncated
                self.end()
            elif rows != self._rows:
                for key in {**self._rows, **rows}:
                    self._record(key, self._rows.get(key), rows.get(key))
                self._wake()
            self._rows, self._file = rows, file

    async def _as_electric_sees(self) -> dict[str, Row]:
        shape = self.shape
        try:
            if self.live_filter and not self._live_where:
                self._live_where = await self.live_filter(self.db, shape.table, shape.where)
            return await self.select(self._live_where or shape.where)
        except psycopg.Error:  # a form or a value that the live filter cannot take
            return await self.select(shape.where)

    def _record(self, key: str, old: Row | None, new: Row | None) -> None:
        if old == new:
            return
        row = new or old or {}
        if old and self.shape.replica != "full":
            row = {k: v for k, v in row.items() if k in self.shape.keys or v != old[k]}
        operation = "insert" if not old else "update" if new else "delete"
        lsn = str(len(self.changes) + 1)
        self.changes.append(self.message(operation, key, row, lsn=lsn, op_position=0, last=True))

    def end(self) -> None:
        self.gone = True
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait(self, position: int, seconds: float) -> None:
        """Until there is a change past `position`, or the time is up."""
        self.waiters += 1
        try:
            if len(self.changes) <= position and not self.gone:
                await asyncio.wait_for(self._changed.wait(), seconds)
        except TimeoutError:
            pass
        finally:
            self.waiters -= 1
