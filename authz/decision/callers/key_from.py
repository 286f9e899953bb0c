"""`key_from`: a token's key, from an authorizer. No record of a decision gets the answer."""

import hashlib
from typing import Any

from authz.identity.keys import Key, public_keys, secret_keys
from authz.identity.tenant_keys import Unusable
from authz.outbound.client import Unavailable
from authz.policy.asking import Authorizers, Call, RequestCache
from authz.policy.authorizers.remote import AuthorizerUnavailable
from authz.policy.expressions import Expression, Failed
from authz.settings.issuers import KeyFrom, KeyFromIssuer
from authz.settings.model import Config

_REFRESH_SECONDS = 10  # as for a lookup: a key that is deleted should soon stop working
_MAX_QUESTION = 1000


class KeysFromAuthorizer:
    names_per_key: float = 20

    def __init__(
        self,
        issuer: KeyFromIssuer,
        key_from: KeyFrom,
        config: Config,
        authorizers: Authorizers,
    ) -> None:
        self.refresh = issuer.refresh if "refresh" in issuer.model_fields_set else _REFRESH_SECONDS
        self.settings: object = issuer, config.authorizers[key_from.authorizer]
        self._issuer = issuer
        self._call = Call(key_from.authorizer, key_from.input, config, authorizers)
        self._key = Expression(key_from.secret or key_from.public_key or "", answered=True)
        self._read = secret_keys if key_from.secret else public_keys

    def _variables(self, claims: dict[str, Any]) -> dict[str, Any]:
        tenant = self._issuer.tenant_of(claims)
        return {"claims": claims, "tenant": tenant} if tenant else {"claims": claims}

    def tenant_of(self, claims: dict[str, Any]) -> str | None:
        try:
            question = ascii(self._call.question(self._variables(claims)))
        except Failed:
            return None
        is_short = len(question) <= _MAX_QUESTION
        return question if is_short else hashlib.sha256(question.encode()).hexdigest()

    async def keys(self, claims: dict[str, Any]) -> list[Key]:
        try:
            answer = await self._call.answer(self._variables(claims), RequestCache())
        except (Failed, ValueError):  # a question that cannot name a tenant
            return []
        except AuthorizerUnavailable as outage:
            if outage.answered in (404, 410):
                return []
            raise Unavailable(outage.cause) from None
        return self._keys_in(answer) if answer and answer != {"rows": []} else []

    def _keys_in(self, answer: Any) -> list[Key]:
        try:
            found = self._key.value({"answer": answer})
        except (Failed, ValueError):  # which might quote the answer
            raise Unusable(f"the authorizer's answer has no {self._key.source}") from None
        texts = [text for text in (found if isinstance(found, list) else [found]) if text]
        try:
            if not all(isinstance(text, str) for text in texts):
                raise ValueError("it is not text")
            return [key for text in texts for key in self._read(text, self._issuer.algorithms)]
        except ValueError as error:  # which never quotes the key
            raise Unusable(f"the authorizer's key is not usable ({error})") from None
