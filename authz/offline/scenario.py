"""What an offline decision takes as given: the request, the caller, answers and facts."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from authz.base.reasons import Reason
from authz.decision.request import Request, merge_headers
from authz.identity.caller import ANONYMOUS, Caller
from authz.identity.claims import dig, subject_text, without_unverified
from authz.policy.expressions import Expression, Failed
from authz.settings.issuers import Issuer
from authz.settings.model import Config


class BadCredential(NamedTuple):
    reason: Reason
    cookie: str | None  # its name, if the credential is in one


@dataclass
class Scenario:
    caller: Caller | None  # with None, the request's credential is really verified
    answers: Mapping[str, Any] = field(default_factory=dict)  # by authorizer
    facts: Mapping[str, Any] = field(default_factory=dict)
    refused: BadCredential | None = None  # which comes before the caller's


def bad_credential(config: Config, place: str, name: str | None) -> BadCredential:
    """`place` is bearer, cookie or header. Raises ValueError if no issuer looks there."""
    for issuer in config.all_issuers:
        looks_there = issuer.takes_bearer if place == "bearer" else getattr(issuer, place)
        if looks_there and name in (None, issuer.name):
            reason = Reason.INVALID_SESSION if issuer.lookup else Reason.INVALID_TOKEN
            return BadCredential(reason, issuer.cookie if place == "cookie" else None)
    raise ValueError(f"refused: no {'such ' if name else ''}issuer takes a {place}")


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
    caller = Caller(issuer.name, claims, subject, issuer.shape_tokens, tenant=tenant, scope=tenant)
    return replace(caller, header={"typ": _typ_for(caller, issuer)})


def _typ_for(caller: Caller, issuer: Issuer) -> str:
    """Claims come with no token, so they get a `typ` that meets the issuer's `require`."""
    require = Expression(issuer.require or "true")
    for typ in ("JWT", *sorted(word for word in require.words if word.lower().endswith("jwt"))):
        with contextlib.suppress(Failed):
            if require.holds(caller.variables | {"header": {"typ": typ}}):
                return typ
    return "JWT"


def request_with(url: str, headers: Iterable[tuple[str, str]] = (), **fields: Any) -> Request:
    """A GET by default, as a transport would pass it on. Raises ValueError for a bad URL."""
    pairs = [(k.lower().encode(), v.encode(errors="surrogateescape")) for k, v in headers]
    fields.setdefault("method", "GET")
    try:
        parts = urlsplit(url)
    except ValueError:  # its text quotes the URL's password
        raise ValueError("URL is not valid; give its path and query, such as /shapes/a") from None
    return Request(target=f"{parts.path}?{parts.query}", headers=merge_headers(pairs), **fields)
