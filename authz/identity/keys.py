"""Keys, each bound to the algorithms that it may be used with."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from jwt.algorithms import get_default_algorithms

from authz.settings import model

_HMAC_MIN_BYTES = {"HS256": 32, "HS384": 48, "HS512": 64}
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_CURVES = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
PUBLIC_ALGORITHMS = (*_RSA, *_CURVES.values(), "EdDSA")


_ALGORITHMS = get_default_algorithms()


@dataclass(frozen=True)
class Key:
    material: Any = field(repr=False)
    algorithms: tuple[str, ...]
    kid: str | None = None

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


def fixed_key(issuer: model.Issuer) -> Key | None:
    if secret := model.reveal(issuer.secret):
        return secret_key(secret, issuer.algorithms)
    return public_key(issuer.public_key, issuer.algorithms) if issuer.public_key else None


def gatekeeper_key(settings: model.Gatekeeper) -> Key:
    secret, pem = model.reveal(settings.secret), model.reveal(settings.private_key)
    return secret_key(secret) if secret else private_key(pem or "")


def secret_key(secret: str, algorithms: Sequence[str] | None = None) -> Key:
    if "-----BEGIN" in secret:
        raise ValueError("this is a PEM key, not an HMAC secret; use public_key or private_key")
    for algorithm in algorithms or ["HS256"]:
        needed = _HMAC_MIN_BYTES.get(algorithm)
        if needed is None:
            raise ValueError(f"a secret works only with {', '.join(_HMAC_MIN_BYTES)}")
        if len(secret.encode()) < needed:
            raise ValueError(
                f"an {algorithm} secret needs {needed} bytes or more; "
                f"make one with `openssl rand -hex {needed}`"
            )
    return Key(secret.encode(), tuple(algorithms or ["HS256"]))


def _bind(public: object, allowed: Sequence[str] | None) -> tuple[str, ...]:
    possible: tuple[str, ...]
    if isinstance(public, rsa.RSAPublicKey) and public.key_size >= 2048:
        possible = _RSA
    elif isinstance(public, ec.EllipticCurvePublicKey) and public.curve.name in _CURVES:
        possible = (_CURVES[public.curve.name],)
    elif isinstance(public, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey):
        possible = ("EdDSA",)
    else:
        raise ValueError("use an RSA (2048 bits or more), P-256, P-384, P-521 or EdDSA public key")
    bound = tuple(name for name in possible if allowed is None or name in allowed)
    if not bound:
        raise ValueError(f"this key works only with {', '.join(possible)}")
    return bound


def public_key(pem: str, algorithms: Sequence[str] | None = None) -> Key:
    try:
        material = serialization.load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        raise ValueError("expected PEM text that starts with -----BEGIN PUBLIC KEY-----") from None
    return Key(material, _bind(material, algorithms))


def private_key(pem: str) -> Key:
    try:
        material = serialization.load_pem_private_key(pem.encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError("expected a PEM private key with no passphrase") from None
    kid = Key(material.public_key(), ()).fingerprint.hex()[:16]
    return Key(material, _bind(material.public_key(), None)[:1], kid)


def verifier_of(signer: Key) -> Key:
    if isinstance(signer.material, bytes):
        return signer
    return Key(signer.material.public_key(), signer.algorithms, signer.kid)


def read_jwk(jwk: Any, algorithms: Sequence[str] | None) -> Key | None:
    """A key set's entry as a public signing key, or None if it is not usable as one."""
    try:
        if jwk.get("use", "sig") != "sig" or "verify" not in jwk.get("key_ops", ["verify"]):
            return None
        material = jwt.PyJWK({name: jwk[name] for name in jwk if name != "alg"}).key
        bound = _bind(material, algorithms)
        if "alg" in jwk:
            bound = _bind(material, [name for name in bound if name == jwk["alg"]])
        return Key(material, bound, jwk.get("kid"))
    except (jwt.PyJWTError, ValueError, TypeError, AttributeError, KeyError):
        return None


def write_jwk(key: Key) -> dict[str, Any]:
    algorithm = key.algorithms[0]
    jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(key.material, as_dict=True)
    jwk.pop("key_ops", None)
    return {**jwk, "kid": key.kid, "alg": algorithm, "use": "sig"}
