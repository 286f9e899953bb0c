"""Someone whose credential has been verified."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from authz.base.digests import digest_of

_OF_ONE_TOKEN = ("exp", "expires", "expires_at", "expiresAt", "iat", "nbf", "auth_time", "jti")
LOGIN_CLAIM = "authz_login"  # carries the login's `fingerprint` in a gatekeeper's token


@dataclass(slots=True, eq=False)
class Caller:
    issuer: str
    claims: dict[str, Any] = field(repr=False)
    subject: str | None = None
    issuer_signs_shapes: bool = False  # its issuer has `shape_tokens`
    expires: float = math.inf  # the credential's own expiry
    tenant: str | None = None  # what stands for {tenant} or {tenantid} in its issuer
    scope: str | None = None  # whose subject it is, where each tenant names its own
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)  # of its JWT
    login: str | None = None  # the `fingerprint` of the login that bought a gatekeeper's token
    # The Set-Cookie values of a lookup that this request waited for. A cached caller has none.
    renewed: tuple[str, ...] = field(default=(), repr=False)
    passed_check: object = field(default=None, repr=False)  # the `LoginCheck` that it has passed

    @property
    def is_anonymous(self) -> bool:
        return not self.issuer

    @property
    def has_shape_token(self) -> bool:
        return self.issuer_signs_shapes and "shape" in self.claims

    @property
    def variables(self) -> dict[str, Any]:
        """What expressions see of the caller. Reading a tenant that is not there fails."""
        seen = {"claims": self.claims, "issuer": self.issuer}
        return seen | {"tenant": self.tenant} if self.tenant else seen

    @property
    def identity(self) -> str | tuple[object, ...] | None:
        """What tells this caller from every other, whichever token they hold. It is None for
        a visitor, and for a shape token that names nobody."""
        if self.login:
            return self.login
        if self.subject:
            return self.issuer, self.tenant, self.scope, self.subject
        if self.is_anonymous or self.has_shape_token:
            return None
        return self.issuer, self.tenant, self.scope, None, self._lasting_claims()

    @property
    def fingerprint(self) -> str | None:
        """The `identity` in 128 bits, so that nobody can choose a name that has another's.

        It is the same at every replica, and must stay so in every release, or all clients resync.
        """
        identity = self.identity
        if not isinstance(identity, tuple):
            return identity
        return hashlib.sha256(ascii(identity).encode()).hexdigest()[:32]

    @property
    def key(self) -> bytes:
        """What limits are counted by. A new token for the same caller has the same key."""
        who = self.identity or (self.issuer, self.scope, self._lasting_claims())
        return digest_of(ascii(who).encode())

    def _lasting_claims(self) -> str:
        lasting = {name: value for name, value in self.claims.items() if name not in _OF_ONE_TOKEN}
        if self.has_shape_token:
            del lasting["shape"]
        return json.dumps(lasting, sort_keys=True, default=str)


ANONYMOUS = Caller("", {})
