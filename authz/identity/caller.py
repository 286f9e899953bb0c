"""Someone whose credential has been verified."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from authz.base.digests import digest_of

_OF_ONE_TOKEN = ("shape", "exp", "iat", "nbf", "jti")
SCOPE_CLAIM = "sub_scope"  # carries `Caller.scope` in a gatekeeper's token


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
    def key(self) -> bytes:
        """What limits are counted by. A new token for the same caller has the same key."""
        who = self.subject or {k: v for k, v in self.claims.items() if k not in _OF_ONE_TOKEN}
        return digest_of(ascii((self.issuer, self.scope, who)).encode())


ANONYMOUS = Caller("", {})
