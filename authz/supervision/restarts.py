"""Running something again each time that it ends, with a pause that grows."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

Run = Callable[[], Awaitable[int]]  # starts a process, and returns its exit status


async def is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)
    return event.is_set()


async def keep_running(run: Run, on_death: Callable[[str], None], stopping: asyncio.Event) -> None:
    pause = 0.0
    while True:
        started = time.monotonic()
        try:
            cause = f"exit status {await run()}"
        except OSError as error:
            cause = f"cannot start: {error.strerror}"
        if stopping.is_set():
            return
        on_death(cause)
        pause = 0.05 if time.monotonic() - started > 30 else min(pause * 2 + 0.05, 5)
        if await is_set_within(stopping, pause):
            return
