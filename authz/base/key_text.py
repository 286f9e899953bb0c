"""Keys, certificates and secrets as providers hand them out and environment files leave them.

Errors name the cause and quote nothing.
"""

import base64
import contextlib
import json
import re
from collections.abc import Callable
from typing import Any, AnyStr

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

_BLOCK = re.compile(r"-----BEGIN\s+([A-Z0-9\s]+?)-----(.*?)-----END\s+[A-Z0-9\s]+?-----", re.DOTALL)
_ESCAPED_BREAK = re.compile(r"\\+[rn]")
_ENDS = re.compile(r"\A[\s\ufeff]+|(?:\s|\\+[rn])+\Z")
_MARKS_OF_A_KEY = re.compile(
    r"""---- ?BEGIN|\bkty[\\"']*\s*:|ssh-(rsa|ed25519)|ecdsa-sha2-nistp|\bk[1-4][.]public[.]"""
)
_UNREADABLE = (ValueError, TypeError, UnsupportedAlgorithm)


def trimmed(text: str) -> str:
    """Without the spaces, line ends and quotes that an environment file can leave around it."""
    text = _ENDS.sub("", text)
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`"
    return _ENDS.sub("", text[1:-1]) if is_quoted else text


def from_base64(text: str) -> bytes:
    """Either alphabet, padded or not, on one line or several."""
    digits = "".join(_ESCAPED_BREAK.sub("", trimmed(text)).split()).rstrip("=")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), b"-_", validate=True)
    except ValueError:
        raise ValueError("this is not base64, or part of it is missing") from None


def _unwrapped(text: str) -> str:
    """PEM and JSON are often kept as base64, to have them on one line."""
    with contextlib.suppress(ValueError):
        inner = from_base64(text).decode()
        if "-----BEGIN" in inner or inner.lstrip().startswith("{"):
            return trimmed(inner)
    return trimmed(text)


def json_in(text: str) -> dict[str, Any] | None:
    text = _unwrapped(text)
    for candidate in (text, text.replace('\\"', '"')) if text.startswith("{") else ():
        with contextlib.suppress(ValueError, RecursionError):
            return dict(json.loads(candidate))
    return None


def _blocks(text: str) -> list[tuple[str, bytes]]:
    """Each PEM block's label and DER. Bare base64 is one block with no label."""
    text = _unwrapped(text)
    if "-----BEGIN" not in text:
        return [("", from_base64(text))]
    if "ENCRYPTED" in text:
        raise ValueError("this key has a passphrase; decrypt it with `openssl pkey`")
    found = [(" ".join(m[1].split()), from_base64(m[2])) for m in _BLOCK.finditer(text)]
    if len(found) != text.count("-----BEGIN"):
        raise ValueError("the PEM text is cut off; in an environment file, put it in quotes")
    return found


def _first(data: AnyStr, *readers: Callable[[AnyStr], Any]) -> Any:
    for read in readers:
        with contextlib.suppress(*_UNREADABLE):
            return read(data)
    return None


def _private(label: str, der: bytes) -> Any:
    if label == "OPENSSH PRIVATE KEY":
        pem = f"-----BEGIN {label}-----\n{base64.b64encode(der).decode()}\n-----END {label}-----\n"
        return _first(pem.encode(), lambda data: serialization.load_ssh_private_key(data, None))
    return _first(der, lambda data: serialization.load_der_private_key(data, None))


def public_keys(text: str) -> list[Any]:
    """From public keys, OpenSSH's too, or from a certificate. The rest of its chain is not used."""
    if key := _first(trimmed(text).encode(), serialization.load_ssh_public_key):
        return [key]
    found: list[Any] = []
    for label, der in _blocks(text):
        if certificate := _first(der, x509.load_der_x509_certificate):
            return [*found, certificate.public_key()]
        if _private(label, der):
            if found and all(found):
                return found
            raise ValueError("this is a private key; give the public one (`openssl pkey -pubout`)")
        found.append(_first(der, serialization.load_der_public_key))
    if not all(found):
        raise ValueError("this is not a public key, a certificate or a JWK, or part is missing")
    return found


def private_key(text: str) -> Any:
    # OpenSSL puts the curve's parameters, or a certificate, in the same file.
    found = [key for block in _blocks(text) if (key := _private(*block))]
    if len(found) != 1:
        raise ValueError("expected one private key, as PEM or a JWK, with no passphrase")
    return found[0]


def is_private_key(text: str) -> bool:
    return bool(_first(text, private_key))


def may_be_published(data: bytes, layers: int = 2) -> bool:
    """Whether it holds a public key, PEM or a JWK, also under hex or base64."""
    text, readers = data.decode("latin-1"), (bytes.fromhex, from_base64)
    is_der = _first(data, serialization.load_der_public_key, x509.load_der_x509_certificate)
    if is_der or _MARKS_OF_A_KEY.search(text):
        return True
    inner = (_first(text.strip("[] \n"), read) for read in readers) if layers else ()
    return any(may_be_published(one, layers - 1) for one in inner if one)


def authorities(text: str) -> str:
    """Certificates as clean PEM."""
    found = [_first(der, x509.load_der_x509_certificate) for _, der in _blocks(text)]
    if not all(found):
        raise ValueError(
            "this is not the PEM text of certificates; for a file, use ${NAME} and NAME_FILE"
        )
    return b"".join(one.public_bytes(serialization.Encoding.PEM) for one in found).decode()
