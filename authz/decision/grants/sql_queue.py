"""Checking a client's SQL takes time in step with its length, and must not hold up the others."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakValueDictionary

from authz.base.reasons import Reason, Refusal
from authz.base.shadowing import is_shadow
from authz.identity.caller import Caller
from authz.outbound.client import Unavailable, within

T = TypeVar("T")

_SHORT = 600  # bytes; a few milliseconds at most
_MAX_WAIT_SECONDS = 4
_thread = ThreadPoolExecutor(1, "long work")  # one, so that the loop keeps half of the process
# Each caller has one place in the thread's queue, so its other work waits behind its own.
_turns: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()


async def run(caller: Caller, size: int, work: Callable[[], T]) -> T:
    if size <= _SHORT:
        return work()
    if is_shadow.get():  # no live request may wait behind its work
        raise Refusal(Reason.OVERLOADED, "A shadow checks no long filter.")
    try:
        return await within(_MAX_WAIT_SECONDS, _in_turn(caller, work))
    except Unavailable:
        message = "Too many long filters are waiting to be checked. Try again shortly."
        raise Refusal(Reason.OVERLOADED, message) from None


async def _in_turn(caller: Caller, work: Callable[[], T]) -> T:
    async with _turns.setdefault(caller.key, asyncio.Lock()):
        return await asyncio.wrap_future(_thread.submit(work))
