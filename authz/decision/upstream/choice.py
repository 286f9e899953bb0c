"""Choosing the shape in Electric that serves a grant: its mark, and its handle."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import LRUCache

from authz.base.cache import Cache
from authz.base.digests import Digests, digest_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.decision.request import Proxy, Request
from authz.decision.upstream.audiences import Audiences
from authz.decision.upstream.handles import Handles
from authz.decision.upstream.history import ShapeMarker, Targets
from authz.decision.upstream.quota import Quota
from authz.electric.query import Query, check_length
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.outbound.single_flight import SingleFlight
from authz.settings.model import Config
from authz.telemetry import metrics

MAX_MISSES = 3
_CALLERS_WITH_MISSES = 5000  # of about 1 kB each


class ChosenShape(NamedTuple):
    target: str
    has_wrong_handle: bool = False  # the client's handle must not reach Electric


@dataclass
class _Misses:
    """Earlier periods that one caller's handles for one shape have pointed to in vain."""

    asked: set[bytes] = field(default_factory=set)
    answered: set[bytes] = field(default_factory=set)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class ShapeChooser:
    def __init__(self, config: Config, resources: Resources | None) -> None:
        """With no `resources` it never calls Electric, and counts nothing."""
        self._marker, self._max_target = ShapeMarker(config), config.limits.target
        self.handles: dict[str | None, Handles] = {}
        self._quota = self._audiences = None
        self._chosen: Cache[tuple[object, ...], ChosenShape] = Cache()
        if resources is None:
            return
        self._calls = resources.own(SingleFlight[None, ChosenShape]())
        self._audiences = resources.keep("audiences", Audiences)
        capacity = config.limits.cached_handles
        # Keep confirmed handles, so that a reload does not make every client ask Electric again.
        self.confirmed = resources.keep(("handles", capacity), lambda: Digests(capacity))
        self._misses = resources.keep(
            "missed periods", lambda: LRUCache[bytes, _Misses](_CALLERS_WITH_MISSES)
        )
        for name, electric in config.all_electrics.items():
            if electric.url:
                self.handles[name] = resources.own(Handles(name or "", electric, self.confirmed))
        if per_minute := config.limits.shapes_per_minute:
            self._quota = Quota(per_minute, capacity, resources)

    def new_target(self, caller: Caller, grant: Grant, request: Request) -> str:
        """The target for a sync that starts now."""
        return self._marker.targets(caller, grant, "", request, None).current

    async def choose(
        self,
        caller: Caller,
        grant: Grant,
        query: Query,
        request: Request,
        earlier: Mapping[int, Grant] | None,
    ) -> ChosenShape:
        """`earlier` has the grants of earlier periods, if they are not the same as this one."""
        handles, resumed = self.handles.get(grant.electric), query.resumed_handle
        modes = query.modes if handles or self._quota else ""
        # A steady poll ends here. A handle's shape never changes, and nor does its period.
        owner = None if self._marker.is_shared(grant) else caller.identity
        poll = (grant, owner, resumed, modes, request.proxy.can_rewrite)
        if earlier is None and (chosen := self._chosen.get(poll)):
            metrics.CACHE.add("handle", "hit")
            return chosen

        targets = self._marker.targets(caller, grant, resumed, request, earlier)
        check_length(targets.current, self._max_target)
        claimed = resumed or query.encoded("handle")
        if owner and not claimed and self._audiences:
            self._audiences.add(grant, owner)
        for target in targets.resumable or (targets.current,):
            if handles and handles.recalls(target + modes, claimed):
                if resumed and earlier is None and self._chosen.wants_more():
                    self._chosen[poll] = ChosenShape(target)
                return ChosenShape(target)
        if not (handles or self._quota):
            return ChosenShape(targets.current)
        asking = self._choose_by_asking(caller, handles, targets, query, request.proxy)
        # A call to Electric is counted as failed until it ends, so a hang-up must not cut it short.
        return await (self._calls.run_alone(asking) if claimed else asking)

    async def _choose_by_asking(
        self, caller: Caller, handles: Handles | None, targets: Targets, query: Query, proxy: Proxy
    ) -> ChosenShape:
        """For a new sync, or a handle that has not been confirmed here."""
        claimed = query.encoded("handle")
        if handles and targets.resumable:
            async with handles.deadline():
                if own := await self._resume(caller, handles, targets, query):
                    return ChosenShape(own)
                true_handle = await self._admit(caller, handles, targets.current, query)
        else:
            true_handle = await self._admit(caller, handles, targets.current, query)
        if claimed and not true_handle:  # with Electric's own 400, the client would keep its rows
            message = "Electric refuses this caller's shape; a value may not fit its column's type."
            raise Refusal(Reason.EXPRESSION_FAILED, message)
        if true_handle != claimed and not proxy.can_rewrite:
            named = ("electric-handle", true_handle)
            raise Refusal(Reason.WRONG_HANDLE, "The handle is not this shape's.", named)
        return ChosenShape(targets.current, true_handle != claimed)

    async def _admit(
        self, caller: Caller, handles: Handles | None, target: str, query: Query
    ) -> str:
        """Counts the shape if it is new. Returns the client's handle, or the true one if that is
        wrong."""
        shape, claimed = target + query.modes, query.encoded("handle")
        if self._quota:
            await self._quota.admit(caller, handles, shape, claimed)
        return await handles.current(shape, claimed) if handles and claimed else claimed

    async def _resume(
        self, caller: Caller, handles: Handles, targets: Targets, query: Query
    ) -> str | None:
        """The target whose handle the client has. Asking creates a shape, so misses are bounded."""
        claimed, current = query.encoded("handle"), targets.current + query.modes
        for target in targets.resumable:
            shape = target + query.modes
            if shape == current:
                if await self._admit(caller, handles, target, query) == claimed:
                    return target
                continue
            key = digest_of(caller.key + handles.identity + current.encode())
            misses, period = self._misses.setdefault(key, _Misses()), digest_of(shape.encode())
            # Callers with no credentials share one count, so it spares the likeliest periods.
            counted = set() if targets.is_recent else {period}
            async with misses.turn:
                if handles.is_confirmed(shape, claimed):
                    return target
                is_one_too_many = counted and len(misses.asked | counted) > MAX_MISSES
                if period in misses.answered or is_one_too_many:
                    continue
                misses.asked |= counted  # it stays if the call fails
                if await self._admit(caller, handles, target, query) == claimed:
                    misses.asked -= counted
                    return target
                misses.answered.add(period)
        if targets.may_be_early:  # another replica's clock may be ahead of ours
            message = "The handle is from a period that has not begun here. Try again shortly."
            raise Refusal(Reason.ELECTRIC_UNAVAILABLE, message)
        return None
