import time

import pytest

from authz.identity.claims import without_unverified
from tests.support.core import API, SECRET, core, items, reason, sent, token

EVERY_ROW = items({"all_rows": True})
SHAPE = {"table": "items"}


def service(shapes=EVERY_ROW, **settings):
    return core(issuers=[API | settings], shapes=shapes)


@pytest.mark.parametrize("aud", ["fastapi-users:reset", ["another-app"], "Joken"])
def test_with_no_audience_a_token_that_names_one_is_refused_by_its_value(aud):
    denial = service().now(token(aud=aud, iss="Joken"))
    assert (denial.status, str(aud).strip("[]'") in denial.message) == (401, True)
    assert reason(service(audience=aud).now(token(aud=aud))) == "allowed"


@pytest.mark.parametrize(
    ("settings", "claims", "expected"),
    [
        ({}, {"iss": "Joken", "aud": "Joken"}, "allowed"),
        ({}, {"iss": "Joken", "aud": "another-app"}, "invalid_token"),
        ({"audience": "ours"}, {"iss": "Joken", "aud": "Joken"}, "invalid_token"),
        ({"audience": "ours"}, {}, "invalid_token"),
    ],
)
def test_a_shape_token_may_be_addressed_to_its_own_signer(settings, claims, expected):
    bearer = token(shape=SHAPE, sub=..., **claims)
    assert reason(service(**settings).now(bearer, "/v1/shape?table=items")) == expected


def test_a_token_that_lacks_the_audience_claim_is_still_held_to_its_aud():
    optional = service(audience="app", audience_claim="azp", audience_optional=True)
    tokens = [token(), token(azp="app", aud="account"), token(aud="another-app")]
    assert [reason(optional.now(one)) for one in tokens] == ["allowed", "allowed", "invalid_token"]


@pytest.mark.parametrize("per_second", [1000, 10**6, 10**9])
@pytest.mark.parametrize("seconds", [-86400, 3600])
def test_an_expiry_that_is_not_in_seconds_is_refused(seconds, per_second):
    denial = service().now(token(exp=int(time.time() + seconds) * per_second))
    assert (denial.status, "must be in seconds" in denial.message) == (401, True)


def test_the_last_day_of_the_year_9999_is_an_expiry_in_seconds():
    assert reason(service().now(token(exp=253402300799))) == "allowed"


@pytest.mark.parametrize(
    ("path", "claims", "is_seen"),
    [
        ("email", {"email": "a"}, True),
        ("email", {"email": "a", "email_verified": True}, True),
        ("email", {"email": "a", "email_verified": "true"}, True),
        ("email", {"email": "a", "email_verified": False}, False),
        ("email", {"email": "a", "email_verified": "false"}, False),
        ("email", {"email": "a", "email_verified": 0}, False),
        ("email", {"email": "a", "email_verified_at": None}, False),
        ("email", {"email": "a", "isEmailVerified": False}, False),
        ("email", {"email": "a", "phone_number_verified": False}, True),
        ("phone_number", {"phone_number": "a", "phone_number_verified": False}, False),
        ("user.email", {"user": {"email": "a", "emailVerified": "2026-01-01"}}, True),
        ("user.email", {"user": {"email": "a", "emailVerified": None}}, False),
    ],
)
def test_an_unverified_address_is_absent(path, claims, is_seen):
    rule = {"where": "owner = $1", "params": [f'has(claims.{path}) ? claims.{path} : "absent"']}
    outcome = service(items(rule), secret=SECRET).now(token(**claims))
    assert sent(outcome)["params[1]"] == ("a" if is_seen else "absent")


def test_so_is_one_in_a_namespace():
    claims = {"https://a.example/email": "a", "https://a.example/email_verified": False}
    assert list(without_unverified(claims)) == ["https://a.example/email_verified"]
