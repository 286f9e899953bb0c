"""The stand-in's shapes: each is a query on PostgreSQL, run again to find what changed."""

import asyncio
import json
import re
import time
from dataclasses import dataclass
from typing import Any

import postgast
from postgast.pg_query_pb2 import PARAM
from psycopg import sql

from authz.standin.connection import SharedConnection

Row = dict[str, str | None]
Message = dict[str, Any]

_COLUMNS = """
select a.attname as name, coalesce(a.attnum = any(i.indkey), false) as is_key,
  n.nspname as schema, c.relname as table, a.attgenerated <> '' as is_generated,
  jsonb_strip_nulls(jsonb_build_object(
    'type', case when attndims > 0 then e.typname else t.typname end,
    'dims', nullif(attndims, 0),
    'not_null', nullif(attnotnull, false),
    'pk_index', array_position(i.indkey::int2[], a.attnum),
    'length', case when t.typname = 'bpchar' then nullif(atttypmod, -1) - 4 end,
    'precision', information_schema._pg_numeric_precision(d.oid, atttypmod),
    'scale', information_schema._pg_numeric_scale(d.oid, atttypmod))) as described
from pg_class c
join pg_namespace n on n.oid = c.relnamespace
join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
join pg_type t on t.oid = a.atttypid
left join pg_type e on e.oid = t.typelem
left join pg_type d on d.oid in (t.oid, e.oid) and d.typname = 'numeric'
left join pg_index i on i.indrelid = c.oid and i.indisprimary
where c.oid = to_regclass($1) and c.relkind in ('r', 'p')
"""


class Invalid(Exception):
    def __init__(self, field: str, message: str) -> None:
        self.errors: dict[str, Any] = {field: [message]}


def quoted(*names: str) -> str:
    return sql.Identifier(*names).as_string()


@dataclass(frozen=True)
class Definition:
    table: tuple[str, str]
    where: str
    columns: tuple[str, ...]
    queryable: tuple[str, ...]
    keys: tuple[str, ...]
    schema: str  # as JSON
    replica: str
    log: str


def with_values(where: str, params: dict[str, Any]) -> str:
    """The filter in brackets, with each `$n` replaced by its value."""
    try:
        tokens = postgast.scan(where).tokens
    except postgast.PgQueryError as error:
        raise Invalid("where", error.message) from None
    text = where.encode()
    for token in reversed(tokens):
        if token.token == PARAM:
            number = text[token.start + 1 : token.end].decode()
            if number not in params:
                raise Invalid("where", f"parameter ${number} was not provided")
            value = sql.quote(str(params[number])).encode()
            text = text[: token.start] + value + text[token.end :]
    return f"({text.decode()})"


async def define(db: SharedConnection, params: dict[str, Any]) -> Definition:
    """The shape that a request names. Its filter is as it was sent."""
    if not params.get("table"):
        raise Invalid("table", "can't be blank")
    found = await db.fetch(_COLUMNS, params["table"])
    if not found:
        raise Invalid("table", f"Table {params['table']} does not exist.")
    described = {column["name"]: column["described"] for column in found}
    keys = tuple(column["name"] for column in found if column["is_key"])

    def pick(name: str, among: tuple[str, ...]) -> tuple[str, ...]:
        spelled = re.findall(r'"((?:[^"]|"")+)"|([^,]+)', params.get(name) or "")
        names = {exact.replace('""', '"') or bare.lower() for exact, bare in spelled}
        if names and (missing := ", ".join(key for key in keys if key not in names)):
            raise Invalid(
                name, f"The list must include all primary key columns, missing: {missing}"
            )
        if absent := ", ".join(sorted(names - set(among))):
            raise Invalid(name, f"The following columns are not found on the table: {absent}")
        return tuple(sorted(names)) or among

    queryable = pick("queryable_columns", tuple(sorted(described)))
    columns = pick("columns", queryable)
    if generated := [
        one["name"] for one in found if one["is_generated"] and one["name"] in columns
    ]:
        said = "The following columns are generated and cannot be included in the shape"
        raise Invalid("columns", f"{said}: {', '.join(generated)}")
    return Definition(
        (found[0]["schema"], found[0]["table"]),
        (params.get("where") or "").strip(),
        columns,
        queryable,
        keys,
        json.dumps({name: described[name] for name in columns}),
        params.get("replica") or "default",
        params.get("log") or "full",
    )


class ShapeLog:
    last_lsn = 0  # one count for all shapes, as PostgreSQL has

    def __init__(self, db: SharedConnection, shape: Definition) -> None:
        self.db, self.shape = db, shape
        self.handle = f"{hash(shape) % 2**27}-{time.time_ns() // 1000}"
        self.snapshot: list[Message] = []
        self.changes: list[Message] = []
        self.gone = False
        self.waiters = 0
        self._selected = shape.columns
        self._rows: dict[str, Row] = {}
        self._file: int | None = None
        self._changed, self._lock = asyncio.Event(), asyncio.Lock()

    async def select(self, where: str, tail: str = "") -> dict[str, Row]:
        shape, table, names = self.shape, quoted(*self.shape.table), self._selected
        texts = ", ".join(f"{quoted(name)}::text as c{i}" for i, name in enumerate(names))
        tail = tail or f"order by {', '.join(map(quoted, shape.keys or shape.columns))}"
        rows = {}
        for found in await self.db.fetch(f"select {texts} from {table} where {where} {tail}"):
            row = dict(zip(names, found.values(), strict=True))
            rows[table + "".join(f'/"{row[name]}"' for name in shape.keys)] = row
        return rows

    async def subset(
        self, where: str, params: dict[str, Any], order: str | None, limits: str
    ) -> dict[str, Row]:
        tail = f"order by {order}{limits}" if order else ""
        return await self.select(f"{self.shape.where} AND {with_values(where, params)}", tail)

    def message(self, operation: str, key: str, row: Row, **headers: Any) -> Message:
        headers = {"relation": self.shape.table, "operation": operation, **headers}
        return {"key": key, "value": row, "headers": headers}

    async def refresh(self) -> None:
        async with self._lock:
            rows = await self._live_rows()
            query = "select pg_relation_filenode(to_regclass($1)) as file"
            file = (await self.db.fetch(query, quoted(*self.shape.table)))[0]["file"]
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

    async def _live_rows(self) -> dict[str, Row]:
        return await self.select(self.shape.where)

    def _record(self, key: str, old: Row | None, new: Row | None) -> None:
        if old == new:
            return
        row = new or old or {}
        if old and self.shape.replica != "full":
            row = {k: v for k, v in row.items() if k in self.shape.keys or v != old[k]}
        operation = "insert" if not old else "update" if new else "delete"
        ShapeLog.last_lsn += 1
        lsn = str(ShapeLog.last_lsn)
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
