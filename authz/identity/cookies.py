"""Finding a credential in a Cookie header."""

import base64
import re
from itertools import count, takewhile
from urllib.parse import unquote

from authz.base import strict_json
from authz.base.reasons import Reason, Refusal

_SEPARATORS = (".", "_", "__", "-")  # Supabase and Auth.js; oauth2-proxy; Auth0; AWS
_COUNTED = re.compile(r"chunks[-:]([0-9]{1,2})")  # ASP.NET Core, whose pieces are NAMEC1 onwards


def find(header: str, name: str) -> dict[str, str]:
    """The cookie `name`, or the pieces that it was split into, in order."""
    if name not in header:
        return {}
    values: dict[str, set[str]] = {}
    for pair in re.split("[;,\n]", header):  # Envoy joins repeated headers with commas
        key, _, value = pair.strip().partition("=")
        if value and key.startswith(name):
            values.setdefault(key, set()).add(value)
    keys = _pieces(name, values)
    if any(len(values[key]) > 1 for key in keys):
        message = f"The cookie {name} was sent with two values; clear it and sign in again."
        raise Refusal(Reason.INVALID_TOKEN, message)
    return {key: values[key].pop() for key in keys}


def _pieces(name: str, values: dict[str, set[str]]) -> list[str]:
    if name in values:
        counted = _COUNTED.fullmatch(min(values[name]))
        numbered = [f"{name}C{n + 1}" for n in range(int(counted[1]) if counted else 0)]
        return [name, *takewhile(values.__contains__, numbered)]
    for separator in _SEPARATORS:
        if keys := list(takewhile(values.__contains__, (f"{name}{separator}{n}" for n in count()))):
            return keys
    return []


def is_set_by(set_cookie: str, names: list[str]) -> bool:
    """Whether this Set-Cookie is for one of these cookies, or for a piece of one."""
    key, equals, _ = set_cookie.partition(";")[0].partition("=")
    whole = key.rstrip("0123456789")
    starts = {name + separator for name in names for separator in (*_SEPARATORS, "C")}
    return bool(equals) and (key in names or (whole != key and whole in starts))


def is_cleared_by(set_cookie: str) -> bool:
    return not set_cookie.partition(";")[0].partition("=")[2]


def joined(pieces: dict[str, str]) -> str:
    first, *rest = pieces.values()
    return "".join(rest if rest and _COUNTED.fullmatch(first) else [first, *rest])


def token_in(value: str) -> str:
    """The cookie's value, or the access token inside it if it is a Supabase session."""
    value = value.strip('"')
    try:
        if value.startswith("base64-"):
            session = strict_json.loads(base64.urlsafe_b64decode(value[len("base64-") :] + "=="))
        elif value.startswith(("%7B", "%7b")):
            session = strict_json.loads(unquote(value).encode())
        else:
            return value
    except ValueError:
        session = None
    token = session.get("access_token") if isinstance(session, dict) else None
    if not isinstance(token, str):
        raise Refusal(Reason.INVALID_TOKEN, "The session cookie holds no readable access_token.")
    return token
