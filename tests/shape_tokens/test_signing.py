import jwt
import pytest

from authz import sign_shape_token
from tests.support.core import SECRET, KeyPair, core, query, sent


@pytest.mark.parametrize(
    "pair", [None, KeyPair("ES256"), KeyPair("EdDSA")], ids=["HS256", "ES256", "EdDSA"]
)
def test_a_signed_shape_is_granted(pair):
    issuers = (
        {"issuers": [{"name": "api", "public_key": pair.public_pem, "shape_tokens": True}]}
        if pair
        else {}
    )
    bearer = sign_shape_token(
        pair.private_pem if pair else SECRET,
        table="items",
        where="n = $1",
        params=(2**70,),
        columns=["id"],
    )
    stated = query(table="items", where="n = $1", p1=2**70, columns="id")
    assert sent(core(**issuers).now(bearer, f"/v1/shape?{stated}"))["params[1]"] == str(2**70)


@pytest.mark.parametrize("history", [60, "all"])
def test_a_history_goes_in_the_claim(history):
    claims = jwt.decode(sign_shape_token(SECRET, table="t", history=history), SECRET, ["HS256"])
    assert claims["shape"]["history"] == history


def test_extra_claims_cannot_replace_the_shape():
    bearer = sign_shape_token(
        SECRET, table="items", claims={"sub": "ann", "shape": {"table": "users"}}
    )
    claims = jwt.decode(bearer, SECRET, ["HS256"])
    assert (claims["sub"], claims["shape"]) == ("ann", {"table": "public.items"})


@pytest.mark.parametrize(
    ("key", "shape", "cause"),
    [
        ("short", {}, "32 bytes"),
        (SECRET, {"history": "1d"}, "must be all, or a number of seconds"),
        (SECRET, {"where": ""}, "empty where"),
        (SECRET, {"columns": []}, "not empty"),
        (SECRET, {"where": "a = $1", "params": "abc"}, "list"),
        (SECRET, {"where": "a = $1", "params": [None]}, "null"),
    ],
)
def test_mistakes_are_raised_when_signing(key, shape, cause):
    with pytest.raises(ValueError, match=cause):
        sign_shape_token(key, table="items", **shape)
