"""From a request to a caller. The first place that holds a credential decides."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Protocol

from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.identity import jws, keys, places
from authz.identity.caller import ANONYMOUS, Caller
from authz.identity.claims import invalid
from authz.identity.issuers.introspection import IntrospectionDirectory
from authz.identity.issuers.lookup import Find, LookedUp
from authz.identity.issuers.postgres import PostgresDirectory
from authz.identity.issuers.session import SessionDirectory
from authz.identity.issuers.signed import Signatures, SignedTokens, Signer
from authz.identity.places import Credential
from authz.identity.tenant_keys import KeySource
from authz.postgres.databases import Databases
from authz.settings.issuers import (
    IntrospectionIssuer,
    Issuer,
    JwtIssuer,
    LookupIssuer,
    PostgresIssuer,
)
from authz.settings.model import Config


class Verifier(Protocol):
    async def identify(self, credential: Credential) -> Caller | None:
        """None if the credential is not of this kind. Raises Refusal if it is, and is bad."""


class Authenticator:
    def __init__(
        self,
        config: Config,
        resources: Resources,
        databases: Databases,
        key_sources: Mapping[str, KeySource],
        substitutes: Mapping[str, Verifier] | None = None,  # for these issuers' lookups
    ) -> None:
        self._max_token = config.limits.token
        self.signatures = Signatures(config.limits.cached_tokens, resources)
        self._signers = [
            Signer(issuer, resources, source=key_sources.get(issuer.name))
            for issuer in config.issuers
            if isinstance(issuer, JwtIssuer)
        ]
        if config.gatekeeper:
            key = keys.verifier_of(keys.gatekeeper_key(config.gatekeeper))
            self._signers.insert(0, Signer(config.gatekeeper.as_issuer, resources, key))
        self.key_sets = [signer.key_set for signer in self._signers if signer.key_set]
        self.tenant_keys = [signer.tenant_keys for signer in self._signers if signer.tenant_keys]
        self._lookups: list[tuple[Issuer, Verifier]] = []
        for issuer in config.issuers:
            if isinstance(issuer, LookupIssuer):
                find = _finder(issuer, databases, resources)
                own = LookedUp(issuer, find, config.limits.cached_tokens, resources)
                self._lookups.append((issuer, (substitutes or {}).get(issuer.name, own)))
        self._places: list[tuple[places.Place, list[Verifier]]] = []
        self._add_places(config)

    def _add_places(self, config: Config) -> None:
        for name in dict.fromkeys(issuer.header for issuer in config.issuers if issuer.header):
            self._add(places.Header(name), lambda issuer: issuer.header == name)  # noqa: B023
        self._add(places.Bearer(), lambda issuer: issuer.takes_bearer)
        for name, *companions in {i.cookie: i.cookies for i in config.issuers if i.cookie}.values():
            cookie = places.Cookie(name, companions)
            self._add(cookie, lambda issuer: issuer.cookie == name)  # noqa: B023

    def _add(self, place: places.Place, uses_it: Callable[[Issuer], bool]) -> None:
        # Signed tokens come first, so that no lookup is shown another issuer's JWT.
        signers = [signer for signer in self._signers if uses_it(signer.settings)]
        of_shapes = [signer for signer in self._signers if signer.settings.shape_tokens]
        verifiers: list[Verifier] = []
        verifiers += [SignedTokens(signers, self.signatures, of_shapes)] if signers else []
        verifiers += [lookup for issuer, lookup in self._lookups if uses_it(issuer)]
        self._places.append((place, verifiers))

    async def authenticate(self, request: places.Presented) -> Caller:
        for place, verifiers in self._places:
            if credential := place.find(request):
                beside_it = len(credential.header[1]) - len(credential.text)  # other cookies
                if len(credential.text) > self._max_token or beside_it > self._max_token:
                    message = f"The credential is over {self._max_token} bytes (limits.token)."
                    raise Refusal(Reason.TOKEN_TOO_LARGE, message)
                for verifier in verifiers:
                    if caller := await verifier.identify(credential):
                        return caller
                raise _taken_by_nobody(credential.token)
        return ANONYMOUS

    def deciding_cookie(self, request: places.Presented) -> str | None:
        """The name of the cookie that `authenticate` goes by, if it goes by one."""
        for place, _ in self._places:
            with contextlib.suppress(Refusal):  # it is there, and malformed
                if not place.find(request):
                    continue
            return place.name if isinstance(place, places.Cookie) else None
        return None


def _finder(issuer: LookupIssuer, databases: Databases, resources: Resources) -> Find:
    if isinstance(issuer, PostgresIssuer):
        return PostgresDirectory(issuer, databases).find
    if isinstance(issuer, IntrospectionIssuer):
        return IntrospectionDirectory(issuer, resources).find
    return SessionDirectory(issuer, resources).find


def _taken_by_nobody(token: str) -> Refusal:
    if found := jws.read(token):
        is_known = found.algorithm in (*keys.HMAC_ALGORITHMS, *keys.PUBLIC_ALGORITHMS)
        return invalid(
            "No configured issuer takes a token with this iss and algorithm"
            f"{f' ({found.algorithm})' if is_known else ''}. "
            "Check that the setting `issuer` equals its iss exactly, with any final slash, "
            "and that `algorithms` lists any but HS256 for a secret."
        )
    if token.count(".") == 4:
        return invalid(
            "The token has five parts, so it is encrypted (JWE), as Auth.js sessions are. "
            "Configure an issuer with a session lookup for it."
        )
    return invalid(
        "The token is not a JWT. An opaque one needs session, introspection or postgres."
    )
