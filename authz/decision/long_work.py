"""Checking a client's SQL takes time in step with its length, and must not hold up the others."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from authz.outbound import Unavailable, within
from authz.reasons import Reason, Refusal

T = TypeVar("T")

_SHORT = 600  # bytes; a few milliseconds at most
_PATIENCE_SECONDS = 4
_thread = ThreadPoolExecutor(1, "long work")  # one, so that the loop keeps half of the process


async def run(size: int, work: Callable[[], T]) -> T:
    if size <= _SHORT:
        return work()
    try:
        return await within(_PATIENCE_SECONDS, asyncio.wrap_future(_thread.submit(work)))
    except Unavailable:
        message = "Too many long filters are waiting to be checked. Try again shortly."
        raise Refusal(Reason.OVERLOADED, message) from None
