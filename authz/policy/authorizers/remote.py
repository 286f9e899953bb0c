"""Asking an outside service. Whatever goes wrong is a 503, never an answer.

Each kind is one file, listed in `_BACKENDS`. Limits, caching and counting wrap it here.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Protocol

from authz.base.cache import size_of
from authz.base.reasons import Reason, Refusal
from authz.outbound.client import Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.policy.authorizers.http import HttpBackend
from authz.policy.authorizers.postgres import PostgresBackend
from authz.policy.authorizers.values import as_json
from authz.policy.expressions import Failed, abridged
from authz.postgres.databases import Databases
from authz.settings.authorizers import (
    Authorizer,
    HttpAuthorizer,
    PostgresAuthorizer,
    SpiceDbAuthorizer,
)
from authz.telemetry import metrics, tracing

_CACHE_BYTES = 8 * 1024 * 1024


class Backend(Protocol):
    """If it is also a `Resource`, it is closed with its policy."""

    def prepare(self, question: Any) -> Callable[[], Awaitable[Any]]:
        """The call that asks it, which may raise Unavailable. Raises Failed if it cannot be asked.

        Only that call may connect, as offline commands prepare questions and ask none.
        """


def _spicedb(settings: SpiceDbAuthorizer, _: Databases) -> Backend:
    from authz.policy.authorizers.spicedb import SpiceDbBackend  # it needs an extra

    return SpiceDbBackend(settings)


_BACKENDS: dict[type[Authorizer], Callable[[Any, Databases], Backend]] = {
    HttpAuthorizer: lambda settings, databases: HttpBackend(settings, databases.resources),
    SpiceDbAuthorizer: _spicedb,
    PostgresAuthorizer: PostgresBackend,
}


def backend_for(settings: Authorizer, databases: Databases) -> Backend:
    return databases.resources.own(_BACKENDS[type(settings)](settings, databases))


def _size_in_cache(key: bytes, answer: Any) -> int | None:
    return None if isinstance(answer, Failed) else 512 + size_of(key, answer)


class AuthorizerUnavailable(Refusal):
    def __init__(self, name: str, error: Unavailable) -> None:
        self.cause = f"The authorizer {name} is unavailable: {error}"
        self.answered = error.status  # if it gave an HTTP status
        super().__init__(Reason.AUTHORIZER_UNAVAILABLE, f"{self.cause}. Try again shortly.")


class RemoteAuthorizer:
    def __init__(self, name: str, settings: Authorizer, databases: Databases) -> None:
        self._name = name
        self._settings = settings
        self._has_extra_inputs = bool(settings.extra_inputs)
        self._backend = backend_for(settings, databases)
        self._slots = asyncio.Semaphore(settings.max_concurrent)
        self._room = min(settings.max_concurrent, databases.for_one_statement)
        calls = SingleFlight(settings.cache, _CACHE_BYTES, _size_in_cache)
        self._calls = databases.resources.own(calls)

    @property
    def is_busy(self) -> bool:
        return len(self._calls) >= self._room

    async def ask(self, question: Any) -> Any:
        if self._settings.cache:
            return await self.ask_coalesced(question, lambda: None)
        return await self._calls.run_alone(self._call(question))

    async def ask_coalesced(self, question: Any, prefetch: Callable[[], None]) -> Any:
        # Settings hold whole claims, in the token's own order, and repr is quicker than JSON.
        key = repr(question).encode() if self._has_extra_inputs else as_json(question)
        has_cache = bool(self._settings.cache)
        if has_cache:
            cached = self._calls.cached(key)
            metrics.CACHE.add("authorizer", "hit" if cached else "miss")
            if cached:
                return cached.answer
        prefetch()
        # A call that was under way may predate a revocation, so latecomers share the next.
        call = partial(self._answer_or_failure, question)
        answer = await self._calls.run(key, call, accepts_older=lambda _: has_cache)
        if isinstance(answer, Failed):
            raise Failed(*answer.args)
        return answer

    async def _answer_or_failure(self, question: Any) -> Any:
        try:
            return abridged(await self._call(question))
        except Failed as failure:  # which can be out of date, as an answer can
            return failure

    async def _call(self, question: Any) -> Any:
        as_json(question)  # raises Failed, so no kind of authorizer gets what JSON cannot hold
        call = self._backend.prepare(question)
        started, result = time.perf_counter(), "ok"
        try:
            with tracing.call(f"authorizer {self._name}"):
                return await within(self._settings.timeout, self._in_turn(call))
        except Unavailable as error:
            result = "error"
            raise AuthorizerUnavailable(self._name, error) from None
        finally:
            metrics.AUTHORIZER_CALLS.add(self._name, result)
            metrics.AUTHORIZER_SECONDS.observe(time.perf_counter() - started, self._name)

    async def _in_turn(self, call: Callable[[], Awaitable[Any]]) -> Any:
        async with self._slots:
            return await call()
