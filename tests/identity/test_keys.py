"""Keys and secrets in the forms that teams are handed, or are left with."""

import base64
import json
import os
import textwrap
from pathlib import Path

import jwt
import pytest
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed448
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from authz import sign_shape_token
from authz.identity import keys
from authz.identity.keys import fixed_keys
from authz.loader import cautions
from authz.loader.document import ConfigError
from authz.loader.load import load
from harness.stack import Stack
from tests.support.certs import Authority
from tests.support.core import (
    SECRET,
    Core,
    KeyPair,
    config,
    core,
    items,
    reason,
    running,
    signed_as,
    token,
)

OPEN = items({"all_rows": True})
RSA, ED = KeyPair("RS256"), KeyPair("EdDSA")
RAW = b"\xfb\xff\xfe" + os.urandom(29)

with Stack() as _stack:
    _authority = Authority(_stack)
    CERT, CA = Path(_authority.cert).read_text(), _authority.pem
    CERT_KEY = serialization.load_pem_private_key(Path(_authority.key).read_bytes(), None)


def b64(data):
    return base64.b64encode(data if isinstance(data, bytes) else data.encode()).decode()


def public(encoding, form):
    return RSA.key.public_key().public_bytes(encoding, form)


def private(pair, encoding, form, encryption=None):
    return pair.key.private_bytes(encoding, form, encryption or serialization.NoEncryption())


def accepts(bearer, **issuer):
    return reason(core(issuers=[{"name": "a", **issuer}], shapes=OPEN).now(bearer)) == "allowed"


MANGLINGS = {
    "as it is": lambda pem: pem,
    "escaped": lambda pem: pem.replace("\n", "\\n"),
    "escaped twice": lambda pem: pem.replace("\n", "\\\\r\\\\n"),
    "quoted and escaped": lambda pem: json.dumps(pem) + "\r",
    "spaces": lambda pem: pem.replace("\n", " "),
    "one line": lambda pem: pem.replace("\n", ""),
    "indented": lambda pem: "\ufeff" + textwrap.indent(pem, "    "),
    "base64": lambda pem: textwrap.fill(b64(pem), 76),
    "no armour": lambda pem: "".join(pem.splitlines()[1:-1]),
}


@pytest.mark.parametrize("mangling", MANGLINGS)
def test_pem_however_an_environment_file_left_it(mangling):
    mangled = MANGLINGS[mangling]
    assert accepts(RSA.token(), public_key=mangled(RSA.public_pem))
    assert accepts(token(CERT_KEY, "ES256"), public_key=mangled(CERT))
    assert jwt.decode(
        sign_shape_token(mangled(RSA.private_pem), table="t"), RSA.public_pem, ["RS256"]
    )
    assert config(electric={"ca": mangled(CA)}).electric.ca


@pytest.mark.parametrize(
    "text",
    [
        public(Encoding.PEM, PublicFormat.PKCS1).decode(),
        public(Encoding.OpenSSH, PublicFormat.OpenSSH).decode() + " ann@host",
        json.dumps(RSA.jwk()),
        json.dumps(json.dumps(RSA.jwk(alg="RS256"))),
        b64(json.dumps({"keys": [ED.jwk(), RSA.jwk()]})),
        ED.public_pem + RSA.public_pem,
    ],
    ids=["PKCS 1", "OpenSSH", "JWK", "quoted JWK", "key set", "two keys"],
)
def test_other_forms_of_a_public_key(text):
    assert accepts(RSA.token(), public_key=text)
    assert not accepts(KeyPair("RS256").token(), public_key=text)


def test_only_the_first_certificate_of_a_chain_signs():
    assert not accepts(token(CERT_KEY, "ES256"), public_key=CA + CERT)


@pytest.mark.parametrize(
    ("pair", "text"),
    [
        (RSA, private(RSA, Encoding.PEM, PrivateFormat.TraditionalOpenSSL).decode()),
        (ED, private(ED, Encoding.PEM, PrivateFormat.OpenSSH).decode()),
        (ED, json.dumps(ED.jwk(private=True, alg="Ed25519"))),
        (RSA, CERT + RSA.private_pem),
    ],
    ids=["PKCS 1", "OpenSSH", "JWK", "beside a certificate"],
)
def test_other_forms_of_a_private_key(pair, text):
    assert jwt.decode(sign_shape_token(text, table="t"), pair.public_pem, [pair.algorithm])
    assert core(gatekeeper={"url": "https://a", "private_key": text}).gatekeeper.jwks


@pytest.mark.parametrize(
    "issuer",
    [
        {"secret_base64": b64(RAW)},
        {"secret_base64": base64.urlsafe_b64encode(RAW).decode().rstrip("=")},
        {"secret_base64": f'"{textwrap.fill(b64(RAW), 20)}"\r'},
        {"secret": json.dumps({"kty": "oct", "k": base64.urlsafe_b64encode(RAW).decode()})},
    ],
    ids=["base64", "URL-safe", "wrapped", "JWK"],
)
def test_a_key_of_raw_bytes(issuer):
    assert accepts(token(RAW), **issuer)


@pytest.mark.parametrize(
    "left", [f'"{SECRET}"', f"'{SECRET}'", f"{SECRET}\r", f" {SECRET} ", f"{SECRET}\\n"], ids=ascii
)
def test_a_secret_with_stray_characters_takes_either_signer_and_warns(tmp_path, left):
    path = tmp_path / "authz.yaml"
    path.write_text(yaml.safe_dump({"issuers": [{"name": "a", "secret": "${S}"}], "shapes": OPEN}))
    loaded = load(path, {"S": left})
    assert [reason(Core(loaded.config).now(token(key))) for key in (SECRET, left)] == [
        "allowed"
    ] * 2
    assert "quotes, spaces or a line end" in str(loaded.warnings)


@pytest.mark.parametrize(
    ("issuer", "cause"),
    [
        ({"public_key": RSA.public_pem.splitlines()[0]}, "cut off"),
        (
            {"public_key": RSA.public_pem.replace(RSA.public_pem.splitlines()[2], "")},
            "part is missing",
        ),
        ({"public_key": "/etc/keys/public.pem"}, "not base64"),
        ({"public_key": RSA.private_pem}, "this is a private key"),
        ({"public_key": json.dumps(RSA.jwk(private=True))}, "no public signing key"),
        (
            {
                "public_key": private(
                    RSA,
                    Encoding.PEM,
                    PrivateFormat.PKCS8,
                    serialization.BestAvailableEncryption(b"x"),
                ).decode()
            },
            "passphrase",
        ),
        *(({"secret": form(RSA.public_pem)}, "not an HMAC secret") for form in MANGLINGS.values()),
        ({"secret": json.dumps(RSA.jwk())}, "not an HMAC secret"),
        ({"secret": public(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()}, "not an HMAC secret"),
        ({"secret": json.dumps([RSA.jwk()])}, "not an HMAC secret"),
        ({"secret": yaml.safe_dump(RSA.jwk())}, "not an HMAC secret"),
        (
            {"secret": public(Encoding.OpenSSH, PublicFormat.OpenSSH).split()[1].decode()},
            "not an HMAC",
        ),
        ({"secret": b64(public(Encoding.OpenSSH, PublicFormat.OpenSSH))}, "not an HMAC secret"),
        ({"secret": public(Encoding.DER, PublicFormat.SubjectPublicKeyInfo).hex()}, "not an HMAC"),
        ({"secret_base64": b64(json.dumps({"keys": [RSA.jwk()]}))}, "not an HMAC secret"),
        ({"secret_base64": b64(public(Encoding.OpenSSH, PublicFormat.OpenSSH))}, "not an HMAC"),
        (
            {"secret_base64": b64(b64(public(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)))},
            "not an HMAC secret",
        ),
        ({"secret": json.dumps({"kty": "oct", "k": b64(SECRET), "alg": ["x"]})}, "works only with"),
        ({"secret_base64": b64(RSA.public_pem)}, "not an HMAC secret"),
        ({"secret_base64": b64(b"x" * 31)}, "32 bytes or more"),
        ({"secret_base64": "not base64!" * 5}, "not base64"),
        (
            {"issuer": "https://a", "audience": "a", "ca": RSA.public_pem},
            "not the PEM text of certificates",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_has_no_one_meaning_fails_at_load_and_is_not_quoted(issuer, cause):
    with pytest.raises(ConfigError, match=cause) as caught:
        config(issuers=[{"name": "a", **issuer}])
    assert "MII" not in str(caught.value)


ED448 = ed448.Ed448PrivateKey.generate()
ED448_JWK = jwt.algorithms.OKPAlgorithm.to_jwk(ED448.public_key(), as_dict=True)


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("published", "bearer", "expected"),
    [
        *(
            ({"keys": [ED.jwk(alg=label)]}, signed_as(name, ED.key), "allowed")
            for label in ("Ed25519", "EdDSA")
            for name in ("Ed25519", "EdDSA")
        ),
        ({"keys": [ED.jwk()]}, signed_as("Ed448", ED.key), "invalid_token"),
        ({"keys": [ED448_JWK | {"alg": "Ed448"}]}, signed_as("Ed448", ED448), "allowed"),
        (RSA.jwk(), RSA.token(aud="api"), "allowed"),
        ({"k1": CERT}, token(CERT_KEY, "ES256", "k1", aud="api"), "allowed"),
        (
            {"keys": [{"kty": "EC", "x5c": [MANGLINGS["no armour"](CERT)]}]},
            token(CERT_KEY, "ES256", aud="api"),
            "allowed",
        ),
    ],
    ids=range(9),
)
async def test_forms_of_published_keys(remote, published, bearer, expected):
    remote.routes["/"] = published
    async with running(
        issuers=[{"name": "a", "jwks_url": f"{remote.url}/", "audience": "api"}], shapes=OPEN
    ) as service:
        assert reason(await service.get(bearer)) == expected


@pytest.mark.parametrize(
    ("audience", "passing"),
    [({"audience": "api"}, [..., None, "api", "", []]), ({}, [..., None, "", []])],
)
def test_an_optional_audience_must_still_match(audience, passing):
    issuer = {"secret": SECRET, "audience_optional": True, **audience}
    assert [
        aud for aud in (..., None, "api", "other", "", []) if accepts(token(aud=aud), **issuer)
    ] == passing


@pytest.mark.parametrize(
    "issuer",
    [
        {"secret": "x" * 31 + "\n"},
        {"secret": f'"{"x" * 30}"'},
        {"secret": b64(private(RSA, Encoding.DER, PrivateFormat.PKCS8))},
        {"public_key": RSA.public_pem + RSA.private_pem},
    ],
)
def test_odd_keys_that_do_no_harm_load(issuer):
    assert len(fixed_keys(config(issuers=[{"name": "a", **issuer}]).issuers[0])) == 1


def test_spaces_around_an_audience_are_a_warning():
    found = cautions.warnings(config(issuers=[{"name": "a", "secret": SECRET, "audience": "api "}]))
    assert ("issuers", 0, "audience") in dict(found)


@pytest.mark.parametrize(
    ("login", "shape"),
    [
        ({"secret": SECRET + "\n"}, {}),
        ({"secret_base64": b64(SECRET)}, {}),
        ({"secret": SECRET, "issuer": "x"}, {}),
        ({"secret": SECRET}, {"issuer": "x"}),
        ({"secret": SECRET, "audience": "app", "audience_claim": "azp"}, {"audience": "shapes"}),
    ],
)
def test_a_shape_token_cannot_pass_as_a_login_that_shares_its_key(login, shape):
    signer = {"name": "b", "secret": SECRET, "shape_tokens": True, "leeway": "1s", **shape}
    service = core(
        issuers=[{"name": "a", "cookie": "sid", "leeway": "60s", **login}, signer], shapes=OPEN
    )
    claims = {"iss": "x", "aud": shape.get("audience", ...), "azp": login.get("audience", ...)}
    scoped = token(shape={"table": "other"}, **claims)
    assert reason(service.now(cookie=f"sid={token(**claims)}")) == "allowed"
    assert reason(service.now(cookie=f"sid={scoped}")) == "invalid_token"
    just_expired = token(shape={"table": "other"}, ttl=-5, **claims)
    assert reason(service.now(cookie=f"sid={just_expired}")) == "invalid_token"
    assert reason(service.now(scoped)) in ("invalid_token", "shape_token_scope")


def test_nor_while_the_keys_of_its_own_issuer_are_out_of_reach(remote):
    login = {"name": "a", "issuer": "x", "public_key": RSA.public_pem}
    signer = {"name": "b", "jwks_url": remote.url, "audience": "api", "shape_tokens": True}
    service = core(issuers=[login | {"audience": "api"}, signer], shapes=OPEN)
    tokens = [RSA.token(iss="x", aud="api", shape=shape) for shape in (..., {"table": "other"})]
    assert [reason(service.now(one)) for one in tokens] == ["allowed", "invalid_token"]


def test_a_public_jwk_is_no_private_key():
    with pytest.raises(ValueError, match="not the JWK of a private key"):
        keys.private_key(json.dumps(KeyPair().jwk()))
