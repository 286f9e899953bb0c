"""A provider's published keys, kept fresh in the background."""

import asyncio
import random
import time
from urllib.parse import urlsplit

from authz import telemetry
from authz.identity.keys import Key, read_key_set
from authz.outbound import Client, SharedCalls, Unavailable, within
from authz.reasons import Reason, Refusal
from authz.settings import model
from authz.settings.values import is_private_channel

REFETCH_PAUSE = 5.0  # seconds after a fruitless fetch in which unknown key IDs cause no other
_MAX_KEYS = 100
_ACCEPT = {"accept": "application/json, application/jwk-set+json"}  # Kubernetes insists


class KeySet:
    def __init__(self, settings: model.Issuer) -> None:
        self.settings = settings
        self.fetched_at: float | None = None
        self._keys: list[Key] = []
        self._failure: str | None = None
        self._paused_until = 0.0
        self._client = Client(max_connections=2, ca=settings.ca)
        self._headers = {
            **_ACCEPT,
            **{k.lower(): v for k, v in model.reveal_all(settings.jwks_headers).items()},
        }
        self._fetches: SharedCalls[None] = SharedCalls()
        self._refresher: asyncio.Task[None] | None = None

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
        await self._client.close()

    def inherit(self, earlier: "KeySet") -> None:
        """Start from the keys held before a reload, in case the provider is down right now."""
        old, new = earlier.settings, self.settings
        source = ("issuer", "jwks_url", "algorithms", "insecure_http", "ca")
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
            fresh = await within(self.settings.timeout, self._download())
        except Exception as error:  # the background refresh must outlive any answer
            cause = str(error) if isinstance(error, Unavailable) else type(error).__name__
            if cause != self._failure:
                telemetry.event("warning", "key_fetch_failed", issuer=name, cause=cause)
            self._failure = cause
            telemetry.counts["key_fetches", name, "error"] += 1
            return
        if self._failure:
            telemetry.event("info", "key_fetch_recovered", issuer=name)
        telemetry.counts["key_fetches", name, "ok"] += 1
        self._failure, self.fetched_at, self._keys = None, time.time(), fresh

    async def _download(self) -> list[Key]:
        url = self.settings.jwks_url or await self._discover()
        # A discovery document does not get to send our credential to another host.
        is_ours = self.settings.jwks_url or _origin(url) == _origin(self.settings.issuer or "")
        document = await self._client.json(url, self._headers if is_ours else _ACCEPT)
        keys = read_key_set(document, self.settings.algorithms)
        if keys is None:
            raise Unavailable("its answer is not a key set")
        if not keys:
            telemetry.event("warning", "no_usable_keys", issuer=self.settings.name)
        return keys[:_MAX_KEYS]

    async def _discover(self) -> str:
        issuer = self.settings.issuer or ""
        base = issuer.rstrip("/").replace(model.ANY_TENANT, "common")
        found = await self._client.json(f"{base}/.well-known/openid-configuration", self._headers)
        if not isinstance(found, dict) or found.get("issuer") != issuer:
            raise Unavailable("its discovery document names another issuer (check the final /)")
        url = found.get("jwks_uri")
        if not isinstance(url, str) or not (is_private_channel(url) or self.settings.insecure_http):
            raise Unavailable("its discovery document has no https:// jwks_uri")
        return url


def _origin(url: str) -> tuple[str, str]:
    return urlsplit(url)[:2]
