"""Keys, each bound to the algorithms that it may be used with."""

import contextlib
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from jwt.algorithms import get_default_algorithms

from authz.base import key_text
from authz.settings.issuers import Base64SecretIssuer, Issuer, PublicKeyIssuer, SecretIssuer
from authz.settings.model import Gatekeeper
from authz.settings.section import reveal

_HMAC_MIN_BYTES = {"HS256": 32, "HS384": 48, "HS512": 64}
HMAC_ALGORITHMS = tuple(_HMAC_MIN_BYTES)
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_CURVES = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
_EDWARDS = ["Ed25519", "Ed448"]
PUBLIC_ALGORITHMS = (*_RSA, *_CURVES.values(), "EdDSA", *_EDWARDS)
_ALGORITHMS = get_default_algorithms()
_ALGORITHMS |= dict.fromkeys(_EDWARDS, _ALGORITHMS["EdDSA"])


@dataclass(frozen=True)
class Key:
    material: Any = field(repr=False)
    algorithms: tuple[str, ...]
    kid: str | None = None
    issuer: str | None = None  # Entra says whose tokens each of its keys may sign

    @cached_property
    def fingerprint(self) -> bytes:
        material = self.material
        if not isinstance(material, bytes):
            material = material.public_bytes(
                serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
            )
        return hashlib.sha256(material).digest()

    def verifies(self, algorithm: str, signed: bytes, signature: bytes) -> bool:
        return algorithm in self.algorithms and _ALGORITHMS[algorithm].verify(
            signed, self.material, signature
        )


def fixed_keys(issuer: Issuer) -> list[Key]:
    if isinstance(issuer, SecretIssuer):
        return secret_keys(issuer.secret.get_secret_value(), issuer.algorithms)
    if isinstance(issuer, Base64SecretIssuer):
        encoded = issuer.secret_base64.get_secret_value()
        return [_hmac_key(key_text.from_base64(encoded), issuer.algorithms)]
    if isinstance(issuer, PublicKeyIssuer):
        return public_keys(issuer.public_key, issuer.algorithms)
    return []


def gatekeeper_key(settings: Gatekeeper) -> Key:
    secret, pem = reveal(settings.secret), reveal(settings.private_key)
    return secret_key(secret) if secret else private_key(pem or "")


def secret_keys(secret: str, algorithms: Sequence[str] | None) -> list[Key]:
    """Quotes or a line end around it may or may not be the signer's too, so both readings count."""
    found = [secret_key(secret, algorithms)]
    with contextlib.suppress(ValueError):  # too short without them
        found.insert(0, secret_key(key_text.trimmed(secret), algorithms))
    return list(dict.fromkeys(found))


def secret_key(secret: str, algorithms: Sequence[str] | None = None) -> Key:
    jwk = key_text.json_in(secret) or {}
    if jwk.get("kty") == "oct":
        named = [str(jwk["alg"])] if "alg" in jwk else None
        return _hmac_key(key_text.from_base64(str(jwk.get("k"))), algorithms or named)
    return _hmac_key(secret.encode(), algorithms)


def _hmac_key(secret: bytes, algorithms: Sequence[str] | None) -> Key:
    # With a public key as the secret, anyone could sign.
    if key_text.may_be_published(secret):
        raise ValueError(
            "this is a JWK or PEM key, not an HMAC secret; use public_key or private_key"
        )
    for algorithm in algorithms or ["HS256"]:
        needed = _HMAC_MIN_BYTES.get(algorithm)
        if needed is None:
            raise ValueError(f"a secret works only with {', '.join(_HMAC_MIN_BYTES)}")
        if len(secret) < needed:
            raise ValueError(
                f"an {algorithm} secret needs {needed} bytes or more; "
                f"make one with `openssl rand -hex {needed}`"
            )
    return Key(secret, tuple(algorithms or ["HS256"]))


def with_aliases(algorithms: Sequence[str]) -> tuple[str, ...]:
    """RFC 9864 names EdDSA by its curve. Either name is the same operation."""
    general = ["EdDSA"] if set(_EDWARDS) & set(algorithms) else []
    aliases = _EDWARDS if "EdDSA" in algorithms else general
    return (*algorithms, *aliases)


def _bind(public: object, allowed: Sequence[str] | None) -> tuple[str, ...]:
    possible: tuple[str, ...]
    if isinstance(public, rsa.RSAPublicKey) and public.key_size >= 2048:
        possible = _RSA
    elif isinstance(public, ec.EllipticCurvePublicKey) and public.curve.name in _CURVES:
        possible = (_CURVES[public.curve.name],)
    elif isinstance(public, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey):
        possible = ("EdDSA", "Ed448" if isinstance(public, ed448.Ed448PublicKey) else "Ed25519")
    else:
        raise ValueError("use an RSA (2048 bits or more), P-256, P-384, P-521 or EdDSA public key")
    bound = tuple(name for name in possible if allowed is None or name in allowed)
    if not bound:
        raise ValueError(f"this key works only with {', '.join(possible)}")
    return possible if "EdDSA" in possible else bound


def public_keys(text: str, algorithms: Sequence[str] | None = None) -> list[Key]:
    document = key_text.json_in(text)
    if document is None:
        return [Key(key, _bind(key, algorithms)) for key in key_text.public_keys(text)]
    if found := read_key_set(document, algorithms):
        return found
    raise ValueError("this JSON holds no public signing key that fits the algorithms")


def private_key(text: str) -> Key:
    jwk = key_text.json_in(text)
    try:
        material = _jwk_material(jwk) if jwk else key_text.private_key(text)
        public = material.public_key()
    except (jwt.PyJWTError, AttributeError):
        raise ValueError("this JSON is not the JWK of a private key") from None
    named = [jwk["alg"]] if jwk and "alg" in jwk else None
    return Key(material, _bind(public, named)[:1], Key(public, ()).fingerprint.hex()[:16])


def verifier_of(signer: Key) -> Key:
    if isinstance(signer.material, bytes):
        return signer
    return Key(signer.material.public_key(), signer.algorithms, signer.kid)


def read_key_set(document: Any, algorithms: Sequence[str] | None) -> list[Key] | None:
    """The usable keys of a JWKS, one JWK, or Google's map of IDs to PEM. None for anything else."""
    if not isinstance(document, dict):
        return None
    if "kty" in document:
        entries = [document]
    elif document and all("-----BEGIN" in str(pem)[:20] for pem in document.values()):
        entries = [{"kid": kid, "x5c": [pem]} for kid, pem in document.items()]
    elif not isinstance(entries := document.get("keys"), list):  # type: ignore[assignment]
        return None
    return [key for jwk in entries if (key := _read_jwk(jwk, algorithms))]


def _jwk_material(jwk: dict[str, Any]) -> Any:
    if "x5c" in jwk and not jwk.keys() & {"n", "x"}:
        return key_text.public_keys(jwk["x5c"][0])[0]
    kind = "EdDSA" if jwk.get("kty") == "OKP" else None  # PyJWT would not guess it for Ed448
    return jwt.PyJWK({name: jwk[name] for name in jwk if name != "alg"}, kind).key


def _read_jwk(jwk: Any, algorithms: Sequence[str] | None) -> Key | None:
    """A key set's entry as a public signing key, or None if it is not usable as one."""
    try:
        if jwk.get("use", "sig") != "sig" or "verify" not in jwk.get("key_ops", ["verify"]):
            return None
        material = _jwk_material(jwk)
        bound = _bind(material, algorithms)
        if "alg" in jwk:
            bound = _bind(material, [name for name in bound if name == jwk["alg"]])
        return Key(material, bound, jwk.get("kid"), jwk.get("issuer"))
    except (jwt.PyJWTError, ValueError, TypeError, AttributeError, LookupError):
        return None


def write_jwk(key: Key) -> dict[str, Any]:
    algorithm = key.algorithms[0]
    jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(key.material, as_dict=True)
    jwk.pop("key_ops", None)
    return {**jwk, "kid": key.kid, "alg": algorithm, "use": "sig"}
