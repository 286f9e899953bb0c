"""Confirming with Electric that a handle is the granted shape's own.

Electric matches a handle to a shape by a short hash, so it can serve another shape's log.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator

from cachetools import TTLCache

from authz import telemetry, tracing
from authz.digests import Digests, digest_of
from authz.electric.query import credentials_suffix, encode
from authz.outbound import Client, SharedCalls, Unavailable, within
from authz.reasons import Reason, Refusal
from authz.settings import model

PAUSE = 0.5  # seconds after a call that told nothing new in which a shape causes no other


class Handles:
    def __init__(self, settings: model.Electric, capacity: int) -> None:
        self._settings = settings
        self._url = (settings.url or "").rstrip("/")
        self._credentials = credentials_suffix(settings.source_id, model.reveal(settings.secret))
        self._client = Client(max_connections=32, ca=settings.ca)
        self._calls: SharedCalls[tuple[float, str]] = SharedCalls()
        # A handle is never given to a second shape, so a confirmation does not expire.
        self.confirmed: Digests = Digests(capacity)
        self._refused: TTLCache[bytes, str] = TTLCache(10_000, 10)
        self._paused: TTLCache[str, float] = TTLCache(10_000, PAUSE)

    def is_confirmed(self, shape: str, handle: str) -> bool:
        return _key(shape, handle) in self.confirmed

    async def current(self, shape: str, claimed: str) -> str:
        """`claimed` if it is, or was, this shape's handle. Else the true one, or "" for none."""
        key = _key(shape, claimed)
        if key in self.confirmed:
            telemetry.counts["cache", "handle", "hit"] += 1
            return claimed
        telemetry.counts["cache", "handle", "miss"] += 1
        if known := self._refused.get(key):
            return known
        with tracing.call("confirm handle"):
            async with self.deadline():
                handle = await self._inquire(shape, claimed)
        if handle and handle != claimed:
            self._refused[key] = handle
        return handle

    @contextlib.asynccontextmanager
    async def deadline(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._settings.timeout):
                yield
        except (Unavailable, TimeoutError) as error:
            cause = str(error) or f"it gave no answer in {self._settings.timeout:g}s"
            message = f"Electric could not confirm the handle: {cause}. Try again shortly."
            raise Refusal(Reason.ELECTRIC_UNAVAILABLE, message) from None

    async def _inquire(self, shape: str, claimed: str) -> str:
        arrived = time.monotonic()
        while True:
            asked_at, handle = await self._calls.run(shape, lambda: self._ask_in_turn(shape))
            # An earlier answer that differs may be from before the shape got a new handle.
            if handle == claimed or asked_at >= arrived:
                return handle

    async def _ask_in_turn(self, shape: str) -> tuple[float, str]:
        await asyncio.sleep(self._paused.get(shape, 0) - time.monotonic())
        asked_at, result, is_new = time.monotonic(), "error", False
        try:
            handle = await within(self._settings.timeout, self._ask(shape))
            result, is_new = "ok", bool(handle) and not self.is_confirmed(shape, handle)
            if is_new:
                self.confirmed.add(_key(shape, handle))
            return asked_at, handle
        finally:
            telemetry.counts["handle_calls", result] += 1
            if not is_new:
                self._paused[shape] = time.monotonic() + PAUSE

    async def _ask(self, shape: str) -> str:
        # The answer is `public`, and a cache may stand before Electric.
        query = f"&offset=now&cache-buster={secrets.token_hex(8)}{self._credentials}"
        status, headers = await self._client.head(self._url + shape + query)
        if status == 400:  # the client will get the same answer, with its cause
            return ""
        if status != 200:
            raise Unavailable(f"it answered {status}")
        if not headers.get("electric-handle"):
            raise Unavailable("its answer has no electric-handle")
        return encode(headers["electric-handle"])

    def inherit(self, earlier: "Handles") -> None:
        """Keep the confirmations through a reload, or every client would cost a call at once."""
        same_size = earlier.confirmed.capacity == self.confirmed.capacity
        if same_size and (earlier._url, earlier._credentials) == (self._url, self._credentials):
            self.confirmed = earlier.confirmed

    async def close(self) -> None:
        self._calls.cancel()
        await self._client.close()


def _key(shape: str, handle: str) -> bytes:
    return digest_of(f"{shape} {handle}".encode())
