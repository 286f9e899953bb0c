"""Whether a genuine credential is a login.

One key often signs logins, refresh tokens and links. Providers also give credentials for your
audience to people who have not signed in.
"""

import re
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from authz.identity.caller import Caller
from authz.identity.claims import quoted, spellings

_IS_A_LOGIN = re.compile(
    r"(?i)(application/(okta-internal-)?|jwt.?"
    r"|urn:ietf:params:oauth:token-type:|urn:pingidentity\.com:oauth2:)?"
    r"(jwt|jws|jose|at|access|bearer|dpop$|id|identity|session|login|auth|authentication|sliding"
    r"|validated|user|personal|service|machine|api|api.?key|shape|)"
    r"(.?token)?(\+jwt)?"
).fullmatch
_IS_NO_LOGIN = re.compile(
    r"(?i)refresh|offline(?!_access)|logout|(?<!p)reset|recover|forgot|verify|verification"
    r"|confirm(?!ed)|activat(e(?!d)|ion)|invit(e(?![de])|ation)|magic|unsubscribe|csrf"
    r"|mfa|2fa|two.?factor|otp|challenge|pre.?auth|(?<!(?<![a-z])s)pending"
    r"|^temp(orary)?(.?token)?$|(change|set|new).?(password|email)|(password|email).?change"
).search
# One of OAuth's scopes, such as `invites:read`, is what a login may do.
_IS_A_PERMISSION = re.compile(r"(?i)(?!(password|email).(reset|verif)).*[:/.]").match
_IS_CLERK = re.compile(r"https://(clerk\.[^/]+|[^/]+\.clerk\.accounts\.dev)").fullmatch

# These claims mean nothing else, so their value must be one that is known for a login.
_KINDS = spellings("typ", "token_type", "token_use", "token_kind", "purpose")
# Apps also use these for a kind of user, so only a value that is known to be no login counts.
_SCOPES = spellings("scope", "scopes", "scp")
_HINTS = _SCOPES | spellings(
    "type", "kind", "use", "usage", "action", "act", "intent", "stage", "token_name"
)
_FLAGS = spellings("refresh", "refresh_token", "reset", "reset_password", "password_reset")
_MFA_REQUIRED = spellings("mfa_required", "requires_2fa", "requires2FA")
_MFA_ENABLED = spellings("mfa_enabled", "two_factor_enabled")
_MFA_PASSED = spellings("second_factor_authenticated", "two_factor_authenticated")
_MFA_PASSED |= spellings("mfa_verified", "two_factor_verified")
_MFA_PENDING = spellings("mfa_pending", "2fa_pending", "two_factor_pending")
_FLAGS |= _MFA_REQUIRED | _MFA_PENDING
_FALSE_UNTIL_SIGNED_IN = _MFA_PASSED | spellings("authenticated")
_ALL = _KINDS | _HINTS | _FLAGS | _FALSE_UNTIL_SIGNED_IN | {"events"}

_TRUE_WHILE_GOOD = spellings("active", "enabled", "valid", "ok", "logged_in")
_TRUE_WHILE_GOOD |= _FALSE_UNTIL_SIGNED_IN
_ENDED_STATUSES = (
    *("revoked", "invalidated", "blacklisted", "expired", "deleted", "disabled", "deactivated"),
    *("banned", "blocked", "suspended", "locked"),
)
_SET_WHEN_ENDED = spellings(*_ENDED_STATUSES, *(f"{status}_at" for status in _ENDED_STATUSES))
_SET_WHEN_ENDED |= _MFA_PENDING
_FALSE = (False, "false")
_NOT_SET = ("false", "no", "0", "0001-01-01t00:00:00z")  # the last is Go's zero time


class Tested(NamedTuple):
    """What an issuer's `require` looks at, and so is left to judge."""

    claims: Container[str] = ()
    words: Container[str] = ()  # every name and text that it spells out


def other_kind(caller: Caller, tested: Tested) -> str | None:
    """The words that show this credential to be no login."""
    typ = caller.header.get("typ")
    is_odd = typ != "JWT" and isinstance(typ, str) and not _IS_A_LOGIN(typ)
    if is_odd and not ("typ" in tested.words and typ in tested.words):
        return f"the typ in its header is {quoted(typ)}"
    for name in _ALL.intersection(caller.claims):
        if (sign := _other_kind_by(name, caller, tested)) and not _is_excused(name, caller.claims):
            return sign
    return None


def _other_kind_by(name: str, caller: Caller, tested: Tested) -> str | None:
    """The words by which one claim shows it to be no login."""
    value = caller.claims[name]
    if name in _FALSE_UNTIL_SIGNED_IN:
        return f"its {name} is false" if value in _FALSE and name not in tested.claims else None
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    is_text = isinstance(value, str) and name not in _FLAGS
    is_tested = name in tested.claims and (not is_text or value in tested.words)
    if not value or is_tested or not _is_another_kind(name, value, caller.has_shape_token):
        return None
    # A flag's value may be the secret of the link that it came in.
    return f"its {name} is {quoted(value)}" if is_text else f"it has the claim {name}"


def _is_excused(name: str, claims: dict[str, Any]) -> bool:
    """A second factor is not due if it has been passed, or if the user has none."""
    if name in _MFA_REQUIRED:
        return any(claims.get(one) is True for one in _MFA_PASSED)
    return name in _MFA_PASSED and _has_no_mfa(claims)


def _has_no_mfa(claims: dict[str, Any]) -> bool:
    holders = [claims, *_inner(claims).values()]
    enabled = [one[name] for one in holders for name in _MFA_ENABLED.intersection(one)]
    required = [one[name] for one in holders for name in _MFA_REQUIRED.intersection(one)]
    is_off = any(flag in _FALSE for flag in enabled)
    return is_off and not any(map(_is_set, enabled + required))


def _inner(claims: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {key: claims[key] for key in ("user", "session") if isinstance(claims.get(key), dict)}


def _is_another_kind(name: str, value: object, is_shape_token: bool) -> bool:
    if name == "events":  # of a logout token, or another security event (RFC 8417)
        return isinstance(value, dict) and any(":" in key for key in value)
    if name in _FLAGS:
        is_carried = name in ("refresh_token", "refreshToken") and value not in (True, "true")
        return not is_carried and _is_set(value)  # a login may carry its refresh token along
    if name in _KINDS and not is_shape_token:
        return not (isinstance(value, str) and _IS_A_LOGIN(value))
    if not isinstance(value, str):
        return False
    is_oauth_scope = name in _SCOPES and (" " in value or _IS_A_PERMISSION(value))
    return not is_oauth_scope and bool(_IS_NO_LOGIN(value))


def _is_set(flag: object) -> bool:
    if isinstance(flag, dict) and flag.get("Valid") is False:  # as Go writes SQL's null
        return False
    return bool(flag) and not (isinstance(flag, str) and flag.lower() in _NOT_SET)


def ended(answer: dict[str, Any], tested: Tested) -> str | None:
    """The member by which a lookup's answer says that its credential is no longer good."""
    for name, word in _ends(answer, answer):
        if not (name in tested.claims and word in tested.words):
            return name
    for key, holder in _inner(answer).items():
        for name, word in _ends(holder, answer):
            if not (key in tested.claims and word in tested.words):
                return f"{key}.{name}"
    return None


def _ends(holder: dict[str, Any], answer: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each such member, and the word that `require` must have to take it over."""
    for name in _TRUE_WHILE_GOOD.intersection(holder):
        if holder[name] in _FALSE and not _is_excused(name, answer):
            yield name, name
    for name in _SET_WHEN_ENDED.intersection(holder):
        is_whom_they_blocked = name == "blocked" and isinstance(holder[name], list)
        if _is_set(holder[name]) and not is_whom_they_blocked:
            yield name, name
    if isinstance(status := holder.get("status"), str) and status.lower() in _ENDED_STATUSES:
        yield "status", status


def signs_of_a_stranger(caller: Caller) -> Iterator[tuple[str, str]]:
    """Each name that shows it to be no finished login to your own app, and what it is instead."""
    claims = caller.claims
    iss, user, firebase = claims.get("iss"), claims.get("user"), claims.get("firebase")
    # A session's answer has the user one level down.
    for holder in (claims, user) if isinstance(user, dict) else (claims,):
        for name in ("is_anonymous", "isAnonymous"):
            if holder.get(name) is True:
                yield name, "an anonymous user's"
    if isinstance(firebase, dict) and firebase.get("sign_in_provider") == "anonymous":
        yield "sign_in_provider", "an anonymous user's"
    if not isinstance(iss, str):
        return
    if iss.endswith("/auth/v1") and "client_id" in claims:
        yield "client_id", "one that Supabase gave to an OAuth app"
    if "clerk" in iss and _IS_CLERK(iss):
        if caller.header.get("typ", "JWT") != "JWT":
            yield "typ", "one that Clerk gave to an OAuth app"
        if "sid" not in claims:
            yield "sid", "from Clerk, but not of a session"
        if claims.get("sts") == "pending":
            yield "sts", "of a user who has not finished signing in to Clerk"
