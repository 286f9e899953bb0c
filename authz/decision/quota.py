"""`limits.shapes_per_minute`: how many shapes one subject may make Electric create."""

import asyncio
import math
import time
from dataclasses import dataclass, field
from typing import Any

from cachetools import TTLCache

from authz.decision.handles import Handles
from authz.digests import Digests, digest_of
from authz.identity.caller import Caller
from authz.reasons import Reason, Refusal

_MINUTE = 60
_MAX_DOUBTS = 3


@dataclass
class _Allowance:
    spent: list[float] = field(default_factory=list)  # when each new shape was let through
    doubts: list[float] = field(default_factory=list)  # calls that no new shape paid for
    asking: asyncio.Lock = field(default_factory=asyncio.Lock)


def _last_minute(times: list[float]) -> list[float]:
    since = time.monotonic() - _MINUTE
    times[:] = [moment for moment in times if moment > since]
    return times


def _lasting(claims: dict[str, Any]) -> dict[str, Any]:
    """What stands for a subject where there is none: a new token must not be a new allowance."""
    return {k: v for k, v in claims.items() if k not in ("shape", "exp", "iat", "nbf", "jti")}


class Quota:
    def __init__(self, per_minute: int, capacity: int, handles: Handles | None) -> None:
        self._per_minute = per_minute
        self._handles = handles
        self._admitted = Digests(capacity)
        self._allowances: TTLCache[bytes, _Allowance] = TTLCache(50_000, _MINUTE)

    async def admit(self, caller: Caller, shape: str, handle: str) -> None:
        """Raises Refusal for a shape that is new, and one too many."""
        if handle and self._handles and self._handles.is_confirmed(shape, handle):
            return
        subject = digest_of(
            ascii((caller.issuer, caller.subject or _lasting(caller.claims))).encode()
        )
        fact = digest_of(subject + shape.encode())
        if fact in self._admitted:
            return
        allowance = self._allowances[subject] = self._allowances.get(subject) or _Allowance()
        if handle and self._handles:
            async with self._handles.deadline(), allowance.asking:
                if fact in self._admitted or await self._is_syncing(allowance, shape, handle):
                    self._admitted.add(fact)
        if fact not in self._admitted:
            self._spend(allowance)
        self._admitted.add(fact)

    async def _is_syncing(self, allowance: _Allowance, shape: str, handle: str) -> bool:
        """It may have begun at another worker. Asking creates the shape, so that is bounded too."""
        if not self._handles or len(_last_minute(allowance.doubts)) >= _MAX_DOUBTS:
            return False
        allowance.doubts.append(time.monotonic())  # it stays if the call fails
        is_right = await self._handles.current(shape, handle) == handle
        if is_right or len(_last_minute(allowance.spent)) < self._per_minute:
            allowance.doubts.pop()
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

    def inherit(self, earlier: "Quota") -> None:
        self._admitted, self._allowances = earlier._admitted, earlier._allowances
