"""`limits.shapes_per_minute`: how many shapes one subject may make Electric create."""

import asyncio
import math
import time
from dataclasses import dataclass, field

from cachetools import TTLCache

from authz.base.digests import Digests, digest_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.decision.upstream.handles import Handles
from authz.identity.caller import Caller

_MINUTE = 60
_MAX_FAILED_CHECKS = 3


@dataclass(slots=True)
class _HandleChecks:
    """One subject's calls to one Electric."""

    failed: list[float] = field(default_factory=list)  # calls that no new shape paid for
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass(slots=True)
class _Allowance:
    spent: list[float] = field(default_factory=list)  # when each new shape was let through
    # Each Electric has its own, so that a slow one delays no other.
    checks: dict[bytes, _HandleChecks] = field(default_factory=dict)


def _last_minute(times: list[float]) -> list[float]:
    since = time.monotonic() - _MINUTE
    times[:] = [moment for moment in times if moment > since]
    return times


class Quota:
    def __init__(self, per_minute: int, capacity: int, resources: Resources) -> None:
        self._per_minute = per_minute
        self._admitted = resources.keep("admitted shapes", lambda: Digests(capacity))
        self._allowances = resources.keep(
            "allowances", lambda: TTLCache[bytes, _Allowance](50_000, _MINUTE)
        )

    async def admit(self, caller: Caller, handles: Handles | None, shape: str, handle: str) -> None:
        """Raises Refusal for a shape that is new, and one too many."""
        if handle and handles and handles.is_confirmed(shape, handle):
            return
        subject = caller.key
        admission = digest_of(subject + (handles.identity if handles else b"") + shape.encode())
        if admission in self._admitted:
            return
        allowance = self._allowances[subject] = self._allowances.get(subject) or _Allowance()
        if handle and handles:
            checks = allowance.checks.setdefault(handles.identity, _HandleChecks())
            async with handles.deadline(), checks.turn:
                if admission in self._admitted or await self._is_syncing(
                    handles, allowance, shape, handle
                ):
                    self._admitted.add(admission)
        if admission not in self._admitted:
            self._spend(allowance)
        self._admitted.add(admission)

    async def _is_syncing(
        self, handles: Handles, allowance: _Allowance, shape: str, handle: str
    ) -> bool:
        """It may have begun at another worker. Asking creates the shape, so that is bounded too."""
        failed = allowance.checks[handles.identity].failed
        if len(_last_minute(failed)) >= _MAX_FAILED_CHECKS:
            return False
        failed.append(time.monotonic())  # it stays if the call fails
        is_right = await handles.current(shape, handle) == handle
        if is_right or len(_last_minute(allowance.spent)) < self._per_minute:
            failed.pop()
        return is_right

    def _spend(self, allowance: _Allowance) -> None:
        if len(_last_minute(allowance.spent)) >= self._per_minute:
            seconds = math.ceil(allowance.spent[0] + _MINUTE - time.monotonic())
            raise Refusal(
                Reason.TOO_MANY_SHAPES,
                f"This caller has started {self._per_minute} shapes in a minute "
                "(limits.shapes_per_minute). Try again later.",
                ("retry-after", str(max(seconds, 1))),
            )
        allowance.spent.append(time.monotonic())
