"""`serve --shadow`: deciding live requests again by another policy, once they are answered.

It never calls Electric. It is given only spare time, and only small work.
"""

import asyncio
import contextvars
import random
import time
from dataclasses import dataclass

from authz.base.reasons import Reason, Refusal
from authz.base.shadowing import is_shadow
from authz.decision.callers.identify import Identifier
from authz.decision.decider import Decider
from authz.decision.grants.closed import Closed
from authz.decision.grants.differences import aspects
from authz.decision.outcomes import Outcome, Record
from authz.decision.request import Request
from authz.identity.caller import Caller
from authz.identity.places import Credential
from authz.service.runtime import Runtime
from authz.settings.issuers import GATEKEEPER_ISSUER, Issuer, KeyFromIssuer, SessionIssuer
from authz.settings.model import Config
from authz.telemetry import log, metrics

_MOST_AT_ONCE = 32
_BUSY = 0.3  # of a core; a worker that uses more has no time to spare
_LOOK_SECONDS = 0.25
_LINES_FOR_EACH_LOOK = 5
# What the live service answered says nothing about its policy.
_NOT_BY_POLICY = (203, 204, 307, 409, 429, 503)
_live_caller = contextvars.ContextVar[Caller | None]("live_caller")


@dataclass
class _NoLookup:
    """For a session issuer. The app might renew the session, and the browser would never know."""

    issuer: str
    is_unchanged: bool

    async def identify(self, credential: Credential) -> Caller:
        caller = _live_caller.get()
        if caller and caller.issuer == self.issuer and self.is_unchanged:
            return caller
        raise Refusal(Reason.OVERLOADED, "A shadow looks no session up.")


class _SameLogins:
    """Takes the live policy's word for a caller. Only if no issuer differs, as a new one could
    take another's tokens."""

    def __init__(self, own: Identifier) -> None:
        self._own = own

    async def authenticate(self, request: Request) -> Caller:
        caller = None if request.ignored_cookies else _live_caller.get()
        return caller or await self._own.authenticate(request)

    def deciding_cookie(self, request: Request) -> str | None:
        return self._own.deciding_cookie(request)


def _verifying(issuer: Issuer, config: Config) -> object:
    """The settings that say whom an issuer takes."""
    key_from = isinstance(issuer, KeyFromIssuer) and config.authorizers[issuer.key_from.authorizer]
    return issuer, key_from, config.gatekeeper if issuer.issuer == GATEKEEPER_ISSUER else None


def _shadow_context() -> contextvars.Context:
    """It is a new one, so that no span of the live check is in it."""
    context = contextvars.Context()
    context.run(is_shadow.set, True)
    return context


class Shadow(Runtime):
    def __init__(
        self, config: Config, share: float, live: Config, earlier: "Shadow | None" = None
    ) -> None:
        old, new = ([_verifying(one, side) for one in side.all_issuers] for side in (live, config))
        sessions = {
            one.name: _NoLookup(one.name, _verifying(one, config) in old)
            for one in config.issuers
            if isinstance(one, SessionIssuer)
        }
        self._has_same_logins = old == new and live.limits.token == config.limits.token
        super().__init__(config, earlier, label="shadow:", substitutes=sessions)
        self._share, self._histories = share, (live.history, config.history)
        self._tasks: set[asyncio.Task[None]] = set()
        self._looked = time.monotonic(), time.process_time()
        self._is_busy, self._lines = False, 0
        self._failing_shapes: set[str] = set()

    def _make_decider(self, closed: Closed | None) -> Decider:
        logins = _SameLogins(self.authenticator) if self._has_same_logins else self.authenticator
        return Decider(self.config, logins, self.authorizers)

    async def start(self) -> None:
        await asyncio.create_task(super().start(), context=_shadow_context())

    def offer(self, request: Request, live: Outcome, request_id: str) -> None:
        if live.status in _NOT_BY_POLICY or random.random() >= self._share:
            return
        if self._has_no_room():
            return metrics.SHADOW.add(live.record.shape, "dropped")
        comparing = self._compare(request, live, request_id)
        task = asyncio.create_task(comparing, context=_shadow_context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _has_no_room(self) -> bool:
        now, (then, used) = time.monotonic(), self._looked
        if now - then > _LOOK_SECONDS:
            self._looked = now, time.process_time()
            self._is_busy, self._lines = (self._looked[1] - used) / (now - then) > _BUSY, 0
        # One at a time is enough to learn when an authorizer is back.
        room = 1 if self._failing_shapes else _MOST_AT_ONCE
        return self._is_busy or len(self._tasks) >= room

    async def _compare(self, request: Request, live: Outcome, request_id: str) -> None:
        caller = live.record.caller
        is_known = caller and not (caller.is_anonymous or live.record.stale_cookie)
        _live_caller.set(caller if is_known else None)
        other = await self.decide(request, Record())
        result, changed = self._judged(live, other)
        shape = live.record.shape or other.record.shape
        if result == "error":
            self._failing_shapes.add(shape)
        elif result != "dropped":
            self._failing_shapes.discard(shape)
        metrics.SHADOW.add(shape, result)
        if result not in ("same", "dropped") and self._lines < _LINES_FOR_EACH_LOOK:
            self._lines += 1
            # No subject, filter or message: each can hold the value of a claim.
            log.event(
                "info",
                "shadow_differs",
                request_id=request_id,
                shape=shape,
                result=result,
                changed=changed or None,
                reason=live.reason,
                rule=live.record.rule,
                shadow_reason=other.reason,
                shadow_rule=other.record.rule,
            )

    def _judged(self, live: Outcome, other: Outcome) -> tuple[str, list[str]]:
        if other.status >= 500:
            return "dropped" if other.reason == Reason.OVERLOADED.code else "error", []
        old, new = (one.record.grant if one.status == 200 else None for one in (live, other))
        if old and new:
            changed = aspects(old, new, self._histories)
            return "changed" if changed else "same", changed
        return "gained" if new else "lost" if old else "same", []

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await super().close()
