"""A provider's published keys, kept fresh in the background."""

import asyncio
import random
import time

from authz.base.reasons import Reason, Refusal
from authz.identity.keys import Key
from authz.identity.provider import Provider
from authz.outbound.client import SharedCalls, Unavailable, within
from authz.settings.issuers import ProviderIssuer
from authz.telemetry import log, metrics

REFETCH_PAUSE = 5.0  # seconds after a fruitless fetch in which unknown key IDs cause no other


class KeySet:
    def __init__(self, settings: ProviderIssuer) -> None:
        self.settings = settings
        self.fetched_at: float | None = None
        self._keys: list[Key] = []
        self._failure: str | None = None
        self._paused_until = 0.0
        self._provider = Provider(settings)
        self._fetches: SharedCalls[None] = SharedCalls()
        self._refresher: asyncio.Task[None] | None = None

    @property
    def is_down(self) -> bool:
        return bool(self._failure) or not self.known(None)

    def known(self, kid: str | None) -> list[Key]:
        if not self.fetched_at or time.time() >= self.fetched_at + self.settings.max_stale:
            return []
        return [key for key in self._keys if kid is None or key.kid in (kid, None)]

    async def catch_up(self, kid: str | None) -> None:
        """Fetch once more for an ID that is new. Refuses if the keys are out of reach."""
        if not self.known(kid) and time.monotonic() >= self._paused_until:
            await self._fetch()
            if not self.known(kid):
                self._paused_until = time.monotonic() + REFETCH_PAUSE
        if not self.known(kid) and (self._failure or not self._keys):
            cause = self._failure or "its key set has no usable key"
            message = f"The keys of issuer {self.settings.name} are out of reach: {cause}."
            raise Refusal(Reason.KEYS_UNAVAILABLE, message)

    async def start(self) -> None:
        self._refresher = asyncio.create_task(self._keep_fresh())
        if not self._keys:
            await self._fetch()

    async def close(self) -> None:
        if self._refresher:
            self._refresher.cancel()
        self._fetches.cancel()
        await self._provider.close()

    def inherit(self, earlier: "KeySet") -> None:
        """Start from the keys held before a reload, in case the provider is down right now."""
        old, new = earlier.settings, self.settings
        # One URL may serve each tenant its own keys, by a header.
        source = ("issuer", "keys_url", "jwks_headers", "algorithms", "insecure_http", "ca")
        if earlier.fetched_at and all(getattr(old, key) == getattr(new, key) for key in source):
            self.fetched_at, self._keys = earlier.fetched_at, earlier._keys

    async def _keep_fresh(self) -> None:
        refresh = self.settings.refresh
        while True:
            await self._fetch()
            healthy = self._keys and not self._failure
            # Jitter keeps workers and replicas from fetching in step.
            await asyncio.sleep(
                (refresh if healthy else min(refresh, REFETCH_PAUSE)) * random.uniform(0.8, 1)
            )

    async def _fetch(self) -> None:
        await self._fetches.run(None, self._replace_keys)

    async def _replace_keys(self) -> None:
        name = self.settings.name
        try:
            fresh = await within(self.settings.timeout, self._provider.keys())
        except Exception as error:  # the background refresh must outlive any answer
            cause = str(error) if isinstance(error, Unavailable) else type(error).__name__
            if cause != self._failure:
                log.event("warning", "key_fetch_failed", issuer=name, cause=cause)
            self._failure = cause
            metrics.KEY_FETCHES.add(name, "error")
            return
        if not fresh:
            log.event("warning", "no_usable_keys", issuer=name)
        if self._failure:
            log.event("info", "key_fetch_recovered", issuer=name)
        metrics.KEY_FETCHES.add(name, "ok")
        self._failure, self.fetched_at, self._keys = None, time.time(), fresh
