"""What a credential says that it is for. One key often signs logins, refresh tokens and links."""

import re
from collections.abc import Container

from authz.identity.caller import Caller
from authz.identity.claims import quoted

_IS_A_LOGIN = re.compile(
    r"(?i)(application/|jwt.?)?"
    r"(jwt|jws|jose|at|access|bearer|dpop$|id|identity|session|login|auth|authentication|sliding"
    r"|user|service|machine|api|api.?key|shape|okta-internal-at|)"
    r"(.?token)?(\+jwt)?"
).fullmatch
_IS_NO_LOGIN = re.compile(
    r"(?i)refresh|offline(?!_access)|logout|(?<!p)reset|recover|forgot|verify|verification"
    r"|confirm(?!ed)|activat(e(?!d)|ion)|invit(e(?![de])|ation)|magic|unsubscribe|csrf"
    r"|mfa|2fa|two.?factor|otp|challenge|pre.?auth"
    r"|(change|set|new).?(password|email)|(password|email).?change"
).search

# These claims mean nothing else, so their value must be one that is known for a login.
_KINDS = frozenset(
    {"typ", "token_type", "tokenType", "token_use", "tokenUse", "tokenName", "purpose"}
)
# Apps also use these for a kind of user, so only a value that is known to be no login counts.
_HINTS = frozenset({"type", "kind", "use", "usage", "action", "intent", "scope"})
_FLAGS = frozenset(
    {"refresh", "is_refresh", "isRefresh", "isRefreshToken"}
    | {"reset", "reset_password", "resetPassword", "password_reset", "passwordReset"}
    | {"mfa_pending", "mfaPending", "2fa_pending", "twoFactorPending"}
)
_ALL = _KINDS | _HINTS | _FLAGS | {"events"}


def other_kind(caller: Caller, allowed: Container[str]) -> str | None:
    """The words that show this credential to be no login, unless `allowed` has its kind."""
    typ = caller.header.get("typ")
    if typ != "JWT" and isinstance(typ, str) and not (_IS_A_LOGIN(typ) or typ in allowed):
        return f"the typ in its header is {quoted(typ)}"
    for name in _ALL.intersection(caller.claims):
        value = caller.claims[name]
        is_text = isinstance(value, str) and name not in _FLAGS
        if not value or (value if is_text else name) in allowed:
            continue
        if _is_another_kind(name, value, caller.has_shape_token):
            # A flag's value may be the secret of the link that it came in.
            return f"its {name} is {quoted(value)}" if is_text else f"it has the claim {name}"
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
    is_oauth_scope = name == "scope" and any(mark in value for mark in " :/.")
    return not is_oauth_scope and bool(_IS_NO_LOGIN(value))
