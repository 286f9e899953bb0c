"""A provider's published keys: fetching them, and keeping them fresh in the background."""

import asyncio
import random
import time
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resource, Resources
from authz.identity.keys import Key, read_key_set
from authz.outbound.client import Client, Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.settings.issuers import ANY_TENANT, TENANT, ProviderIssuer
from authz.settings.section import reveal_all
from authz.settings.values import is_private_channel
from authz.telemetry import log, metrics

REFETCH_PAUSE = 5.0  # seconds after a fruitless fetch in which unknown key IDs cause no other
_MAX_KEYS = 100
_ACCEPT = {"accept": "application/json, application/jwk-set+json"}  # Kubernetes insists
# The settings that say which keys these are. One URL may serve each tenant its own, by a header.
_SOURCE = ("issuer", "keys_url", "jwks_headers", "algorithms", "insecure_http", "ca")


class Provider:
    def __init__(
        self, settings: ProviderIssuer, resources: Resources, connections: int = 2
    ) -> None:
        self._settings = settings
        self._client = resources.own(Client(connections, ca=settings.ca))
        own = {name.lower(): text for name, text in reveal_all(settings.jwks_headers).items()}
        self._headers = _ACCEPT | own

    async def keys(self, tenant: str = "") -> list[Key]:
        """Raises Unavailable. The caller sets the deadline."""
        issuer = (self._settings.issuer or "").replace(TENANT, tenant)
        named = (self._settings.keys_url or "").replace(TENANT, tenant)
        url = named or await self._discover(issuer)
        # A discovery document does not get to send our credential to another host.
        is_ours = named or _origin(url) == _origin(issuer)
        if tenant and not is_ours:  # nor, if a tenant may have written it, any request
            raise Unavailable("its discovery document has its keys on another host; set jwks_url")
        document = await self._client.json(url, self._headers if is_ours else _ACCEPT)
        keys = read_key_set(document, self._settings.algorithms)
        if keys is None:
            raise Unavailable("its answer is not a key set")
        return keys[:_MAX_KEYS]

    async def _discover(self, issuer: str) -> str:
        base = issuer.rstrip("/").replace(ANY_TENANT, "common")
        found = await self._client.json(f"{base}/.well-known/openid-configuration", self._headers)
        if not isinstance(found, dict) or found.get("issuer") != issuer:
            raise Unavailable("its discovery document names another issuer (check the final /)")
        url = found.get("jwks_uri")
        may_be_plain = self._settings.insecure_http
        if not isinstance(url, str) or not (may_be_plain or is_private_channel(url)):
            raise Unavailable("its discovery document has no https:// jwks_uri")
        return url


def _origin(url: str) -> tuple[str, str]:
    return urlsplit(url)[:2]


@dataclass
class Fetched:
    keys: list[Key] = field(default_factory=list)
    at: float = 0  # never


class KeySet(Resource):
    def __init__(self, settings: ProviderIssuer, resources: Resources) -> None:
        self.settings = settings
        # Keep the keys through a reload, in case the provider is down just then.
        source = [getattr(settings, name) for name in _SOURCE]
        self.fetched = resources.keep(("key set", source), Fetched)
        self._failure: str | None = None
        self._paused_until = 0.0
        self._provider = Provider(settings, resources)
        self._fetches = resources.own(SingleFlight[None, None]())
        self._refresher: asyncio.Task[None] | None = None

    @property
    def is_down(self) -> bool:
        return bool(self._failure) or not self.known(None)

    def known(self, kid: str | None) -> list[Key]:
        if time.time() >= self.fetched.at + self.settings.max_stale:
            return []
        return [key for key in self.fetched.keys if kid is None or key.kid in (kid, None)]

    async def catch_up(self, kid: str | None) -> None:
        """Fetch once more for an ID that is new. Refuses if the keys are out of reach."""
        if not self.known(kid) and time.monotonic() >= self._paused_until:
            await self._fetches.run_alone(self._fetch_or_pause(kid))
        if not self.known(kid) and (self._failure or not self.fetched.keys):
            cause = self._failure or "its key set has no usable key"
            message = f"The keys of issuer {self.settings.name} are out of reach: {cause}."
            raise Refusal(Reason.KEYS_UNAVAILABLE, message)

    async def _fetch_or_pause(self, kid: str | None) -> None:
        """This runs to its end, so that a client cannot skip the pause by hanging up."""
        await self._fetch()
        if not self.known(kid):
            self._paused_until = time.monotonic() + REFETCH_PAUSE

    async def start(self) -> None:
        self._refresher = asyncio.create_task(self._keep_fresh())
        if not self.fetched.keys:
            await self._fetch()

    async def close(self) -> None:
        if self._refresher:
            self._refresher.cancel()

    async def _keep_fresh(self) -> None:
        refresh = self.settings.refresh
        while True:
            await self._fetch()
            healthy = self.fetched.keys and not self._failure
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
        self._failure, self.fetched.at, self.fetched.keys = None, time.time(), fresh
