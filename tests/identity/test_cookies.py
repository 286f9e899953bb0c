import base64
import json
from urllib.parse import quote

import pytest

from tests.support.core import API, LOGIN_SECRET, core, items, reason, token

ANN, BOB = token(LOGIN_SECRET, sub="ann"), token(LOGIN_SECRET, sub="bob")
SESSION = json.dumps({"access_token": ANN, "user": {"name": "Änn"}})
PACKED = "base64-" + base64.urlsafe_b64encode(SESSION.encode()).decode().rstrip("=")
SERVICE = core(
    issuers=[API, {"name": "login", "secret": LOGIN_SECRET, "cookie": "sb"}],
    shapes=items({"all_rows": True}),
)


@pytest.mark.parametrize(
    "cookie",
    [
        f"a=1; sb={ANN}; sb2={BOB}",
        f"a=1,sb={ANN}",
        f'sb="{ANN}"',
        f"sb={PACKED}",
        f"sb={quote(SESSION)}",
        f"sb.1={PACKED[50:]}; x=y; sb.0={PACKED[:50]}",
        "; ".join(f"sb.{n}={PACKED[n * 20 : n * 20 + 20]}" for n in range(len(PACKED) // 20 + 1)),
        *(f"sb{mark}1={ANN[50:]}; sb{mark}0={ANN[:50]}" for mark in ("_", "__", "-")),
        f"sb=chunks-2; sbC2={ANN[50:]}; sbC1={ANN[:50]}; sbC3=stale",
        f"sb={ANN}; sb_0=stale",
    ],
    ids=[
        "among others",
        "joined by Envoy",
        "quoted",
        "base64",
        "JSON",
        "chunks",
        "many chunks",
        "oauth2-proxy",
        "Auth0",
        "AWS",
        "ASP.NET",
        "whole first",
    ],
)
def test_the_token_is_found(cookie):
    assert SERVICE.now(cookie=cookie).record.subject == "ann"


@pytest.mark.parametrize(
    ("cookie", "expected"),
    [
        (f"xsb={ANN}; sb=", "missing_credentials"),
        (f"sb={ANN}; sb={BOB}", "invalid_token"),
        (f"sb.0={PACKED[:50]}; sb.2={PACKED[50:]}", "invalid_token"),
        ("sb=base64-W10", "invalid_token"),
        (f"sb={token()}", "invalid_token"),
        ("sb=" + "x" * 20_000, "token_too_large"),
    ],
    ids=["absent", "twice", "a lost chunk", "no session", "another issuer's", "too large"],
)
def test_other_cookies_are_401(cookie, expected):
    assert reason(SERVICE.now(cookie=cookie)) == expected


def test_a_bearer_token_comes_first_even_when_it_is_bad():
    assert SERVICE.now(BOB, cookie=f"sb={ANN}").record.subject == "bob"
    assert reason(SERVICE.now("junk", cookie=f"sb={ANN}")) == "invalid_token"
    assert SERVICE.now(authorization="Basic eDp5", cookie=f"sb={ANN}").record.subject == "ann"
