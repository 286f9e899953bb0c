"""Stand-ins for a login and for authorizers, so that the real core can decide offline."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from authz.base.reasons import Reason, Refusal
from authz.decision.request import Request
from authz.identity.caller import ANONYMOUS, Caller
from authz.identity.claims import dig, subject_text, without_unverified
from authz.policy.authorizers.backends import Backend, backend_for
from authz.policy.authorizers.remote import as_json
from authz.policy.expressions import Expression, Failed
from authz.postgres.databases import Databases
from authz.settings.issuers import Issuer
from authz.settings.model import Config


@dataclass
class CannedLogin:
    caller: Caller = field(default_factory=lambda: ANONYMOUS)
    refusal: Refusal | None = None  # of a credential that comes before the caller's
    cookie: str | None = None  # if that credential is in one

    async def authenticate(self, request: Request) -> Caller:
        if self.refusal and not request.ignored_cookies:
            raise self.refusal
        return self.caller

    def deciding_cookie(self, request: Request) -> str | None:
        return None if request.ignored_cookies else self.cookie

    def refuse(self, config: Config, place: str | None, name: str | None) -> None:
        """From now on, requests have a bad credential in this place; or, with no place, none."""
        self.refusal = self.cookie = None
        if place is None:
            return
        issuers = [issuer for issuer in config.all_issuers if name in (None, issuer.name)]
        taking = [
            i for i in issuers if (i.takes_bearer if place == "bearer" else getattr(i, place))
        ]
        if not taking:
            raise ValueError(f"refused: no {'such ' if name else ''}issuer takes a {place}")
        reason = Reason.INVALID_SESSION if taking[0].lookup else Reason.INVALID_TOKEN
        self.refusal = Refusal(reason, "The case's credential is refused.")
        self.cookie = taking[0].cookie if place == "cookie" else None


def caller_with(
    config: Config, claims: dict[str, Any] | None, name: str | None, tenant: str | None = None
) -> Caller:
    """The caller whose verified token held these claims; from the first issuer by default."""
    if claims is None:
        return ANONYMOUS
    issuers = {issuer.name: issuer for issuer in config.all_issuers}
    if not (issuer := issuers.get(name or next(iter(issuers), ""))):
        raise ValueError(f"no such issuer (defined: {', '.join(issuers) or 'none'})")
    if tenant and not (issuer.has_tenants or issuer.is_for_any_entra_tenant):
        raise ValueError(f"tenant: the issuer {issuer.name} has no {{tenant}}")
    claims, tenant = without_unverified(claims), tenant or issuer.tenant_of(claims)
    subject = subject_text(dig(claims, issuer.subject_claim) or claims.get("sub"))
    caller = Caller(issuer.name, claims, subject, issuer.shape_tokens, tenant=tenant)
    return replace(caller, header={"typ": _typ_for(caller, issuer)})


def _typ_for(caller: Caller, issuer: Issuer) -> str:
    """Claims come with no token, so they get a `typ` that meets the issuer's `require`."""
    require = Expression(issuer.require or "true")
    for typ in ("JWT", *sorted(word for word in require.words if word.lower().endswith("jwt"))):
        with contextlib.suppress(Failed):
            if require.holds(caller.variables | {"header": {"typ": typ}}):
                return typ
    return "JWT"


@dataclass
class CannedAuthorizer:
    name: str
    backend: Backend  # never called; it only holds the question to its own form
    answers: dict[str, Any]  # by authorizer; one with no entry is out of reach
    is_busy = False

    async def ask(self, question: Any) -> Any:
        as_json(question)
        self.backend.read(question)
        if self.name not in self.answers:
            message = f"The authorizer {self.name} was asked. Give the test case facts or answers."
            raise Refusal(Reason.AUTHORIZER_UNAVAILABLE, message)
        return self.answers[self.name]

    async def ask_coalesced(self, question: Any, prefetch: Callable[[], None]) -> Any:
        return await self.ask(question)


def canned_authorizers(config: Config, answers: dict[str, Any]) -> dict[str, CannedAuthorizer]:
    return {
        name: CannedAuthorizer(name, backend_for(settings, Databases(1)), answers)
        for name, settings in config.authorizers.items()
    }


def request_with(target: str, headers: dict[str, str], **fields: Any) -> Request:
    raw = {name.lower().encode(): value.encode() for name, value in headers.items()}
    return Request(target=target, headers=raw, can_route=True, **fields)
