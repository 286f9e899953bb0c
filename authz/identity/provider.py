"""Fetching the keys that an identity provider publishes."""

from urllib.parse import urlsplit

from authz.identity.keys import Key, read_key_set
from authz.outbound.client import Client, Unavailable
from authz.settings.issuers import ANY_TENANT, ProviderIssuer
from authz.settings.section import reveal_all
from authz.settings.tenants import TENANT
from authz.settings.values import is_private_channel

_MAX_KEYS = 100
_ACCEPT = {"accept": "application/json, application/jwk-set+json"}  # Kubernetes insists


class Provider:
    def __init__(self, settings: ProviderIssuer, max_connections: int = 2) -> None:
        self._settings = settings
        self._client = Client(max_connections, ca=settings.ca)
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

    async def close(self) -> None:
        await self._client.close()


def _origin(url: str) -> tuple[str, str]:
    return urlsplit(url)[:2]
