"""Asking an outside service. Whatever goes wrong is a 503, never an answer.

Each kind is one file, listed in `backends.py`. Limits, caching and counting wrap it here.
"""

import asyncio
import json
import time
from collections.abc import Callable
from typing import Any

from cachetools import TTLCache

from authz.base.cache import size_of
from authz.base.reasons import Reason, Refusal
from authz.electric.literals import time_text
from authz.outbound.client import SharedCalls, Unavailable, within
from authz.policy.authorizers.backends import backend_for
from authz.policy.expressions import Failed
from authz.policy.results import abridged
from authz.postgres.databases import Databases
from authz.settings.authorizers import Authorizer
from authz.telemetry import metrics, tracing

_CACHE_BYTES = 8 * 1024 * 1024
_to_json = json.JSONEncoder(sort_keys=True, allow_nan=False, default=time_text).encode


def as_json(question: Any) -> bytes:
    try:
        return _to_json(question).encode()
    except (TypeError, ValueError, RecursionError):
        raise Failed("it cannot be written as JSON") from None


class RemoteAuthorizer:
    def __init__(self, name: str, settings: Authorizer, databases: Databases) -> None:
        self._name = name
        self._settings = settings
        self._backend = backend_for(settings, databases)
        self._slots = asyncio.Semaphore(settings.max_concurrent)
        self._room = min(settings.max_concurrent, databases.for_one_statement)
        self._shared: SharedCalls[Any] = SharedCalls()
        self._answers: TTLCache[bytes, tuple[Any, int]] = TTLCache(
            _CACHE_BYTES, settings.cache, getsizeof=lambda entry: entry[1]
        )

    @property
    def is_busy(self) -> bool:
        return len(self._shared) >= self._room

    async def ask(self, question: Any) -> Any:
        if self._settings.cache:
            return await self.ask_coalesced(question, lambda: None)
        return await self._call(question)

    async def ask_coalesced(self, question: Any, prefetch: Callable[[], None]) -> Any:
        key = self._key_of(question)
        if self._settings.cache:
            try:
                answer, _ = self._answers[key]
            except KeyError:
                metrics.CACHE.add("authorizer", "miss")
            else:
                metrics.CACHE.add("authorizer", "hit")
                return answer
        arrived = time.monotonic()
        prefetch()
        while True:
            asked_at, answer = await self._shared.run(key, lambda: self._remember(key, question))
            # A call that was under way may predate a revocation, so latecomers share the next.
            if asked_at >= arrived or self._settings.cache:
                if isinstance(answer, Failed):
                    raise Failed(*answer.args)
                return answer

    def _key_of(self, question: Any) -> bytes:
        # Settings hold whole claims, in the token's own order, and repr is quicker than JSON.
        return repr(question).encode() if self._settings.extra_inputs else as_json(question)

    async def _remember(self, key: bytes, question: Any) -> tuple[float, Any]:
        asked_at = time.monotonic()
        try:
            answer = abridged(await self._call(question))
        except Failed as refusal:  # which can be out of date, as an answer can
            return asked_at, refusal
        size = 512 + size_of(key, answer)
        if self._settings.cache and size <= _CACHE_BYTES:
            self._answers[key] = answer, size
        return asked_at, answer

    async def _call(self, question: Any) -> Any:
        as_json(question)  # raises Failed, so no kind of authorizer gets what JSON cannot hold
        prepared = self._backend.read(question)
        started, result = time.perf_counter(), "ok"
        try:
            with tracing.call(f"authorizer {self._name}"):
                return await within(self._settings.timeout, self._in_turn(prepared))
        except Unavailable as error:
            result = "error"
            message = f"The authorizer {self._name} is unavailable: {error}. Try again shortly."
            raise Refusal(Reason.AUTHORIZER_UNAVAILABLE, message) from None
        finally:
            metrics.AUTHORIZER_CALLS.add(self._name, result)
            metrics.AUTHORIZER_SECONDS.observe(time.perf_counter() - started, self._name)

    async def _in_turn(self, prepared: Any) -> Any:
        async with self._slots:
            return await self._backend.call(prepared)

    async def close(self) -> None:
        await self._backend.close()
