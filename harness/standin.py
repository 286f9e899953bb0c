"""The stand-in as tests run it, with Electric's dangers and a report of what it was sent.

It reads requests as Electric 1.7.12 does: a POST body overrides the URL, the last of two equal keys
wins, a handle is matched by a short hash, what follows a subset's sort keys is run, and a log keeps
its past.
"""

import argparse
import hashlib
import json
from collections import deque
from typing import Any

import psycopg
import uvloop
from aiohttp import web

from authz.standin.connection import SharedConnection
from authz.standin.server import StandIn
from authz.standin.shape_log import Definition, Message, Row, ShapeLog, quoted
from harness.dialect import order_clause, reprint, tagged_columns
from harness.evaluator import as_electric_runs, key_in_a_change

_EXPOSED = "electric-cursor,electric-handle,electric-offset,electric-schema,electric-up-to-date"
_SHAPE_KEYS = ("table", "where", "params", "columns", "queryable_columns", "replica", "log")


def short_hash(*identity: object) -> int:
    """27 bits, as in Electric, so that two of some ten thousand shapes share one."""
    return int.from_bytes(hashlib.sha256(repr(identity).encode()).digest()[:4]) >> 5


def _hash_of(shape: Definition) -> int:
    return short_hash(shape.table[1], shape.where, shape.columns, shape.replica, shape.log)


class FaultyLog(ShapeLog):
    def __init__(self, db: SharedConnection, shape: Definition) -> None:
        super().__init__(db, shape)
        self.handle = f"{_hash_of(shape)}-{self.handle.partition('-')[2]}"
        self._tagged = tagged_columns(shape.where)
        self._selected = (*shape.columns, *self._tagged)
        self._tags: dict[str, list[str]] = {}
        self._schema = json.loads(shape.schema)
        self._live_where: str | None = None

    async def select(self, where: str, tail: str = "") -> dict[str, Row]:
        rows = await super().select(where, tail)
        for key, row in rows.items():
            salted = (f"single_stack{self.handle}v:{row[name]}" for name in self._tagged)
            self._tags[key] = [hashlib.md5(text.encode()).hexdigest() for text in salted]
            rows[key] = {name: row[name] for name in self.shape.columns}
        return rows

    async def subset(
        self, where: str, params: dict[str, Any], order: str | None, limits: str
    ) -> dict[str, Row]:
        shape = self.shape
        tail = order_clause(order, shape.queryable) + limits if order else ""
        subset = await reprint(self.db, quoted(*shape.table), where, params, shape.queryable)
        # Joined as Electric joins them, with no brackets around the shape's filter.
        return await self.select(f"{shape.where} AND ({subset})", tail)

    def message(self, operation: str, key: str, row: Row, **headers: Any) -> Message:
        if self._tagged:
            headers["tags"] = self._tags[key]
        if "lsn" in headers:
            key = key_in_a_change(key, self._schema)
        return super().message(operation, key, row, **headers)

    async def _live_rows(self) -> dict[str, Row]:
        shape = self.shape
        try:
            if not self._live_where:
                self._live_where = await as_electric_runs(self.db, shape.table, shape.where)
            return await self.select(self._live_where)
        except psycopg.Error:  # a form or a value that the live filter cannot take
            return await self.select(shape.where)


class FaultyStandIn(StandIn):
    log_type = FaultyLog

    def __init__(self, poll_seconds: float, version: str) -> None:
        super().__init__()
        self.poll_seconds, self.version = poll_seconds, version
        self._by_text: dict[str, ShapeLog] = {}
        self._by_handle: dict[str, ShapeLog] = {}
        self._seen: deque[dict[str, Any]] = deque(maxlen=1000)
        self._probes = 0  # the service's own questions about tables and filters

    def _routes(self) -> list[web.RouteDef]:
        return [web.route("*", "/v1/shape", self._shape), web.get("/stand-in/report", self._report)]

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        await super()._add_headers(request, response)
        response.headers.update(
            {
                "vary": "accept-encoding",
                "access-control-allow-origin": request.headers.get("origin", "*"),
                "access-control-allow-methods": "GET, POST, HEAD, DELETE, OPTIONS",
                "access-control-expose-headers": _EXPOSED,
            }
        )

    async def _report(self, request: web.Request) -> web.Response:
        """The requests since the last report, and how many are being held open."""
        if not self._unlocks(request):
            raise web.HTTPUnauthorized
        seen, waiting = list(self._seen), sum(log.waiters for log in self._logs.values())
        self._seen.clear()
        counts = {"waiting": waiting, "shapes": len(self._logs), "probes": self._probes}
        return web.json_response({"requests": seen, **counts})

    async def _shape(self, request: web.Request) -> web.StreamResponse:
        headers = {name.lower(): value for name, value in request.headers.items()}
        if request.method == "GET" and headers.get("user-agent", "").startswith("electric-authz/"):
            self._probes += 1
        else:
            seen = {"method": request.method, "target": request.raw_path, "headers": headers}
            self._seen.append(seen)
        if request.method == "OPTIONS":
            return web.Response(status=204)
        return await super()._shape(request)

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD", "POST"):
            status = 405 if request.method == "DELETE" else 404
            return web.json_response({"message": "not allowed"}, status=status)
        if len(request.raw_path) > 9985:
            return web.Response(status=414)
        return await super()._serve(request)

    async def _filter(self, shape: Definition, params: dict[str, Any]) -> str:
        return await reprint(self._db, quoted(*shape.table), shape.where, params)

    async def _log_for(self, params: dict[str, Any]) -> ShapeLog:
        """The handle of another shape is taken, if the two have one hash."""
        log = await self._own_log(params)
        if params["offset"] in ("-1", "now") or params["handle"] == log.handle:
            return log
        alike = self._by_handle.get(params["handle"])
        if not alike or alike.gone or _hash_of(alike.shape) != _hash_of(log.shape):
            return log
        if "subset" in params:  # which comes from the shape that was named
            params["handle"] = log.handle
            return log
        await alike.refresh()
        return alike

    async def _own_log(self, params: dict[str, Any]) -> ShapeLog:
        text = json.dumps([params.get(name) for name in _SHAPE_KEYS])
        log = self._by_text.get(text)
        if log and params.get("live", "false") != "false" and not log.gone:
            return log  # keeps thousands of polls off the database
        log = await super()._log_for(params)
        self._by_text[text] = self._by_handle[log.handle] = log
        return log


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Reads DATABASE_URL and ELECTRIC_SECRET.")
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--poll", type=float, default=StandIn.poll_seconds, help="in seconds")
    parser.add_argument("--version", default=StandIn.version, help="of Electric, to report")
    options = parser.parse_args()
    uvloop.run(FaultyStandIn(options.poll, options.version).run(options.port))
