"""One call to another service for all who want the same answer, and a cache of its answers."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from cachetools import TTLCache

from authz.base.resources import Resource

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Cached(NamedTuple, Generic[V]):
    answer: V
    size: int


class SingleFlight(Resource, Generic[K, V]):
    """A call runs to its end even if its callers leave. If it did not, a client could cut
    connections to the database by hanging up."""

    def __init__(
        self,
        ttl: float = 0,
        max_size: int = 0,
        weigh: Callable[[K, V], int | None] = lambda key, answer: None,
        pause: Callable[[K], float] | None = None,
    ) -> None:
        """`weigh` gives an answer's size, or None if it is not to be cached. `pause` gives the
        seconds for which a call waits, and gathers callers, before it begins."""
        self._ttl, self._weigh, self._pause = ttl, weigh, pause
        self._cache: TTLCache[K, Cached[V]] = TTLCache(max_size, ttl, getsizeof=lambda c: c.size)
        self._joinable: dict[Hashable, asyncio.Task[V]] = {}
        self._has_begun: dict[asyncio.Task[V] | None, bool] = {}  # for every call

    def __len__(self) -> int:
        return len(self._has_begun)

    def is_running(self, key: K) -> bool:
        return key in self._joinable

    def cached(self, key: K) -> Cached[V] | None:
        return self._cache.get(key)

    def invalidate(self, key: K) -> None:
        """Drops its answer. A call that is under way is neither joined nor cached."""
        self._cache.pop(key, None)
        self._joinable.pop(key, None)

    async def run(
        self,
        key: K,
        call: Callable[[], Awaitable[V]],
        accepts_older: Callable[[V], bool] = lambda answer: True,
    ) -> V:
        """Makes the call, or joins the one under way. If that began before this caller came, its
        answer may be out of date; unless `accepts_older`, the caller shares the next call."""
        task = self.task_for(key, call)
        is_older = self._has_begun[task]
        answer = await asyncio.shield(task)
        if is_older and not accepts_older(answer):
            return await asyncio.shield(self.task_for(key, call))
        return answer

    async def run_alone(self, call: Awaitable[V]) -> V:
        """Makes a call that is neither shared nor cached."""
        return await asyncio.shield(self._launch(object(), call))

    def task_for(self, key: K, call: Callable[[], Awaitable[V]]) -> asyncio.Task[V]:
        task = self._joinable.get(key)
        if task is None or task.done():  # a finished one stays here until its callback has run
            task = self._joinable[key] = self._launch(key, self._call_and_cache(key, call))
        return task

    async def close(self) -> None:
        for task in filter(None, self._has_begun):
            task.cancel()

    def _launch(self, key: Hashable, call: Awaitable[V]) -> asyncio.Task[V]:
        task = asyncio.ensure_future(call)
        self._has_begun[task] = False
        task.add_done_callback(partial(self._finish, key))
        return task

    async def _call_and_cache(self, key: K, call: Callable[[], Awaitable[V]]) -> V:
        if self._pause:
            await asyncio.sleep(self._pause(key))
        self._has_begun[asyncio.current_task()] = True
        answer = await call()
        if self._ttl and self._joinable.get(key) is asyncio.current_task():
            size = self._weigh(key, answer)
            if size is not None and size <= self._cache.maxsize:
                self._cache[key] = Cached(answer, size)
        return answer

    def _finish(self, key: Hashable, task: asyncio.Task[V]) -> None:
        del self._has_begun[task]
        if self._joinable.get(key) is task:
            del self._joinable[key]
        if not task.cancelled():
            task.exception()  # marks it as seen, in case every caller has left
