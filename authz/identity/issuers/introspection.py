"""An RFC 7662 endpoint."""

from urllib.parse import quote, urlencode

from aiohttp import encode_basic_auth

from authz.base.resources import Resources
from authz.identity.issuers.lookup import MAX_ANSWER, Found
from authz.identity.places import Credential
from authz.outbound.client import Client
from authz.settings.issuers import IntrospectionIssuer
from authz.settings.section import reveal, reveal_all


class IntrospectionDirectory:
    def __init__(self, issuer: IntrospectionIssuer, resources: Resources) -> None:
        settings = issuer.introspection
        self._url = settings.url
        self._client = resources.own(Client(max_answer=MAX_ANSWER, ca=settings.ca or issuer.ca))
        self._headers = reveal_all(settings.headers)
        self._headers["content-type"] = "application/x-www-form-urlencoded"
        if settings.client_id:
            secret = reveal(settings.client_secret) or ""
            self._headers["authorization"] = encode_basic_auth(
                quote(settings.client_id, safe=""), quote(secret, safe="")
            )

    async def find(self, credential: Credential) -> Found:
        form = urlencode({"token": credential.token, "token_type_hint": "access_token"})
        claims = await self._client.json(self._url, self._headers, form.encode())
        if isinstance(claims, dict):
            is_an_id_token = str(claims.get("token_type")).lower().endswith("id_token")
            if claims.get("active") is not True or is_an_id_token:
                return Found(None)
        return Found(claims)
