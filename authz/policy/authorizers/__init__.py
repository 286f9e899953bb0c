"""Asking an outside service. Whatever goes wrong is a 503, never an answer.

Each kind is one file behind `Backend`. Limits, caching and counting wrap it here.
"""

import asyncio
import json
import time
from typing import Any, Protocol

from cachetools import TTLCache

from authz import telemetry, tracing
from authz.outbound import SharedCalls, Unavailable, within
from authz.policy.authorizers.http import Http
from authz.policy.authorizers.postgres import Postgres
from authz.policy.expressions import Failed
from authz.postgres import Databases
from authz.reasons import Reason, Refusal
from authz.settings import model

_CACHE_BYTES = 8 * 1024 * 1024


class Backend(Protocol):
    def read(self, question: Any) -> Any:
        """The question in the form that `call` takes. Raises Failed if it has none."""

    async def call(self, question: Any) -> Any:
        """Raises Unavailable."""

    async def close(self) -> None: ...


def backend_for(settings: model.Authorizer, databases: Databases) -> Backend:
    """It connects when it is first called."""
    if settings.spicedb:
        from authz.policy.authorizers.spicedb import SpiceDb  # an extra

        return SpiceDb(settings)
    return Postgres(settings, databases) if settings.postgres else Http(settings)


def as_json(question: Any) -> bytes:
    try:
        return json.dumps(question, sort_keys=True, allow_nan=False).encode()
    except (TypeError, ValueError):
        raise Failed("it cannot be written as JSON") from None


class RemoteAuthorizer:
    def __init__(self, name: str, settings: model.Authorizer, databases: Databases) -> None:
        self._name = name
        self._settings = settings
        self._backend = backend_for(settings, databases)
        self._slots = asyncio.Semaphore(settings.max_concurrent)
        self._shared: SharedCalls[Any] = SharedCalls()
        self._answers: TTLCache[bytes, tuple[Any, int]] = TTLCache(
            _CACHE_BYTES, settings.cache, getsizeof=lambda entry: entry[1]
        )

    async def ask(self, question: Any) -> Any:
        key = as_json(question)
        if not self._settings.cache:
            # Not shared either: a call already under way may predate a revocation.
            return await self._call(question)
        cached = self._answers.get(key)
        telemetry.counts["cache", "authorizer", "hit" if cached else "miss"] += 1
        if cached:
            return cached[0]
        return await self._shared.run(key, lambda: self._remember(key, question))

    async def _remember(self, key: bytes, question: Any) -> Any:
        answer = await self._call(question)
        size = 512 + len(key) + len(repr(answer))
        if size <= _CACHE_BYTES:
            self._answers[key] = answer, size
        return answer

    async def _call(self, question: Any) -> Any:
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
            telemetry.counts["authorizer_calls", self._name, result] += 1
            telemetry.observe(time.perf_counter() - started, "authorizer_seconds", self._name)

    async def _in_turn(self, prepared: Any) -> Any:
        async with self._slots:
            return await self._backend.call(prepared)

    async def close(self) -> None:
        await self._backend.close()
