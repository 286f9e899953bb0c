"""Keys that differ by tenant, fetched when a tenant's first token arrives.

Until that token is verified, its tenant is a stranger's text. So a tenant is on trial until one of
its keys has verified a token. Those on trial are kept apart, and their fetches are rationed.
"""

import asyncio
import math
import time
from dataclasses import dataclass, field
from typing import Any, Protocol

from cachetools import LRUCache, TTLCache

from authz.base.cache import size_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.identity.jws import Unverified
from authz.identity.key_set import REFETCH_PAUSE, Provider
from authz.identity.keys import Key
from authz.outbound.client import Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.settings.issuers import FetchedKeysIssuer, ProviderIssuer
from authz.telemetry import log, metrics

MAX_TENANTS, MAX_ON_TRIAL = 10_000, 1000
VAIN_FETCHES_AT_ONCE, VAIN_FETCHES_PER_SECOND = 30, 5
_FETCHES_AT_ONCE = 10
_MAX_KEYS, _MAX_KEY_BYTES = 10, 10_000  # of all of one tenant's keys


class Unusable(Unavailable):
    """An answer came, so earlier keys no longer hold, but it has none that can be used."""


class KeySource(Protocol):
    refresh: float
    names_per_key: float  # how many real tenants one key may vouch for
    settings: object  # a reload keeps the keys while these stay equal

    def tenant_of(self, claims: dict[str, Any]) -> str | None:
        """Text that is the same for all the tokens that have the same keys."""

    async def keys(self, claims: dict[str, Any]) -> list[Key]:
        """None of them, if there is no such tenant. Raises Unavailable."""


class Realms:
    """A provider that has an issuer for each tenant."""

    names_per_key = math.inf  # some providers sign for all their tenants with one key

    def __init__(self, issuer: ProviderIssuer, resources: Resources) -> None:
        self.refresh, self.tenant_of = issuer.refresh, issuer.tenant_of
        self.settings: object = issuer
        self._provider = Provider(issuer, resources, 2 * _FETCHES_AT_ONCE)

    async def keys(self, claims: dict[str, Any]) -> list[Key]:
        try:
            return await self._provider.keys(self.tenant_of(claims) or "")
        except Unavailable as error:
            if error.status in (404, 410):
                return []
            raise


class TokenBucket:
    """Limits the rate of fetches. One that turns out to verify a token is given back."""

    def __init__(self) -> None:
        self._left, self._at = float(VAIN_FETCHES_AT_ONCE), time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        earned = (now - self._at) * VAIN_FETCHES_PER_SECOND
        self._left, self._at = min(self._left + earned, VAIN_FETCHES_AT_ONCE), now
        if self._left < 1:
            return False
        self._left -= 1
        return True

    def give_back(self) -> None:
        self._left += 1


@dataclass(slots=True)
class _Tenant:
    keys: list[Key] = field(default_factory=list)
    fetched_at: float = float("-inf")
    tried_at: float = float("-inf")
    failure: str | None = None


class _Proven:
    """What is known of the tenants whose keys have verified a token."""

    def __init__(self) -> None:
        self.tenants: LRUCache[str, _Tenant] = LRUCache(MAX_TENANTS)
        self.names_by_key: LRUCache[bytes, list[str]] = LRUCache(MAX_TENANTS)
        self.has_worked = False  # some fetch has


class TenantKeys:
    def __init__(self, issuer: FetchedKeysIssuer, source: KeySource, resources: Resources) -> None:
        self.settings, self._source = issuer, source
        self.name_of = source.tenant_of
        self.is_down = False  # the last fetch for a real tenant failed, or none has ever worked
        self._proven = resources.keep(("tenants' keys", source.settings), _Proven)
        self._real = self._proven.tenants
        self._on_trial: TTLCache[str, _Tenant] = TTLCache(MAX_ON_TRIAL, 60)
        self._budget = TokenBucket()
        self._turns = {is_real: asyncio.Semaphore(_FETCHES_AT_ONCE) for is_real in (True, False)}
        self._fetches = resources.own(SingleFlight[str, None]())

    def known(self, token: Unverified) -> list[Key]:
        name = self.name_of(token.claims)
        tenant = name and (self._real.get(name) or self._on_trial.get(name))
        if not (name and tenant):
            return []
        now, refresh = time.monotonic(), self._source.refresh
        if (age := now - tenant.fetched_at) > refresh:
            # Old keys serve through an outage. Otherwise a tenant that was idle waits for new ones.
            is_outage = tenant.failure and now - tenant.tried_at <= 2 * refresh
            if age > (self.settings.max_stale if is_outage else 2 * refresh):
                return []
            if now - tenant.tried_at > min(refresh, REFETCH_PAUSE) and name in self._real:
                self._fetches.task_for(name, lambda: self._fetch(name, token.claims))
        return [key for key in tenant.keys if token.kid is None or key.kid in (token.kid, None)]

    def note_verified(self, token: Unverified, key: Key) -> None:
        name = self.name_of(token.claims) if self._on_trial else None
        if not name or name not in self._on_trial:
            return
        if self._source.names_per_key < math.inf:
            # An ID can be spelt in many ways, with which one tenant could push the others out.
            earlier = self._proven.names_by_key.get(key.fingerprint, ())
            names = [one for one in earlier if one in self._real]
            if len(names) >= self._source.names_per_key:
                return
            self._proven.names_by_key[key.fingerprint] = [*names, name]
        self._real[name] = self._on_trial.pop(name)
        self._budget.give_back()

    async def catch_up(self, token: Unverified) -> None:
        """For a token that no known key verifies. Refuses if its keys are out of reach."""
        if not (name := self.name_of(token.claims)):
            return
        since = time.monotonic() - self._tenant(name).tried_at
        if since > min(self._source.refresh, REFETCH_PAUSE) or self._fetches.is_running(name):
            await self._fetches.run(name, lambda: self._fetch(name, token.claims))
        if cause := self._tenant(name).failure:
            message = f"The keys of issuer {self.settings.name} are out of reach: {cause}."
            raise Refusal(Reason.KEYS_UNAVAILABLE, message)

    def _tenant(self, name: str) -> _Tenant:
        return self._real.get(name) or self._on_trial.get(name) or _Tenant()

    async def _fetch(self, name: str, claims: dict[str, Any]) -> None:
        tenant, issuer = self._tenant(name), self.settings.name
        is_outage = False
        try:
            keys = await self._in_turn(claims, name in self._real)
            tenant.keys, tenant.failure = _to_keep(keys), None
            tenant.fetched_at = time.monotonic()
        except Unusable as error:
            tenant.keys, tenant.failure = [], str(error)
        except Unavailable as error:
            tenant.failure, is_outage = str(error), True
        tenant.tried_at = time.monotonic()
        metrics.KEY_FETCHES.add(issuer, "error" if tenant.failure else "ok")
        # Once a fetch has worked, a stranger must raise no alert.
        if name in self._real or not self._proven.has_worked:
            is_down = is_outage if self._proven.has_worked else bool(tenant.failure)
            if is_down and not self.is_down:
                log.event("warning", "key_fetch_failed", issuer=issuer, cause=tenant.failure)
            self.is_down = is_down
        self._proven.has_worked = self._proven.has_worked or not tenant.failure
        if not (tenant.keys or tenant.failure):  # it has been removed, or never was
            self._real.pop(name, None)
        if name not in self._real:
            self._on_trial[name] = tenant

    async def _in_turn(self, claims: dict[str, Any], is_real: bool) -> list[Key]:
        turns = self._turns[is_real]
        try:
            await within(self.settings.timeout, turns.acquire())
        except Unavailable:
            if self.is_down:
                raise
            # Anyone can make the queue long, so it is no outage, in which old keys would serve.
            raise _too_many() from None
        try:
            if not (is_real or self._budget.take()):
                raise _too_many()
            return await within(self.settings.timeout, self._source.keys(claims))
        finally:
            turns.release()


def _to_keep(keys: list[Key]) -> list[Key]:
    """A stranger may write its own tenant's keys, and could give each an ID of a megabyte."""
    kept, size = keys[:_MAX_KEYS], 0
    for key in kept:
        size += size_of(key.kid, key.issuer, key.material)
        size += getattr(key.material, "key_size", 0) // 8
    if size > _MAX_KEY_BYTES:
        raise Unusable(f"a tenant's keys and their IDs are over {_MAX_KEY_BYTES} bytes")
    return kept


def _too_many() -> Refusal:
    message = "Too many tokens have named a tenant whose keys are not at hand. Try again."
    return Refusal(Reason.TOO_MANY_TENANTS, message, ("retry-after", "1"))
