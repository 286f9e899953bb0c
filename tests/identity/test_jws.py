"""Tokens do not go through `jwt.decode`, so they are held against it."""

import base64
import hmac
import json
import random
import time
from collections import Counter

import jwt

from tests.support.core import SECRET, core, items, reason

SERVICE = core(
    issuers=[{"name": "a", "secret": SECRET, "issuer": "us", "audience": "api"}],
    shapes=items({"when": "has(claims.iss)", "all_rows": True}),
)
# The forms that the manual names: a numeric sub or jti, any iat, and an audience among non-text.
OPTIONS = {
    "require": ["exp"],
    "verify_sub": False,
    "verify_jti": False,
    "verify_iat": False,
    "verify_aud": False,
}
NOW = int(time.time())
ODD = [
    None,
    True,
    False,
    0,
    1.5,
    "",
    "x",
    [],
    {},
    ["x"],
    float("nan"),
    float("inf"),
    10**400,
    "\ud800",
]
HEADERS = {
    "alg": ["HS256", "HS384", "none", "hs256", "RS256"],
    "kid": ["k"],
    "crit": [["b64"], ["exp"], ["b64", "b64"]],
    "b64": [True, False],
}
CLAIMS = {
    "exp": [NOW + 9000, NOW - 60, NOW + 9000.5, str(NOW + 9000)],
    "iss": ["us", "u", ["us"]],
    "aud": ["api", ["api"], "ap"],
    "nbf": [NOW - 60, NOW + 9000, str(NOW - 60), str(NOW + 9000)],
}


def part(rng, choices, required):
    pairs = []
    for name, values in choices.items():
        if rng.random() < (0.97 if name in required else 0.15):
            pairs.append((name, values[0] if rng.random() < 0.85 else rng.choice(values + ODD)))
        if rng.random() < 0.03:  # repeated
            pairs.append((name, rng.choice(values + ODD)))
    text = "{" + ",".join(f"{json.dumps(name)}:{json.dumps(value)}" for name, value in pairs) + "}"
    if rng.random() < 0.05:
        text = rng.choice(
            [
                f"[{text}]",
                f" {text}\n",
                text + "x",
                text[:-1] + ",}",
                "\ufeff" + text,
                text.replace("e", "\\u0065"),
            ]
        )
    return encoded(rng, text.encode(rng.choice(["utf-8"] * 40 + ["utf-16"])))


def encoded(rng, data):
    text = base64.urlsafe_b64encode(data).decode().rstrip("=")
    if rng.random() < 0.12:
        at = rng.randrange(len(text))
        text = rng.choice(
            [
                *(text + "=" * count for count in (1, 2, 3, 4)),
                text[:at] + rng.choice("!=\t+/.é\0") + text[at:],
                text.replace("-", "+").replace("_", "/"),
                text[:-1] + chr(ord(text[-1]) + 1),  # often only unused bits differ
                text + "A",
            ]
        )
    return text


def pyjwt_accepts(token):
    try:
        claims = jwt.decode(token, SECRET, ["HS256"], OPTIONS, issuer="us", leeway=10)
    except jwt.PyJWTError:
        return False
    return claims.get("aud") in ("api", ["api"])


def test_no_token_is_accepted_that_pyjwt_would_refuse():
    rng, seen = random.Random(1), Counter()
    for _ in range(15_000):
        signed = f"{part(rng, HEADERS, ['alg'])}.{part(rng, CLAIMS, ['exp', 'iss', 'aud'])}"
        key = SECRET if rng.random() < 0.97 else "another key"
        token = f"{signed}.{encoded(rng, hmac.digest(key.encode(), signed.encode(), 'sha256'))}"
        cold, warm = (reason(SERVICE.now(token)) for _ in range(2))
        assert cold == warm != "internal_error", token
        assert cold != "allowed" or pyjwt_accepts(token), token
        seen[cold == "allowed", pyjwt_accepts(token)] += 1
    assert min(seen[True, True], seen[False, False]) > 3000
    assert seen[False, True] < seen[True, True] / 8, "PyJWT also takes UTF-16, and exp as text"
