"""A stand-in for Electric, for the demo. It is not Electric.

It runs its callers' SQL, so it listens on loopback only. The tests extend it in harness/standin.py.
"""

import asyncio
import contextlib
import json
import os
import re
import sys
import time
from dataclasses import replace
from typing import Any

import psycopg
import uvloop
from aiohttp import web

from authz.standin.connection import DatabaseDown, SharedConnection
from authz.standin.shape_log import Definition, Invalid, ShapeLog, define, quoted, with_values

_SUBSET_KEYS = {"where", "params", "limit", "offset", "order_by", "where_expr", "order_by_expr"}
_SNAPSHOT = {"xmin": "1", "xmax": "1", "xip_list": []}
_WAL_POSITION = "select pg_current_wal_insert_lsn()::text"
_IDLE_SHAPES = 20  # the newest; the others catch up when they are next asked for
_FOR_A_WEEK = "public, max-age=604800, s-maxage=3600, stale-while-revalidate=2629746"
_CACHING_IF_LIVE = {
    True: "public, max-age=5, stale-while-revalidate=5",
    False: "public, max-age=60, stale-while-revalidate=300",
}


def _json(status: int, document: object, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response(document, status=status, headers=headers)


def _in_electrics_words(error: psycopg.Error) -> str:
    said = (error.diag.message_primary or "").replace("boolean", "bool")
    said = said.replace("timestamp with time zone", "timestamptz")
    said = re.sub(
        r'invalid input value for (enum .*): "(.*)"', r"invalid syntax for type \1: \2", said
    )
    return re.sub(r'invalid input syntax (for type \w+): "(.*)"', r"invalid syntax \1: \2", said)


async def _read_params(request: web.Request) -> dict[str, Any]:
    params: dict[str, Any] = {}
    for key, value in request.query.items():
        *parents, last = re.sub(r"^subset__", "subset[", key).replace("]", "").split("[")
        into = params
        for parent in parents:
            if not isinstance(into.get(parent), dict):
                into[parent] = {}
            into = into[parent]
        into[last] = value
    data = await request.read() if request.method == "POST" else b""
    body = json.loads(data) if data else {}
    if not isinstance(body, dict):
        raise Invalid("body", "Request body must be a JSON object")
    subset = body.pop("subset", None)
    if subset is None:
        subset = {key: body.pop(key) for key in _SUBSET_KEYS & body.keys()}
    params.update(body)
    if subset:
        params["subset"] = {**params.get("subset", {}), **subset}
    if not isinstance(params.get("params", {}), dict):
        raise Invalid("params", "is invalid")
    return params


def _position(params: dict[str, Any], live: bool, sse: bool) -> int | None:
    """How many changes the client has seen; None if it is starting."""
    offset = params.get("offset", "")
    match = re.fullmatch(r"(\d+)_(?:\d+|inf)|-1|now", offset)
    if not match:
        raise Invalid("offset", "has invalid format")
    if match[1] and not params.get("handle"):
        raise Invalid("handle", "can't be blank when offset != -1")
    if (live and not match[1]) or (sse and not live):
        raise Invalid("live", "does not fit the other parameters")
    return int(match[1]) if match[1] else None


def _limits(subset: dict[str, Any]) -> str:
    limits = {key: int(subset[key]) for key in ("limit", "offset") if subset.get(key) is not None}
    if (limits and not subset.get("order_by")) or limits.get("limit") == 0:
        raise Invalid("subset", "is invalid")
    return "".join(f" {key} {count}" for key, count in limits.items())


def _up_to_date(lsn: int) -> dict[str, Any]:
    return {"headers": {"control": "up-to-date", "global_last_seen_lsn": str(lsn)}}


def _headers(log: ShapeLog, cache: str) -> dict[str, str]:
    return {
        "cache-control": cache,
        "electric-handle": log.handle,
        "electric-offset": f"{len(log.changes)}_0" if log.changes else "0_inf",
        "electric-schema": log.shape.schema,
    }


def _page(request: web.Request, messages: object, headers: dict[str, str]) -> web.Response:
    start = request.query.get("offset", "")
    headers["etag"] = f'"{headers["electric-handle"]}:{start}:{headers["electric-offset"]}"'
    if request.headers.get("if-none-match") == headers["etag"]:
        return web.Response(status=304, headers=headers)
    return _json(200, messages, headers)


def _must_refetch(log: ShapeLog) -> web.Response:
    headers = {
        "electric-handle": log.handle,
        "cache-control": "public, max-age=60, must-revalidate",
    }
    return _json(409, [{"headers": {"control": "must-refetch"}}], headers)


class StandIn:
    log_type = ShapeLog
    poll_seconds = 20.0  # a stream of events lasts three times this
    version = "1.7.12"

    def __init__(self) -> None:
        self._db = SharedConnection(os.environ["DATABASE_URL"])
        self._secret = os.environ.get("ELECTRIC_SECRET")
        self._logs: dict[Definition, ShapeLog] = {}

    async def run(self, port: int) -> None:
        app = web.Application(client_max_size=8_000_000)
        app.on_response_prepare.append(self._add_headers)
        app.add_routes(self._routes())
        runner = web.AppRunner(app, access_log=None, handler_cancellation=True, max_line_size=65536)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", port, backlog=4096).start()
        await self._follow_database()

    def _routes(self) -> list[web.RouteDef]:
        return [web.get("/v1/shape", self._shape), web.post("/v1/shape", self._shape)]

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers["electric-server"] = f"ElectricSQL/{self.version} (stand-in)"

    def _unlocks(self, request: web.Request) -> bool:
        given = request.query.getall("secret", []) or request.query.getall("api_secret", [""])
        return not self._secret or given[-1] == self._secret

    async def _shape(self, request: web.Request) -> web.StreamResponse:
        if not self._unlocks(request):
            return _json(401, {"message": "Unauthorized - Invalid API secret"})
        try:
            return await self._serve(request)
        except DatabaseDown:
            return _json(503, {"message": "Database is unreachable"}, {"retry-after": "1"})
        except (Invalid, psycopg.Error, ValueError) as error:
            cause = str(error).partition("\n")[0]
            errors = error.errors if isinstance(error, Invalid) else {"request": [cause]}
            document = {"message": "Invalid request", "errors": errors}
            return _json(400, document, {"cache-control": "no-store"})

    async def _filter(self, shape: Definition, params: dict[str, Any]) -> str:
        return with_values(shape.where, params)

    async def _log_for(self, params: dict[str, Any]) -> ShapeLog:
        shape = await define(self._db, params)
        try:
            where = await self._filter(shape, params.get("params", {})) if shape.where else "true"
            await self._db.fetch(f"select from {quoted(*shape.table)} where {where} limit 0")
        except psycopg.Error as error:
            raise Invalid("where", _in_electrics_words(error)) from None
        shape = replace(shape, where=where)
        _limits(params.get("subset", {}))  # a faulty subset creates no shape
        while True:
            log = self._logs.get(shape)
            if log is None or log.gone:
                log = self._logs[shape] = self.log_type(self._db, shape)
            await log.refresh()
            if not log.gone:
                return log

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        params = await _read_params(request)
        live = params.get("live", "false") != "false"
        sse = params.get("live_sse", params.get("experimental_live_sse", "false")) != "false"
        position = _position(params, live, sse)
        log = await self._log_for(params)
        if position is not None and params["handle"] != log.handle:
            return _must_refetch(log)
        if "subset" in params:
            return await self._subset(log, params["subset"])
        if params["offset"] == "-1":
            messages = [*log.snapshot, {"headers": {"control": "snapshot-end", **_SNAPSHOT}}]
            return _page(request, messages, _headers(log, _FOR_A_WEEK) | {"electric-offset": "0_0"})
        position = len(log.changes) if position is None else position
        if position > len(log.changes):
            raise Invalid("offset", "out of bounds for this shape")
        cursor = {"electric-cursor": str(time.time_ns() // 1000)} if live else {}
        if sse:
            return await self._stream(request, log, position, cursor)
        if live:
            await log.wait(position, self.poll_seconds)
            if log.gone:
                return _must_refetch(await self._log_for(params))
        headers = _headers(log, _CACHING_IF_LIVE[live]) | cursor | {"electric-up-to-date": ""}
        return _page(request, [*log.changes[position:], _up_to_date(log.last_lsn)], headers)

    async def _subset(self, log: ShapeLog, subset: dict[str, Any]) -> web.Response:
        where, order, values = subset.get("where"), subset.get("order_by"), subset.get("params", {})
        values = json.loads(values) if isinstance(values, str) else values
        try:
            if not isinstance(values, dict):
                raise Invalid("params", "must be a JSON object")
            limits = _limits(subset) if order else ""
            rows = await log.subset(where or "true", values if where else {}, order, limits)
        except Invalid as error:
            error.errors = {"subset": error.errors}
            raise
        mark = time.time_ns() % 2**31
        document = {
            "metadata": {"snapshot_mark": mark, "database_lsn": str(len(log.changes)), **_SNAPSHOT},
            "data": [log.message("insert", *item, snapshot_mark=mark) for item in rows.items()],
        }
        return _json(200, document, _headers(log, "no-cache") | {"electric-snapshot": "true"})

    async def _stream(
        self, request: web.Request, log: ShapeLog, position: int, cursor: dict[str, str]
    ) -> web.StreamResponse:
        headers = _headers(log, "public, max-age=59") | cursor
        response = web.StreamResponse(headers=headers | {"content-type": "text/event-stream"})
        await response.prepare(request)
        end = time.monotonic() + 3 * self.poll_seconds
        while request.method != "HEAD" and not log.gone and (left := end - time.monotonic()) > 0:
            await log.wait(position, min(left, 1.05 * self.poll_seconds))
            messages, position = log.changes[position:], len(log.changes)
            # A client takes this LSN for its offset.
            events = [f"data: {json.dumps(m)}\n\n" for m in (*messages, _up_to_date(position))]
            await response.write(("".join(events) if messages else ": keep-alive\n\n").encode())
        return response

    async def _follow_database(self) -> None:
        position = None
        while True:
            await asyncio.sleep(0.05)
            with contextlib.suppress(DatabaseDown, psycopg.Error):
                logs = [log for log in self._logs.values() if not log.gone]
                earlier, position = position, await self._db.fetch(_WAL_POSITION)
                # Like Electric's, a log also records what comes and goes while nobody listens.
                idle = logs[-_IDLE_SHAPES:] if position != earlier else []
                for log in [*(log for log in logs if log.waiters), *idle]:
                    try:
                        await log.refresh()
                    except psycopg.Error:
                        log.end()


if __name__ == "__main__":
    uvloop.run(StandIn().run(port=int(sys.argv[1])))
