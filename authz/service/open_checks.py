"""The checks that are under way by one policy."""

import asyncio
import time
from collections.abc import Awaitable
from typing import Any, TypeVar

T = TypeVar("T")


class OpenChecks:
    """One timer serves them all, as `asyncio.timeout` would take a twentieth of a poll's CPU."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._began: dict[asyncio.Task[Any], float] = {}  # the oldest is first
        self._overdue: set[asyncio.Task[Any]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._last_has_ended: asyncio.Event | None = None

    async def run(self, decision: Awaitable[T]) -> T:
        """Raises TimeoutError if it outlasts the deadline."""
        task = asyncio.current_task()
        assert task
        self._began[task] = time.monotonic()
        if not self._timer:
            self._cancel_overdue()
        try:
            return await decision
        finally:
            del self._began[task]
            if self._last_has_ended and not self._began:
                self._last_has_ended.set()
            if task in self._overdue:
                self._overdue.remove(task)
                if not task.uncancel():  # otherwise its proxy has left as well
                    raise TimeoutError

    def _cancel_overdue(self) -> None:
        self._timer, now = None, time.monotonic()
        for task, began in self._began.items():
            if (left := began + self.deadline - now) > 0:
                self._timer = task.get_loop().call_later(left, self._cancel_overdue)
                return
            if task not in self._overdue:
                self._overdue.add(task)
                task.cancel()

    async def wait_for_all(self) -> None:
        if self._began:
            self._last_has_ended = asyncio.Event()
            await self._last_has_ended.wait()
