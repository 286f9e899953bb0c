import pytest

from authz.loader import risks
from tests.support.core import GATEKEEPER_SECRET, LOGIN_SECRET, SECRET, config, items

OWN = {"where": "owner = $1", "params": ["claims.sub"]}
APP = {"name": "app", "secret": SECRET}
OLD_KEY = {"name": "old", "secret": LOGIN_SECRET}
PROVIDER = {"name": "provider", "secret": SECRET, "issuer": "https://id.example"}
WEB = {"name": "web", "cookie": "sid", "session": {"url": "https://app.example/me"}}
KEYS = {
    "name": "keys",
    "header": "x-key",
    "postgres": {"url": "postgresql://db", "sql": "SELECT $1"},
}
GATEKEEPER = {
    "url": "https://sync.example/v1/shape",
    "secret": GATEKEEPER_SECRET,
    "claims": ["org"],
}
ITEMS = {"items": "unrevoked_tokens"}
GATEKEEPERS_TOKENS = {"shape tokens of gatekeeper": "unrevoked_tokens"}


def asking(question, authorizer="bans", allow="answer.ok"):
    return {"ask": {"authorizer": authorizer, "input": question, "allow": allow}}


BANNING, REVOKING = asking("[claims.sub]"), asking("[claims.jti]")
ASKING_ANOTHER = asking("[claims.org]", "plans")
ASKING_BOTH = asking("[claims.org]", "plans", "answer.ok && facts.is_allowed")


def closed(*issuers, shapes=None, **sections):
    policy = config(
        issuers=list(issuers),
        authorizers={name: {"url": f"https://{name}.example"} for name in ("bans", "plans")},
        facts={"is_allowed": {"authorizer": "bans", "input": "[claims.sub]", "value": "answer.ok"}},
        shapes=shapes or items(OWN),
        **sections,
    )
    return risks.closed_by(risks.find(policy))


def test_each_key_of_the_same_users_must_revoke():
    assert closed(APP | REVOKING, OLD_KEY) == ITEMS
    assert closed(APP | REVOKING, OLD_KEY | REVOKING) == {}


@pytest.mark.parametrize(
    ("banning", "other"),
    [
        (APP, KEYS),
        (APP, WEB),
        (WEB, APP),
        (KEYS, APP),
        (APP, OLD_KEY | {"audience": "cli"}),
        (APP | {"shape_tokens": True}, KEYS),
        (PROVIDER | {"accept": ["shared_subjects"]}, KEYS),
    ],
)
def test_a_ban_must_hold_for_each_way_that_the_user_can_sign_in(banning, other):
    assert closed(banning | BANNING, other) == ITEMS
    assert closed(banning | BANNING, other | ASKING_ANOTHER) == ITEMS
    assert closed(banning | BANNING, other | BANNING) == {}
    assert closed(banning | BANNING, other | {"accept": ["unrevoked_tokens"]}) == {}
    assert closed(banning | REVOKING, other) == {}


def test_an_issuer_accepts_only_its_own_way_round():
    assert closed(APP | BANNING | {"accept": ["unrevoked_tokens"]}, KEYS) == ITEMS


def test_a_ban_may_be_asked_by_a_fact():
    assert closed(APP | ASKING_BOTH, KEYS | ASKING_BOTH) == {}
    assert closed(APP | ASKING_BOTH, KEYS | ASKING_ANOTHER) == ITEMS
    assert closed(APP | BANNING, gatekeeper=GATEKEEPER | ASKING_BOTH) == {}


def test_a_ban_must_hold_in_a_shape_for_keys_alone():
    for_keys = items(OWN | {"when": 'issuer == "keys"'})
    assert closed(APP | BANNING, KEYS, shapes=for_keys) == ITEMS
    assert closed(PROVIDER | BANNING, KEYS, shapes=for_keys) == {}


def test_a_shape_can_say_that_two_issuers_have_the_same_users():
    shapes = items(OWN, accept=["shared_subjects"])
    assert closed(PROVIDER | BANNING, KEYS, shapes=shapes) == ITEMS


def test_a_ban_goes_by_the_claim_that_is_the_issuers_subject():
    web = WEB | {"session": WEB["session"] | {"subject_claim": "user.id"}}
    assert closed(web | asking("[claims.user.id]"), APP) == ITEMS


def test_a_ban_must_hold_for_the_shape_tokens_that_a_backend_signs():
    grants, shapes = OLD_KEY | {"shape_tokens": True}, items(OWN | {"when": 'issuer == "app"'})
    assert closed(APP | BANNING, grants, shapes=shapes) == {
        "shape tokens of old": "unrevoked_tokens"
    }
    assert closed(APP | BANNING, grants | BANNING, shapes=shapes) == {}
    assert closed(APP | REVOKING, grants) == {}


def test_each_key_for_shape_tokens_must_revoke():
    new, old = (issuer | {"shape_tokens": True} for issuer in (APP, OLD_KEY))
    in_a_header = new | {"name": "old", "header": "x-token"}
    for other in (old, in_a_header):
        assert closed(new | REVOKING, other)["shape tokens of old"] == "unrevoked_tokens"
        assert closed(new | REVOKING, other | REVOKING) == {}


def test_an_ask_that_is_given_every_claim_may_be_a_ban():
    assert closed(APP | asking("claims"), KEYS) == ITEMS


def test_a_gatekeeper_must_ask_what_its_logins_are_asked():
    assert closed(APP | BANNING, gatekeeper=GATEKEEPER) == GATEKEEPERS_TOKENS
    assert closed(APP | BANNING, gatekeeper=GATEKEEPER | ASKING_ANOTHER) == GATEKEEPERS_TOKENS
    assert closed(APP | BANNING, gatekeeper=GATEKEEPER | BANNING) == {}


@pytest.mark.parametrize("name", ["issuer", "claims.iss"])
def test_a_gatekeeper_cannot_revoke_by_the_issuer_of_a_login(name):
    ask = asking(f"[{name}, claims.sub]")
    assert closed(APP | ask, gatekeeper=GATEKEEPER | ask) == GATEKEEPERS_TOKENS
