"""Confirming with Electric that a handle is the granted shape's own.

Electric matches a handle to a shape by a short hash, so it can serve another shape's log.
"""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator
from functools import partial

from cachetools import TTLCache

from authz.base.digests import Digests, digest_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resource
from authz.electric.query import WRONG_SECRET, credentials_suffix, encode, past_any_cache
from authz.outbound.client import Client, Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.settings.model import Electric
from authz.settings.section import reveal
from authz.telemetry import metrics, tracing

PAUSE = 0.5  # seconds after a call that told nothing new in which a shape causes no other
MAX_CALLS = 32  # at once, which leaves most of Electric's 300 places for new syncs to clients
_PATIENCE = 5  # a call that has begun may take this many times `electric.timeout`
_MAX_HANDLE = 40  # a longer one is made up, and could make the URL too long
_OF_A_VALUE = re.compile("invalid syntax for type|cast value").search
_NO_CACHE = {"cache-control": "no-cache"}


class Handles(Resource):
    def __init__(self, name: str, settings: Electric, confirmed: Digests) -> None:
        self._name = name
        self._settings = settings
        self._url = (settings.url or "").rstrip("/")
        self._credentials = credentials_suffix(settings.source_id, reveal(settings.secret))
        self._client = Client(max_connections=MAX_CALLS, ca=settings.ca)
        self._turns = asyncio.Semaphore(MAX_CALLS)
        self._calls = SingleFlight[str, str](pause=self._seconds_paused)
        # A handle is never given to a second shape, so a confirmation does not expire.
        self._confirmed = confirmed
        # This tells its confirmations from those of other Electrics.
        self.identity = digest_of(f"{self._url} {self._credentials}".encode())
        self._refused: TTLCache[bytes, str] = TTLCache(10_000, 10)
        self._paused: TTLCache[bytes, float] = TTLCache(10_000, PAUSE)

    def is_confirmed(self, shape: str, handle: str) -> bool:
        return self._key(shape, handle) in self._confirmed

    def recalls(self, shape: str, handle: str) -> bool:
        """As `is_confirmed`, and counted as a hit of the cache."""
        if is_confirmed := self.is_confirmed(shape, handle):
            metrics.CACHE.add("handle", "hit")
        return is_confirmed

    async def current(self, shape: str, claimed: str) -> str:
        """`claimed` if it is, or was, this shape's handle. Else the true one, or "" if a value of
        the shape does not fit its type."""
        if self.recalls(shape, claimed):
            return claimed
        metrics.CACHE.add("handle", "miss")
        key = self._key(shape, claimed)
        if known := self._refused.get(key):
            return known
        with tracing.call("confirm handle"):
            async with self.deadline():
                # An older answer that differs may be from before the shape got a new handle.
                confirm = partial(self._confirm, shape, claimed)
                handle = await self._calls.run(shape, confirm, lambda older: older == claimed)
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

    def _seconds_paused(self, shape: str) -> float:
        return self._paused.get(digest_of(shape.encode()), 0) - time.monotonic()

    async def _confirm(self, shape: str, claimed: str) -> str:
        result, is_new = "error", False
        try:
            handle = await self._ask_in_turn(shape, claimed)
            result, is_new = "ok", bool(handle) and not self.is_confirmed(shape, handle)
            if is_new:
                self._confirmed.add(self._key(shape, handle))
            return handle
        finally:
            metrics.HANDLE_CALLS.add(self._name, result)
            if not is_new:
                self._paused[digest_of(shape.encode())] = time.monotonic() + PAUSE

    async def _ask_in_turn(self, shape: str, claimed: str) -> str:
        """The call outlasts its caller, whose retry then finds the answer. In a long queue, each
        call gets its turn just before its caller's deadline, so none would end by then."""
        await within(self._settings.timeout, self._turns.acquire())
        try:
            return await within(_PATIENCE * self._settings.timeout, self._ask(shape, claimed))
        finally:
            self._turns.release()

    async def _ask(self, shape: str, claimed: str) -> str:
        # With a handle that it knows, Electric counts this among running syncs, of which it admits
        # far more. At offset=now it answers with the shape's own handle all the same.
        query = f"&offset=now&handle={claimed}" if len(claimed) <= _MAX_HANDLE else "&offset=now"
        url = self._url + shape + query + past_any_cache() + self._credentials
        status, headers = await self._client.head(url, _NO_CACHE)
        if status == 401:
            raise Unavailable(WRONG_SECRET)
        # It also answers 400 after a migration, and when it cannot reach its database.
        if status == 400 and _OF_A_VALUE(str((await self._client.get(url, (400,)))[2])):
            return ""
        if status != 200:
            raise Unavailable(f"it answered {status}")
        if not headers.get("electric-handle"):
            raise Unavailable("its answer has no electric-handle")
        return encode(headers["electric-handle"])

    def _key(self, shape: str, handle: str) -> bytes:
        return digest_of(self.identity + f"{shape} {handle}".encode())

    async def close(self) -> None:
        await self._calls.close()
        await self._client.close()
