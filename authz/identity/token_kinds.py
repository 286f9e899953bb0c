"""What a credential says that it is for. One key often signs logins, refresh tokens and links."""

import re
from collections.abc import Container
from typing import Any

from authz.identity.caller import Caller
from authz.identity.claims import quoted

_IS_A_LOGIN = re.compile(
    r"(?i)(application/|jwt.?)?"
    r"(jwt|jws|jose|at|access|bearer|dpop$|id|identity|session|login|auth|authentication|sliding"
    r"|user|personal|service|machine|api|api.?key|shape|okta-internal-at|)"
    r"(.?token)?(\+jwt)?"
).fullmatch
_IS_NO_LOGIN = re.compile(
    r"(?i)refresh|offline(?!_access)|logout|(?<!p)reset|recover|forgot|verify|verification"
    r"|confirm(?!ed)|activat(e(?!d)|ion)|invit(e(?![de])|ation)|magic|unsubscribe|csrf"
    r"|mfa|2fa|two.?factor|otp|challenge|pre.?auth|^temp(orary)?(.?token)?$"
    r"|(change|set|new).?(password|email)|(password|email).?change"
).search

# These claims mean nothing else, so their value must be one that is known for a login.
_KINDS = frozenset(
    {"typ", "token_type", "tokenType", "token_use", "tokenUse", "tokenName", "purpose"}
)
# Apps also use these for a kind of user, so only a value that is known to be no login counts.
_SCOPES = frozenset({"scope", "scopes", "scp"})
_HINTS = _SCOPES | {"type", "kind", "use", "usage", "action", "act", "intent"}
_FLAGS = frozenset(
    {"refresh", "is_refresh", "isRefresh", "isRefreshToken"}
    | {"reset", "reset_password", "resetPassword", "password_reset", "passwordReset"}
    | {"mfa_pending", "mfaPending", "2fa_pending", "twoFactorPending"}
    | {"mfa_required", "mfaRequired", "requires_2fa", "requires2FA"}
)
_ALL = _KINDS | _HINTS | _FLAGS | {"events"}
_TRUE_WHILE_GOOD = frozenset(
    {"active", "is_active", "isActive", "enabled", "valid"}
    | {"authenticated", "is_authenticated", "isAuthenticated"}
)
_SET_WHEN_ENDED = frozenset(
    {"revoked", "is_revoked", "isRevoked", "revoked_at", "revokedAt"}
    | {"disabled", "deleted_at", "deletedAt", "expired"}
)


def other_kind(caller: Caller, spelled_out: Container[str]) -> str | None:
    """The words that show this credential to be no login.

    A claim is passed over if `spelled_out` has both its name and its text.
    """
    typ = caller.header.get("typ")
    is_odd = typ != "JWT" and isinstance(typ, str) and not _IS_A_LOGIN(typ)
    if is_odd and not ("typ" in spelled_out and typ in spelled_out):
        return f"the typ in its header is {quoted(typ)}"
    for name in _ALL.intersection(caller.claims):
        value = caller.claims[name]
        value = value[0] if isinstance(value, list) and len(value) == 1 else value
        is_text = isinstance(value, str) and name not in _FLAGS
        if not value or (name in spelled_out and (not is_text or value in spelled_out)):
            continue
        if _is_another_kind(name, value, caller.has_shape_token):
            # A flag's value may be the secret of the link that it came in.
            return f"its {name} is {quoted(value)}" if is_text else f"it has the claim {name}"
    return None


def ended(answer: dict[str, Any], spelled_out: Container[str]) -> str | None:
    """The member by which a lookup's answer says that its credential is no longer good."""
    for name in _TRUE_WHILE_GOOD.intersection(answer):
        if answer[name] is False and name not in spelled_out:
            return name
    for name in _SET_WHEN_ENDED.intersection(answer):
        if answer[name] and name not in spelled_out:
            return name
    return None


def _is_another_kind(name: str, value: object, is_shape_token: bool) -> bool:
    if name == "events":  # of a logout token, or another security event (RFC 8417)
        return isinstance(value, dict) and any(":" in key for key in value)
    if name in _FLAGS:
        return True
    if name in _KINDS and not is_shape_token:
        return not (isinstance(value, str) and _IS_A_LOGIN(value))
    if not isinstance(value, str):
        return False
    # OAuth's scopes, such as `openid refresh_token` or `invites:read`, are what a login may do.
    is_oauth_scope = name in _SCOPES and any(mark in value for mark in " :/.")
    return not is_oauth_scope and bool(_IS_NO_LOGIN(value))
