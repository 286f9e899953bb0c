"""Finding a credential in a Cookie header."""

import base64
import re
from urllib.parse import unquote

from authz import strict_json
from authz.reasons import Reason, Refusal


def find(header: str, name: str) -> dict[str, str]:
    """The cookie `name`, or else its chunks `name.0`, `name.1` and so on, in order."""
    if name not in header:
        return {}
    values: dict[str, set[str]] = {}
    for pair in re.split("[;,\n]", header):  # Envoy joins repeated headers with commas
        key, _, value = pair.strip().partition("=")
        if value and key.startswith(name):
            values.setdefault(key, set()).add(value)
    keys = [name] if name in values else []
    while name not in values and f"{name}.{len(keys)}" in values:
        keys.append(f"{name}.{len(keys)}")
    if any(len(values[key]) > 1 for key in keys):
        message = f"The cookie {name} was sent with two values; clear it and sign in again."
        raise Refusal(Reason.INVALID_TOKEN, message)
    return {key: values[key].pop() for key in keys}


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
