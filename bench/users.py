"""What users have: a policy, a provider's login tokens, and several shapes each."""

import functools
import time
import uuid
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from authz.identity import keys
from authz.shape_tokens.signing import sign

ISSUER, AUDIENCE = "https://bench.example.com/auth/v1", "authenticated"
HANDLE = "69896998-1797727867679638"
SHAPES = ("items", "projects", "notes")
# As Electric's client writes a live request; the blanks are the shape and the offset.
TARGET = f"/shapes/{{}}?cursor=69295880&handle={HANDLE}&live=true&log=full&offset={{}}_0"
USERS_PER_ORG = 20

KEYS = {
    "RS256": keys.Key(rsa.generate_private_key(65537, 2048), ("RS256",), "rs-2026-12"),
    "ES256": keys.Key(ec.generate_private_key(ec.SECP256R1()), ("ES256",), "es-2026-12"),
}
_BY_ORG = [
    {"when": 'has(claims.roles) && "admin" in claims.roles', "all_rows": True},
    {"where": "org_id = $1", "params": ["claims.org_id"]},
]
POLICY: dict[str, dict[str, Any]] = {
    "items": {"table": "items", "columns": ["id", "org_id", "title"], "rules": _BY_ORG},
    "projects": {"table": "projects", "rules": _BY_ORG},
    "notes": {"table": "notes", "rules": [{"where": "user_id = $1", "params": ["claims.sub"]}]},
}


def public_pem(algorithm: str) -> str:
    form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    return str(KEYS[algorithm].material.public_key().public_bytes(*form).decode())


def issuer() -> dict[str, str]:
    pems = "".join(map(public_pem, KEYS))
    return {"name": "login", "issuer": ISSUER, "audience": AUDIENCE, "public_key": pems}


def value_for(shape: str, user: int) -> str:
    """What the user's grant of this shape filters on."""
    return str(uuid.UUID(int=user)) if shape == "notes" else f"org_{user // USERS_PER_ORG:08}"


def login_token(algorithm: str, user: int, **claims: str) -> str:
    return sign(KEYS[algorithm], claims_of(algorithm, user) | claims)


def claims_of(algorithm: str, user: int) -> dict[str, Any]:
    """Like Supabase's, for a token of about 900 bytes. No two are alike."""
    now = int(time.time())
    claims: dict[str, Any] = {
        "iss": ISSUER,
        "aud": AUDIENCE,
        "sub": value_for("notes", user),
        "iat": now,
        "exp": now + 7200,
        "session_id": str(uuid.uuid4()),
        "email": f"user{user}@example.com",
        "org_id": value_for("items", user),
        "roles": ["member"],
        "amr": [{"method": "password", "timestamp": now}],
        "aal": "aal1",
        "is_anonymous": False,
        "phone": "",
    }
    if algorithm == "ES256":  # its signature is shorter
        claims["app_metadata"] = {"provider": "email", "providers": ["email", "github"]}
        claims["user_metadata"] = {
            "name": f"User {user}",
            "avatar_url": f"{ISSUER}/avatars/{user}/large.png",
        }
    return claims


def sending(token: str) -> dict[bytes, bytes]:
    return {b"authorization": f"Bearer {token}".encode()}


@functools.cache
def tokens(algorithm: str, users: int, each: int = 1) -> list[str]:
    return [login_token(algorithm, user) for _ in range(each) for user in range(users)]
