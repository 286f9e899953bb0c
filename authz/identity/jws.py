"""Reading a JWT's three parts, once. It is as strict as `jwt.decode`, which takes far longer."""

import binascii
import json
import string
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import from_json

from authz.base.cache import cached

_TO_STANDARD = bytes.maketrans(b"-_", b"+/")
_ALPHABET = (string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_").encode()
# By how many digits the last group has: those whose unused bits are zero.
_FINAL_DIGITS = {1: b"", 2: _ALPHABET[::16], 3: _ALPHABET[::4]}


@dataclass(slots=True)
class Unverified:
    """What a token states. Until its signature is checked, that only chooses among our keys."""

    text: bytes = field(repr=False)
    algorithm: str
    kid: str | None
    header: dict[str, Any] = field(repr=False)  # which tokens share, so it is never changed
    claims: dict[str, Any] = field(repr=False)
    is_plain: bool  # its header is well formed, and asks for no extension
    has_come_before: bool = False


def _decode(part: bytes) -> bytes:
    return binascii.a2b_base64(part.translate(_TO_STANDARD) + b"==")


def _object(part: bytes) -> dict[str, Any]:
    data = _decode(part)
    try:
        found = from_json(data, cache_strings="keys")
    except ValueError:  # it is the faster, and refuses a little more
        found = json.loads(data.decode())
    if not isinstance(found, dict):
        raise ValueError("not an object")
    return found


@cached  # a provider's tokens share a few
def _read_header(part: bytes) -> tuple[str, str | None, dict[str, Any], bool]:
    header = _object(part)
    algorithm, kid = header.get("alg"), header.get("kid")
    if not (isinstance(algorithm, str) and isinstance(kid, str | None)):
        raise ValueError("no algorithm, or a key ID that is not text")
    is_encoded = header.get("b64", True) is not False
    asks_nothing = "crit" not in header or (header["crit"] == ["b64"] and "b64" in header)
    has_extension = not (is_encoded and asks_nothing)
    has_null_kid = "kid" in header and kid is None
    return algorithm, kid, header, _is_canonical(part) and not (has_extension or has_null_kid)


def read(token: str) -> Unverified | None:
    """None if it is no JWT."""
    try:
        text = token.encode("ascii")
        header, claims, _ = text.split(b".")
        algorithm, kid, members, is_plain = _read_header(header)
        return Unverified(text, algorithm, kid, members, _object(claims), is_plain)
    except (ValueError, RecursionError):
        return None


def signature_of(token: Unverified) -> bytes | None:
    """None if the token is misspelled, so that it could be written in more than one way."""
    _, claims, signature = token.text.split(b".")
    return _decode(signature) if _is_canonical(claims) and _is_canonical(signature) else None


def _is_canonical(part: bytes) -> bool:
    """Whether this is the one base64url spelling of its bytes."""
    digits = part.rstrip(b"=")
    spare = len(digits) % 4
    is_padded_right = len(part) - len(digits) in (0, -spare % 4)
    ends_right = not spare or digits[-1] in _FINAL_DIGITS[spare]
    return is_padded_right and ends_right and not digits.translate(None, _ALPHABET)
