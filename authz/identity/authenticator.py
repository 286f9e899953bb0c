"""From a request to a caller. The first place that holds a credential decides."""

import asyncio
from collections.abc import Callable

from authz.identity import jws, keys, places
from authz.identity.caller import ANONYMOUS, Caller, invalid
from authz.identity.issuers import Verifier
from authz.identity.issuers.introspection import Introspection
from authz.identity.issuers.lookup import Directory, LookedUp
from authz.identity.issuers.postgres import Postgres
from authz.identity.issuers.session import Session
from authz.identity.issuers.signed import Signatures, SignedTokens, Signer
from authz.postgres import Databases
from authz.reasons import Reason, Refusal
from authz.settings import model


class Authenticator:
    def __init__(self, config: model.Config, databases: Databases) -> None:
        self._max_token = config.limits.token
        self.signatures = Signatures(config.limits.cached_tokens)
        self._signers = [Signer(issuer) for issuer in config.issuers if not issuer.lookup]
        if config.gatekeeper:
            key = keys.verifier_of(keys.gatekeeper_key(config.gatekeeper))
            self._signers.insert(0, Signer(config.gatekeeper.as_issuer, key))
        self.key_sets = [signer.key_set for signer in self._signers if signer.key_set]
        self._lookups = [
            (i, LookedUp(i, i.lookup, _directory(i, databases), config.limits.cached_tokens))
            for i in config.issuers
            if i.lookup
        ]
        self._places: list[tuple[places.Place, list[Verifier]]] = []
        for name in dict.fromkeys(issuer.header for issuer in config.issuers if issuer.header):
            self._add(places.Header(name), lambda issuer: issuer.header == name)  # noqa: B023
        self._add(places.Bearer(), lambda issuer: issuer.takes_bearer)
        for name in dict.fromkeys(issuer.cookie for issuer in config.issuers if issuer.cookie):
            self._add(places.Cookie(name), lambda issuer: issuer.cookie == name)  # noqa: B023

    def _add(self, place: places.Place, uses_it: Callable[[model.Issuer], bool]) -> None:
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
                if len(credential.text) > self._max_token:
                    message = f"The credential is over {self._max_token} bytes (limits.token)."
                    raise Refusal(Reason.TOKEN_TOO_LARGE, message)
                for verifier in verifiers:
                    if caller := await verifier.identify(credential):
                        return caller
                raise _taken_by_nobody(credential.token)
        return ANONYMOUS

    async def start(self, earlier: "Authenticator | None" = None) -> None:
        if earlier and earlier.signatures.verified.capacity == self.signatures.verified.capacity:
            self.signatures.verified = earlier.signatures.verified
        for key_set in self.key_sets:
            for old in earlier.key_sets if earlier else ():
                key_set.inherit(old)
        await asyncio.gather(*(key_set.start() for key_set in self.key_sets))

    async def close(self) -> None:
        for key_set in self.key_sets:
            await key_set.close()
        for _, lookup in self._lookups:
            await lookup.close()


def _directory(issuer: model.Issuer, databases: Databases) -> Directory:
    match issuer.lookup:
        case model.PostgresLookup() as settings:
            return Postgres(settings, issuer.timeout, databases)
        case model.Introspection() as settings:
            return Introspection(settings, settings.ca or issuer.ca)
        case model.Session() as settings:
            return Session(settings, settings.ca or issuer.ca)
    raise TypeError("not a lookup")


def _taken_by_nobody(token: str) -> Refusal:
    if jws.read(token):
        return invalid("No configured issuer takes a token with this iss and algorithm.")
    if token.count(".") == 4:
        return invalid(
            "The token has five parts, so it is encrypted (JWE), as Auth.js sessions are. "
            "Configure an issuer with a session lookup for it."
        )
    return invalid(
        "The token is not a JWT. An opaque one needs session, introspection or postgres."
    )
