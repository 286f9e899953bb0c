"""The checks that are under way by one policy."""

import asyncio
import time
from typing import Any


class OpenChecks:
    """A check runs inside `with`, which raises TimeoutError if it outlasts the deadline.

    One timer serves them all, as `asyncio.timeout` would take a twentieth of a poll's CPU.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._began: dict[asyncio.Task[Any], float] = {}  # the oldest is first
        self._overdue: set[asyncio.Task[Any]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._last_has_ended: asyncio.Event | None = None

    def __enter__(self) -> None:
        self._began[_current_task()] = time.monotonic()
        if not self._timer:
            self._cancel_overdue()

    def __exit__(self, *_: object) -> None:
        del self._began[task := _current_task()]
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


def _current_task() -> asyncio.Task[Any]:
    task = asyncio.current_task()
    assert task
    return task
