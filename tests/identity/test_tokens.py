import base64
import hmac
import json
import time

import pytest

from authz.base.resources import Resources
from authz.identity import jws, keys
from authz.identity.issuers.signed import Signatures
from tests.support.core import API, LOGIN_SECRET, SECRET, Core, KeyPair, core, items, reason, token

OPEN = items({"all_rows": True})


def service(**issuer):
    return core(issuers=[{"name": "login", **issuer}], shapes=OPEN)


def encoded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def hand_signed(key, claims, header=b'{"alg":"HS256"}'):
    text = f"{encoded(header)}.{encoded(claims)}"
    return f"{text}.{encoded(hmac.digest(key.encode(), text.encode(), 'sha256'))}"


@pytest.mark.parametrize(
    "algorithm", ["RS256", "RS512", "PS256", "ES256", "ES384", "ES512", "EdDSA"]
)
def test_public_keys(algorithm):
    pair = KeyPair(algorithm)
    verifier = service(public_key=pair.public_pem)
    assert reason(verifier.now(pair.token())) == "allowed"
    assert reason(verifier.now(KeyPair(algorithm).token())) == "invalid_token"


def test_algorithms_are_bound_to_the_key():
    pair = KeyPair("RS256")
    confused = hand_signed(pair.public_pem, json.dumps({"exp": time.time() + 60}).encode())
    assert reason(service(public_key=pair.public_pem).now(confused)) == "invalid_token"
    only_ps = service(public_key=pair.public_pem, algorithms=["PS256"])
    assert reason(only_ps.now(pair.token())) == "invalid_token"
    assert reason(service(secret="x" * 64).now(token("x" * 64, "HS512"))) == "invalid_token"


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({}, "allowed"),
        ({"aud": ["other", "api"], "sub": 42, "jti": 7}, "allowed"),
        ({"ttl": -5}, "allowed"),
        ({"ttl": -11}, "token_expired"),
        ({"nbf": 2**33}, "invalid_token"),
        *[
            ({"exp": exp}, "invalid_token")
            for exp in (..., None, "9999999999", float("inf"), 10**400, [1])
        ],
        *[
            ({"aud": aud}, "invalid_token")
            for aud in (..., "ap", "api2", ["x"], {"api": 1}, [["api"]])
        ],
        *[({"iss": iss}, "invalid_token") for iss in (..., "https://id.example", "")],
    ],
    ids=lambda value: str(value)[:40],
)
def test_registered_claims(claims, expected):
    verifier = service(secret=SECRET, issuer="https://id.example/", audience="api")
    assert (
        reason(verifier.now(token(**{"iss": "https://id.example/", "aud": "api", **claims})))
        == expected
    )


@pytest.mark.parametrize(
    "bearer",
    [
        "a.b.c",
        "é.é.é",
        hand_signed(SECRET, b"[]"),
        hand_signed(SECRET, b"[" * 9000),
        hand_signed(SECRET, b"{}", b"[" * 9000),
        hand_signed(SECRET, b"{}", b'{"alg":["HS256"]}'),
        hand_signed(SECRET, b'{"exp":9999999999}', b'{"alg":"HS256","kid":{}}'),
        hand_signed(SECRET, b'{"exp":9999999999}', b'{"alg":"HS256","crit":["x"],"x":1}'),
    ],
    ids=range(8),
)
def test_malformed_tokens_are_401(bearer):
    assert reason(service(secret=SECRET).now(bearer)) == "invalid_token"


def test_an_encrypted_token_points_to_session_lookup():
    message = service(secret=SECRET).now("a.b.c.d.e").message
    assert "encrypted" in message
    assert "session lookup" in message


def test_one_issuers_key_cannot_speak_for_another():
    named = {"name": "login", "secret": LOGIN_SECRET, "issuer": "login"}
    verifier = core(issuers=[API, named], shapes=OPEN)
    assert verifier.now(token(LOGIN_SECRET, iss="login")).record.issuer == "login"
    assert reason(verifier.now(token(SECRET, iss="login"))) == "invalid_token"


def test_the_cache_never_outlives_exp():
    verifier, bearer = service(secret=SECRET, leeway="0s"), token(ttl=2)
    assert [reason(verifier.now(bearer)) for _ in range(3)] == ["allowed"] * 3
    time.sleep(2)
    assert reason(verifier.now(bearer)) == "token_expired"


def test_the_cache_is_bounded():
    verifier = core(shapes=OPEN, limits={"cached_tokens": 32})
    for number in range(200):
        assert reason(verifier.now(token(sub=number))) == "allowed"
    assert len(verifier.authenticator.signatures.verified) == 32


def test_a_signature_that_one_key_made_is_not_remembered_for_another():
    signatures, signed = Signatures(10, Resources()), jws.read(token())
    own, other = keys.secret_key(SECRET), keys.secret_key(SECRET[::-1])
    assert [signatures.is_by(key, signed) for key in (own, other, other)] == [True, False, False]


def test_a_missing_expiry_and_a_false_signature_are_named():
    assert "no exp claim" in core().now(token(exp=...), "/v1/shape").message
    assert "matches no key" in core().now(token(SECRET[::-1]), "/v1/shape").message


def test_a_token_that_comes_again_is_not_read_again(monkeypatch):
    verifier, bearer = service(secret=SECRET), token()
    first, second = (verifier.now(bearer).record.caller for _ in range(2))
    monkeypatch.delattr(jws, "read")
    assert verifier.now(bearer).record.caller is second is not first


@pytest.mark.parametrize(
    "change", [{"audience": "other"}, {"require": "false"}, {"secret": LOGIN_SECRET}]
)
def test_what_one_policy_has_accepted_counts_for_no_other(change):
    before, bearer = service(secret=SECRET), token()
    assert [reason(before.now(bearer)) for _ in range(3)] == ["allowed"] * 3
    after = Core(service(**{"secret": SECRET, **change}).config, before)
    assert [reason(after.now(bearer)) for _ in range(3)] == ["invalid_token"] * 3


def test_a_shape_claim_is_no_grant_unless_its_issuer_signs_shapes():
    bearer = token(shape={"table": "secrets"})
    assert reason(service(secret=SECRET).now(bearer, "/v1/shape?table=secrets")) == "no_shape"


def test_a_gatekeepers_token_is_no_login_for_an_issuer_with_the_same_key():
    bearer = token(iss="electric-authz", shape={"table": "items"})
    assert reason(service(secret=SECRET).now(bearer)) == "invalid_token"
