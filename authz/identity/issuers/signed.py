"""JWTs. What is remembered of a token holds only until it expires, and while its key is trusted."""

import asyncio
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from authz.base.cache import Cache, size_of
from authz.base.digests import Digests, digest_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.identity import jws, keys
from authz.identity.caller import LOGIN_CLAIM, Caller
from authz.identity.claims import (
    MILLISECONDS_FROM,
    check_audience,
    invalid,
    is_time,
    subject_text,
    without_unverified,
)
from authz.identity.key_set import KeySet
from authz.identity.places import Credential
from authz.identity.tenant_keys import KeySource, Realms, TenantKeys
from authz.settings.issuers import (
    ANY_TENANT,
    GATEKEEPER_ISSUER,
    JwtIssuer,
    KeyFromIssuer,
    ProviderIssuer,
)
from authz.telemetry import metrics

_GUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class _Accepted(NamedTuple):
    token: jws.Unverified
    signer: "Signer"
    key: keys.Key
    caller: Caller


class Signatures:
    """Which key has been seen to sign which token."""

    def __init__(self, capacity: int, resources: Resources) -> None:
        self.verified = resources.keep(("signatures", capacity), lambda: Digests(capacity))

    def is_by(self, key: keys.Key, token: jws.Unverified) -> bool:
        fact = digest_of(key.fingerprint + token.text)
        if fact in self.verified:
            metrics.CACHE.add("token", "hit")
            token.has_come_before = True
            return True
        metrics.CACHE.add("token", "miss")
        if (signature := jws.signature_of(token)) is None:
            raise _malformed()
        is_genuine = key.verifies(token.algorithm, token.text.rpartition(b".")[0], signature)
        if is_genuine:
            self.verified.add(fact)
        return is_genuine


def _malformed() -> Refusal:
    return invalid("The token is malformed.")


def _is_of_its_tenant(claims: dict[str, Any], *issuers: str | None) -> bool:
    """As Microsoft asks of an app for several Entra tenants."""
    tenant = claims.get("tid")
    if not (isinstance(tenant, str) and _GUID.fullmatch(tenant)):
        return False
    filled = (str(i).lower().replace(ANY_TENANT, tenant) for i in issuers if i is not None)
    return all(issuer == claims["iss"].lower() for issuer in filled)


class Signer:
    """One issuer of JWTs."""

    def __init__(
        self,
        settings: JwtIssuer,
        resources: Resources,
        key: keys.Key | None = None,
        source: KeySource | None = None,
    ) -> None:
        self.settings = settings
        self._fixed = [key] if key else keys.fixed_keys(settings)
        self.tenant_keys: TenantKeys | None = None
        self.key_set: KeySet | None = None
        usual: Sequence[str] = keys.PUBLIC_ALGORITHMS
        if isinstance(settings, KeyFromIssuer):
            assert source
            self.tenant_keys = TenantKeys(settings, source, resources)
            usual = ["HS256"] if settings.key_from.secret else usual
        elif isinstance(settings, ProviderIssuer):
            if settings.fetches_for_each_tenant:
                self.tenant_keys = TenantKeys(settings, Realms(settings, resources), resources)
            else:
                self.key_set = resources.own(KeySet(settings, resources))
        own = [algorithm for key in self._fixed for algorithm in key.algorithms]
        self.algorithms = keys.with_aliases(own or settings.algorithms or usual)
        self._for_any_tenant = settings.is_for_any_entra_tenant
        self._has_tenants = settings.has_tenants or self._for_any_tenant

    def keys_for(self, token: jws.Unverified) -> list[keys.Key]:
        if self.tenant_keys:
            return self.tenant_keys.known(token)
        return self.key_set.known(token.kid) if self.key_set else self._fixed

    async def catch_up(self, token: jws.Unverified) -> None:
        if self.tenant_keys:
            await self.tenant_keys.catch_up(token)
        elif self.key_set:
            await self.key_set.catch_up(token.kid)

    def would_take(self, token: jws.Unverified, key: keys.Key) -> bool:
        """Whether a token that this key signed could be this issuer's, now or at another time."""
        held = self.keys_for(token)  # none, while they are out of reach
        has_key = not held or any(own.fingerprint == key.fingerprint for own in held)
        is_named = self._for_any_tenant or self.settings.issuer in (None, token.claims.get("iss"))
        is_named = is_named or bool(self.settings.tenant_of(token.claims))
        try:
            check_audience(self.settings, token.claims)
        except Refusal:
            return False
        return has_key and is_named

    def still_accepts(self, accepted: _Accepted) -> bool:
        """Of all that is checked of a token, only its expiry and its key can change."""
        token, _, key, caller = accepted
        if caller.expires <= time.time() - self.settings.leeway or key not in self.keys_for(token):
            return False
        if self.tenant_keys:
            self.tenant_keys.note_verified(token, key)
        return True

    def caller(self, token: jws.Unverified, key: keys.Key) -> Caller:
        """Checks the claims of a token that this issuer signed."""
        claims = without_unverified(token.claims)
        settings, now, expiry = self.settings, time.time(), claims.get("exp")
        if expiry is None:
            raise invalid("The token has no exp claim, which is required.")
        if not is_time(expiry):
            raise invalid("The token's exp claim must be a number of seconds.")
        if expiry >= MILLISECONDS_FROM:
            raise invalid("The token's exp claim is in milliseconds, and must be in seconds.")
        try:
            starts = int(claims.get("nbf", 0))
        except (ValueError, TypeError, OverflowError):
            raise _malformed() from None
        if starts > now + settings.leeway:
            raise invalid("The token is not valid yet (nbf); check the clocks.")
        if int(expiry) <= now - settings.leeway:
            raise Refusal(Reason.TOKEN_EXPIRED, "The token has expired; get a new one.")
        if self._for_any_tenant and not _is_of_its_tenant(claims, settings.issuer, key.issuer):
            raise invalid("The token's iss, its tid and its key are not of one tenant.")
        if claims.get("iss") == GATEKEEPER_ISSUER and "shape" not in claims:
            raise invalid("A gatekeeper's token is good only for its shape, and this has none.")
        check_audience(settings, claims)
        subject = subject_text(claims.get("sub"))
        tenant = settings.tenant_of(claims) if self._has_tenants else None
        scope, login = tenant, None
        if self.tenant_keys and isinstance(settings, KeyFromIssuer):
            scope = self.tenant_keys.name_of(claims)
        elif settings.issuer == GATEKEEPER_ISSUER:
            login = subject_text(claims.get(LOGIN_CLAIM))
        return Caller(
            settings.name,
            claims,
            subject,
            settings.shape_tokens,
            int(expiry),
            tenant,
            scope,
            token.header,
            login,
        )


class SignedTokens:
    """The issuers of JWTs that share one place."""

    def __init__(
        self, signers: Sequence[Signer], signatures: Signatures, of_shapes: Sequence[Signer]
    ) -> None:
        self._of_shapes = of_shapes  # in any place
        self._signatures = signatures
        self._accepted: Cache[str, _Accepted] = Cache()
        self._by_iss: dict[str | None, dict[str, list[Signer]]] = {None: {}}
        self._with_tenants = [signer for signer in signers if signer.settings.has_tenants]
        for signer in (signer for signer in signers if not signer.settings.has_tenants):
            by_algorithm = self._by_iss.setdefault(signer.settings.issuer, {})
            for algorithm in set(signer.algorithms):
                by_algorithm.setdefault(algorithm, []).append(signer)

    async def identify(self, credential: Credential) -> Caller | None:
        text = credential.token
        accepted = self._accepted.get(text)
        if accepted and accepted.signer.still_accepts(accepted):
            metrics.CACHE.add("token", "hit")
            return accepted.caller
        token = jws.read(text)
        if not token or not (signers := self._candidates(token)):
            return None
        if not token.is_plain:
            raise _malformed()
        return self._by_held_keys(token, signers) or await self._by_new_keys(token, signers)

    def _candidates(self, token: jws.Unverified) -> list[Signer]:
        """The issuers that name the token's `iss`, or else those that name none."""
        iss, named = token.claims.get("iss"), None
        if isinstance(iss, str):
            named = self._by_iss.get(iss) or self._by_iss.get(_GUID.sub(ANY_TENANT, iss, 1))
        if not named and self._with_tenants:
            fitting = [s for s in self._with_tenants if s.settings.tenant_of(token.claims)]
            if fitting:
                return [signer for signer in fitting if token.algorithm in signer.algorithms]
        signers = (named or self._by_iss[None]).get(token.algorithm, [])
        if iss == GATEKEEPER_ISSUER:  # never an identity, whoever holds its key
            return [signer for signer in signers if signer.settings.shape_tokens]
        return signers

    def _by_held_keys(self, token: jws.Unverified, signers: list[Signer]) -> Caller | None:
        refusal = None
        for signer in signers:
            for key in signer.keys_for(token):
                if token.algorithm in key.algorithms and self._signatures.is_by(key, token):
                    if signer.tenant_keys:
                        signer.tenant_keys.note_verified(token, key)
                    try:
                        return self._accept(token, signer, key, is_alone=len(signers) == 1)
                    except Refusal as error:  # another issuer with this key may take its audience
                        refusal = refusal or error.without_frames()
        if refusal:
            raise refusal
        return None

    def _accept(
        self, token: jws.Unverified, signer: Signer, key: keys.Key, is_alone: bool
    ) -> Caller:
        has_stray_shape = "shape" in token.claims and not signer.settings.shape_tokens
        if has_stray_shape and any(other.would_take(token, key) for other in self._of_shapes):
            raise invalid("This is another issuer's shape token, and cannot be used to sign in.")
        caller = signer.caller(token, key)
        # Where other issuers have a say, a change of their keys could change the answer.
        may_be_kept = is_alone and not has_stray_shape
        if may_be_kept and token.has_come_before and self._accepted.wants_more():
            text = token.text.decode()
            kept = _Accepted(replace(token, text=b""), signer, key, caller)
            size = size_of(text, token.header, token.claims, caller.claims, kept)
            self._accepted.put(text, kept, size)
        return caller

    async def _by_new_keys(self, token: jws.Unverified, signers: list[Signer]) -> Caller:
        behind = [s for s in signers if s.tenant_keys or (s.key_set and not s.keys_for(token))]
        if behind:
            fetches = (signer.catch_up(token) for signer in behind)
            results = await asyncio.gather(*fetches, return_exceptions=True)
            if caller := self._by_held_keys(token, signers):
                return caller
            for result in results:
                if isinstance(result, BaseException):
                    raise result
        raise invalid("The token's signature matches no key of a configured issuer.")
