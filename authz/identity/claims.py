"""What every kind of issuer checks in a credential's claims, or takes out of them."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from authz.base.reasons import Reason, Refusal
from authz.settings.issuers import Issuer

# As seconds this is 30,000 years away, and as milliseconds it is 2001.
MILLISECONDS_FROM = 1e12
_MAX_SUBJECT = 200


def spellings(*names: str) -> frozenset[str]:
    """Each name in snake case and in camel case, with and without `is` before it."""
    snakes = [spelled for name in names for spelled in (name, f"is_{name}")]
    camels = (re.sub("_(.)", lambda found: found[1].upper(), name) for name in snakes)
    return frozenset((*snakes, *camels))


# Each claim that says whether others were verified, and those others.
_VERIFIES = dict.fromkeys(
    spellings("email_verified", "verified_email", "email_verified_at", "email_confirmed_at"),
    spellings("email"),
)
_VERIFIES |= dict.fromkeys(
    spellings("phone_verified", "phone_number_verified"), spellings("phone", "phone_number")
)
_FLAGS = frozenset(_VERIFIES)
_NOT_VERIFIED = (False, None, "", "false", "False", "0")  # Cognito writes it as text


def invalid(message: str) -> Refusal:
    return Refusal(Reason.INVALID_TOKEN, message)


def quoted(value: object) -> str:
    """A verified claim's value, for a message."""
    return json.dumps(value)[:200]


def dig(claims: Any, path: str) -> Any:
    for key in path.split("."):
        claims = claims.get(key) if isinstance(claims, dict) else None
    return claims


def subject_text(value: object) -> str | None:
    if type(value) not in (str, int) or value == "":
        return None
    text = str(value)
    if len(text) <= _MAX_SUBJECT:
        return text
    # It is cut short for the log, and the digest keeps it apart from others that start alike.
    return text[:_MAX_SUBJECT] + hashlib.sha256(ascii(text).encode()).hexdigest()[:32]


def is_time(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e30


def without_unverified(claims: dict[str, Any]) -> dict[str, Any]:
    """Anyone can sign up with another's address. A session's answer has it one level down, and
    Auth0 has it under a namespace."""
    kept = _without_own_unverified(claims)
    for key, value in claims.items():
        if type(value) is dict and (inner := _without_own_unverified(value)) is not value:
            kept = kept | {key: inner}
        elif "/" in key and key.endswith("/email_verified") and value in _NOT_VERIFIED:
            kept = {name: one for name, one in kept.items() if f"{name}_verified" != key}
    return kept


def _without_own_unverified(claims: dict[str, Any]) -> dict[str, Any]:
    for flag in _FLAGS.intersection(claims):
        if claims[flag] in _NOT_VERIFIED:
            claims = {name: value for name, value in claims.items() if name not in _VERIFIES[flag]}
    return claims


def check_audience(issuer: Issuer, claims: Mapping[str, Any]) -> None:
    """A credential that names an audience is for that audience alone (RFC 7519, 4.1.3)."""
    name = issuer.audience_claim
    if issuer.audience and not issuer.audience_optional:
        if not claims.get(name):
            raise invalid(f"The token has no {name} claim, and its issuer has an audience.")
    elif not claims.get(name):
        name = "aud"
    if not (stated := claims.get(name)):
        return
    for one in stated if isinstance(stated, list) else [stated]:
        if one in (issuer.audience or ()):
            return
    # Electric's gatekeeper example, and our own gatekeeper, address shape tokens to themselves.
    is_shape_token = issuer.shape_tokens and "shape" in claims
    if is_shape_token and not issuer.audience and stated == claims.get("iss"):
        return
    raise invalid(
        f"The token's {name} claim is {quoted(stated)}, which is not the configured audience. "
        f"If that is what your logins have, add it to the audience of issuer {issuer.name}."
    )
