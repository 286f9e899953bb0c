"""What the issuers of opaque credentials share: reading an answer, and caching it."""

import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from authz.base.cache import size_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.identity.caller import Caller
from authz.identity.claims import (
    MILLISECONDS_FROM,
    check_audience,
    dig,
    invalid,
    is_time,
    subject_text,
    without_unverified,
)
from authz.identity.places import Credential
from authz.outbound.client import Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.settings.issuers import LookupIssuer
from authz.telemetry import metrics, tracing

MAX_ANSWER = 256 * 1024
_MAX_CACHED_KIB = 8192
_USUAL_EXPIRIES = (
    *("exp", "expires", "expires_at", "expiresAt", "expire", "expiry", "valid_until"),
    *("expire_date", "expires_on", "expiration", "not_after"),
    *("session.expiresAt", "session.expires_at"),
)
# As frameworks spell it, in lower case.
_NOBODY = ("0", "-1", "anonymous", "anonymoususer", "guest", "none", "null", "undefined")
_NO_DURATION_FROM = 1e9  # less than this may be seconds from now, or 0 for never


class Found(NamedTuple):
    claims: Any  # None for nobody
    renewed: tuple[str, ...] = ()


# Asks whoever knows who holds a credential. Raises Unavailable.
Find = Callable[[Credential], Awaitable[Found]]


def _kibibytes(header: tuple[str, str], caller: Caller) -> int:
    return 1 + size_of(header, caller.claims, caller.renewed) // 1024


def _expiry(value: Any) -> float:
    if value in ("infinity", "-infinity"):
        return float(value)
    try:
        if is_time(value) or (value.replace(".", "", 1).isdecimal() and 8 < len(value) < 30):
            return _in_seconds(float(value))
        moment = datetime.fromisoformat(value)
    except (AttributeError, ValueError):
        raise Unavailable("its expiry is neither a number nor an ISO 8601 time") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _usual_expiry(answer: dict[str, Any]) -> float:
    """An app that gives the expiry of a credential may leave it to us to hold it to that."""
    moments = []
    for path in _USUAL_EXPIRIES:
        with contextlib.suppress(Unavailable):  # it is absent, or is not a time
            moments.append(_expiry(dig(answer, path)))
    stated = (one for one in moments if one >= _NO_DURATION_FROM or one == -math.inf)
    return min(stated, default=math.inf)


def _in_seconds(moment: float) -> float:
    """Apps also count in milliseconds, microseconds and nanoseconds."""
    while moment >= MILLISECONDS_FROM:
        moment /= 1000
    return moment


def _should_have_a_subject(answer: dict[str, Any], subject_claim: str) -> bool:
    """A function or an outer join gives nulls for a credential that nobody has."""
    has_a_place_for_one = subject_claim.partition(".")[0] in answer
    return has_a_place_for_one or not any(answer.values())


def _rejected() -> Refusal:
    return Refusal(Reason.INVALID_SESSION, "The session or token is not active; sign in again.")


class LookedUp:
    def __init__(
        self, issuer: LookupIssuer, find: Find, capacity: int, resources: Resources
    ) -> None:
        self._issuer = issuer
        self._lookup = lookup = issuer.lookup
        self._find = find
        size = min(capacity, _MAX_CACHED_KIB)
        self._calls = resources.own(SingleFlight(lookup.cache, size, _kibibytes))

    async def identify(self, credential: Credential) -> Caller:
        header = credential.header
        if cached := self._calls.cached(header):
            caller = cached.answer
            if time.time() < caller.expires:
                metrics.CACHE.add("token", "hit")
                # A renewed cookie is only for those who waited for it, as it may be stale by now.
                return replace(caller, renewed=()) if caller.renewed else caller
            self._calls.invalidate(header)
        metrics.CACHE.add("token", "miss")
        if not (header[1].isascii() and header[1].isprintable()):
            raise _rejected()
        if not self._lookup.cache:  # a call already under way may predate a revocation
            return await self._calls.run_alone(self._look_up(credential))
        return await self._calls.run(header, lambda: self._look_up(credential))

    async def _look_up(self, credential: Credential) -> Caller:
        name = self._issuer.name
        try:
            with tracing.call(f"lookup {name}"):
                found = await within(self._issuer.timeout, self._find(credential))
            caller = self._read(found.claims)
        except Unavailable as error:
            metrics.SESSION_ERRORS.add(name)
            message = f"The session lookup of issuer {name} is unavailable: {error}."
            raise Refusal(Reason.SESSION_UNAVAILABLE, message) from None
        return replace(caller, renewed=found.renewed)

    def _read(self, claims: Any) -> Caller:
        issuer, lookup = self._issuer, self._lookup
        if claims is None:
            raise _rejected()
        if not isinstance(claims, dict):
            raise Unavailable("its answer is not a JSON object")
        stated, claims = claims, without_unverified(claims)
        subject = subject_text(dig(claims, lookup.subject_claim))
        if (subject and subject.lower() in _NOBODY) or (
            not subject and _should_have_a_subject(stated, lookup.subject_claim)
        ):
            raise _rejected()
        if issuer.issuer and claims.get("iss") != issuer.issuer:
            raise invalid("The token's iss is not the configured issuer.")
        check_audience(issuer, claims)
        stated_expiry = dig(claims, lookup.expires_claim)
        expires = _usual_expiry(claims) if stated_expiry is None else _expiry(stated_expiry)
        starts = _in_seconds(claims["nbf"]) if is_time(claims.get("nbf")) else 0
        if starts > time.time() + issuer.leeway or expires <= time.time():
            raise _rejected()
        return Caller(issuer.name, claims, subject, issuer.shape_tokens, expires)
