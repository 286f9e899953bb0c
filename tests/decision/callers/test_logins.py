"""Genuine tokens that are no logins."""

import re
import time

import jwt
import pytest

from tests.support.core import API, GATEKEEPER_SECRET, SECRET, core, items, reason, sent, token


def decided(header=None, issuer=(), **claims):
    claims = {"exp": int(time.time()) + 60, "sub": "ann", **claims}
    service = core(issuers=[API | dict(issuer)], shapes=items({"all_rows": True}))
    return service.now(jwt.encode(claims, SECRET, headers=header))


@pytest.mark.parametrize(
    "token",
    [
        {"type": "refresh"},
        {"type": "REFRESH_TOKEN"},
        {"type": "resetPassword"},
        {"type": "email-verification"},
        {"kind": "2fa_pending"},
        {"scope": "refresh_token"},
        {"scopes": ["refresh"]},
        {"type": "temp"},
        {"isSecondFactorAuthenticated": False},
        {"mfa_required": True, "authenticated": True},
        {"refresh": True, "mfa_verified": True},
        {"scope": "pending-registration"},
        {"type": "smsPending"},
        {"type": "smspending"},
        {"mfa_enabled": False, "two_factor_enabled": True, "two_factor_authenticated": False},
        {"mfa_enabled": False, "authenticated": False},
        {"mfa_enabled": False, "mfa_verified": False, "mfa_required": True},
        {"scope": "password:reset"},
        {"tokenKind": "refresh"},
        {"is_refresh_token": True},
        {"mfa_required": True},
        {"mfa_required": "totp"},
        {"is_refresh": 1},
        {"token_type": "urn:acme:refresh:token"},
        {"action": "unsubscribe"},
        {"typ": "Refresh"},
        {"typ": "Offline"},
        {"typ": "InitialAccessToken"},
        {"token_type": "refresh"},
        {"tokenType": 1},
        {"token_use": "something new"},
        {"purpose": "download"},
        {"refresh": True},
        {"events": {"http://schemas.openid.net/event/backchannel-logout": {}}},
        {"header": {"typ": "logout+jwt"}},
        {"header": {"typ": "dpop+jwt"}},
        {"header": {"typ": "rt+jwt"}},
    ],
    ids=str,
)
def test_another_kind_of_token_is_401(token):
    denial = decided(**token)
    assert (denial.status, "is not a login" in denial.message) == (401, True)


@pytest.mark.parametrize(
    "token",
    [
        {"type": "access"},
        {"type": "admin"},
        {"type": "verified_user"},
        {"type": ["teacher"]},
        {"scope": "openid refresh_token"},
        {"scope": "offline_access"},
        {"scope": "invites:read"},
        {"typ": "Bearer"},
        {"token_use": "id"},
        {"token_type": "access_token"},
        {"refresh": False},
        {"mfa_verified": True},
        {"mfa_enabled": False, "mfa_verified": False},
        {"mfa_enabled": False, "two_factor_enabled": None, "mfa_verified": False},
        {"mfa_required": "No"},
        {"mfa_required": True, "mfa_verified": True},
        {"scope": "read_spending"},
        {"refreshToken": "the provider's own"},
        {"events": {"summit": "speaker"}},
        {"header": {"typ": "application/at+JWT"}},
        {"header": {"typ": None}},
    ],
    ids=str,
)
def test_a_login_passes_however_it_names_itself(token):
    assert reason(decided(**token)) == "allowed"


def test_a_kind_that_require_spells_out_is_left_to_it():
    own = {"require": 'claims.purpose == "sync"'}
    assert reason(decided(issuer=own, purpose="sync")) == "allowed"
    assert reason(decided(issuer=own, purpose="sync", type="refresh")) == "invalid_token"
    of_another_claim = {"require": '!has(claims.type) || claims.type != "refresh"'}
    assert reason(decided(issuer=of_another_claim, token_type="refresh")) == "invalid_token"
    assert reason(decided(issuer=of_another_claim, refresh=True)) == "invalid_token"
    only_mentioned = {"require": "has(claims.type)"}
    assert reason(decided(issuer=only_mentioned, type="refresh")) == "invalid_token"


CLERK = {"iss": "https://app.clerk.accounts.dev", "sid": "sess_1"}
SUPABASE = {"iss": "https://project.supabase.co/auth/v1", "is_anonymous": False}
FIREBASE = {"iss": "https://securetoken.google.com/p", "firebase": {"sign_in_provider": "password"}}


@pytest.mark.parametrize(
    ("login", "other"),
    [
        (CLERK, {"iss": "https://clerk.example.com"}),
        (CLERK, CLERK | {"sts": "pending"}),
        (CLERK, CLERK | {"header": {"typ": "at+jwt"}}),
        (SUPABASE, SUPABASE | {"is_anonymous": True}),
        (SUPABASE, SUPABASE | {"client_id": "another-app"}),
        ({"user": {"isAnonymous": False}}, {"user": {"isAnonymous": True}}),
        (FIREBASE, FIREBASE | {"firebase": {"sign_in_provider": "anonymous"}}),
    ],
)
def test_what_a_provider_gives_strangers_is_401_unless_require_tests_for_it(login, other):
    assert (reason(decided(**login)), reason(decided(**other))) == ("allowed", "invalid_token")
    denial = decided(issuer={"require": "has(claims.sub)"}, **other)
    name = re.search(r"test for (\w+) in", denial.message)[1]
    assert reason(decided(issuer={"require": f"has(claims.{name}) || true"}, **other)) == "allowed"


def test_a_flags_value_is_not_shown():
    assert "hush" not in decided(reset_password="hush").message


def test_require_sees_claims_and_the_header_and_a_failure_is_401():
    issuer = {"require": 'header.typ == "at+jwt" && claims.sid != ""'}
    assert reason(decided({"typ": "at+jwt"}, issuer, sid="s")) == "allowed"
    assert reason(decided({"typ": "JWT"}, issuer, sid="s")) == "invalid_token"
    denial = decided({"typ": "at+jwt"}, issuer)
    assert (denial.status, "sid is missing" in denial.message) == (401, True)


def test_a_shape_token_may_have_a_purpose_of_its_own_and_must_meet_require():
    service = core(issuers=[API | {"require": "has(claims.sid)"}])

    def outcome(**claims):
        return reason(service.now(token(shape={"table": "a"}, **claims), "/v1/shape?table=a"))

    tried = [outcome(sid=1, purpose="sync"), outcome(sid=1, purpose="refresh"), outcome()]
    assert tried == ["allowed", "invalid_token", "invalid_token"]


def test_a_token_that_is_bound_to_a_key_passes_only_if_that_is_accepted():
    bound = {"cnf": {"jkt": "thumbprint"}, "typ": "DPoP"}
    assert "accept: [unchecked_binding]" in decided(**bound).message
    assert reason(decided(issuer={"accept": ["unchecked_binding"]}, **bound)) == "allowed"


@pytest.mark.parametrize("sub", [..., None, ""])
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"all_rows": True}, "no_matching_rule"),
        ({"when": 'issuer == "api"', "all_rows": True}, "no_matching_rule"),
        ({"when": "!has(claims.banned)", "all_rows": True}, "no_matching_rule"),
        ({"when": "has(claims.sub)", "all_rows": True}, "no_matching_rule"),
        ({"when": 'claims.role != "banned"', "all_rows": True}, "no_matching_rule"),
        ({"when": 'claims.role == "anon"', "all_rows": True}, "allowed"),
        ({"where": "role = $1", "params": ["facts.role"]}, "allowed"),
    ],
)
def test_a_token_with_no_subject_passes_only_a_rule_that_reads_one_of_its_claims(
    sub, rule, expected
):
    service = core(facts={"role": "claims.role"}, shapes=items(rule))
    assert reason(service.now(token(sub=sub, role="anon"))) == expected


def test_a_claim_that_is_false_or_empty_does_not_count():
    rule = {"when": '!claims.is_admin && !("guest" in claims.roles)', "all_rows": True}
    assert core(shapes=items(rule)).now(token(sub=..., is_admin=False, roles=[])).status == 403


def test_a_gatekeepers_key_signs_no_login():
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    service = core(gatekeeper=gatekeeper, shapes=items({"all_rows": True}))
    bearer = token(GATEKEEPER_SECRET, iss="electric-authz", aud="electric-authz")
    assert reason(service.now(bearer)) == "invalid_token"


def test_nor_does_it_fall_through_to_a_wider_rule():
    rules = [{"where": "false"}, {"when": "has(claims.role)", "all_rows": True}]
    assert core(shapes=items(*rules)).now(token(sub=..., role="anon")).status == 403


def test_on_a_public_shape_it_gets_what_a_visitor_does():
    rules = [{"when": 'issuer == ""', "where": "published"}, {"all_rows": True}]
    service = core(shapes=items(*rules, anonymous=True))
    assert sent(service.now(token(sub=..., role="anon")))["where"] == "published"
    assert "where" not in sent(service.now(token(sub="ann")))
