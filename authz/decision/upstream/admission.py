"""What is checked of a shape once it is granted: its period, the limit on new ones, its handle."""

import asyncio
from dataclasses import dataclass, field

from cachetools import LRUCache

from authz.base.digests import Digests, digest_of
from authz.base.reasons import Reason, Refusal
from authz.decision.upstream.handles import Handles
from authz.decision.upstream.history import Targets
from authz.decision.upstream.quota import Quota
from authz.electric import query as queries
from authz.electric.query import Query
from authz.identity.caller import Caller
from authz.settings.model import Config

MAX_MISSES = 3


@dataclass
class _Misses:
    """Earlier periods that one caller's handles for one shape have pointed to in vain."""

    asked: set[bytes] = field(default_factory=set)
    answered: set[bytes] = field(default_factory=set)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Admission:
    def __init__(self, config: Config) -> None:
        limits = config.limits
        self.confirmed = Digests(limits.cached_handles)
        self.handles = {
            name: Handles(name or "", settings, self.confirmed)
            for name, settings in config.all_electrics.items()
            if settings.url
        }
        per_minute = limits.shapes_per_minute
        self._quota = Quota(per_minute, limits.cached_handles) if per_minute else None
        self._misses: LRUCache[bytes, _Misses] = LRUCache(5000)  # of about 1 kB each

    async def admit(
        self, caller: Caller, electric: str | None, targets: Targets, query: Query, unchanged: bool
    ) -> str:
        """The target to use. Takes a handle that is not that shape's out of the query."""
        handles, claimed = self.handles.get(electric), query.encoded("handle")
        for target in targets.resumable or (targets.current,):
            if handles and handles.recalls(queries.identity(target, query.protocol), claimed):
                return target
        if not (handles and targets.resumable):
            await self._admit(handles, caller, targets.current, query, unchanged)
            return targets.current
        async with handles.deadline():
            if resumed := await self._resumed(handles, caller, targets, query):
                return resumed
            if targets.may_be_early:  # another replica's clock may be ahead of ours
                message = "The handle is from a period that has not begun here. Try again shortly."
                raise Refusal(Reason.ELECTRIC_UNAVAILABLE, message)
            await self._admit(handles, caller, targets.current, query, unchanged)
        return targets.current

    async def _admit(
        self, handles: Handles | None, caller: Caller, target: str, query: Query, unchanged: bool
    ) -> None:
        if not (self._quota or handles):
            return
        shape, claimed = queries.identity(target, query.protocol), query.encoded("handle")
        current = await self._true_handle(handles, caller, shape, claimed)
        if current != claimed and unchanged:
            named = [("electric-handle", current)] if current else []
            raise Refusal(Reason.WRONG_HANDLE, "The handle is not this shape's.", *named)
        if current != claimed:
            query.protocol["handle"] = queries.NO_SUCH_HANDLE

    async def _true_handle(
        self, handles: Handles | None, caller: Caller, shape: str, claimed: str
    ) -> str:
        if self._quota:
            await self._quota.admit(caller, handles, shape, claimed)
        return await handles.current(shape, claimed) if handles and claimed else claimed

    async def _resumed(
        self, handles: Handles, caller: Caller, targets: Targets, query: Query
    ) -> str | None:
        """The target whose handle this is. Asking creates a shape, so misses are bounded."""
        claimed = query.encoded("handle")
        current = queries.identity(targets.current, query.protocol)
        for target in targets.resumable:
            shape = queries.identity(target, query.protocol)
            if shape == current:
                if await self._true_handle(handles, caller, shape, claimed) == claimed:
                    return target
                continue
            key = digest_of(caller.key + handles.identity + current.encode())
            misses = self._misses.setdefault(key, _Misses())
            period = digest_of(shape.encode())
            async with misses.turn:
                if handles.is_confirmed(shape, claimed):
                    return target
                # Callers with no credentials share one count, so it spares the likeliest periods.
                counted = set() if targets.is_recent else {period}
                if period in misses.answered or (
                    counted and len(misses.asked | counted) > MAX_MISSES
                ):
                    continue
                misses.asked |= counted  # it stays if the call fails
                if await self._true_handle(handles, caller, shape, claimed) == claimed:
                    misses.asked -= counted
                    return target
                misses.answered.add(period)
        return None

    def inherit(self, earlier: "Admission") -> None:
        self._misses = earlier._misses
        # Or every client would cost a call at once.
        if earlier.confirmed.capacity == self.confirmed.capacity:
            self.confirmed = earlier.confirmed
            for handles in self.handles.values():
                handles.confirmed = self.confirmed
        if self._quota and earlier._quota:
            self._quota.inherit(earlier._quota)

    async def close(self) -> None:
        for handles in self.handles.values():
            await handles.close()
