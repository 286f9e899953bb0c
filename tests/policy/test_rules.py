import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authz.decision.outcomes import Allow
from authz.policy.empty_claims import NO_VALUE
from tests.support.core import (
    ADMIN,
    API,
    BY_ORG,
    LOGIN_SECRET,
    core,
    items,
    query,
    reason,
    sent,
    token,
)

EVERYONE = {"all_rows": True}
BY_ORGS = {"where": "org_id = ANY($1)", "params": ["claims.org_id"]}
ONE, MANY = core(shapes=items(BY_ORG, EVERYONE)), core(shapes=items(BY_ORGS, EVERYONE))
scalars = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False)
)
texts = st.text(st.sampled_from("a'\",{}$1\\\0 OR;-&=")) | st.text()
json_values = st.recursive(
    scalars | texts, lambda v: st.lists(v) | st.dictionaries(texts, v), max_leaves=5
)


@settings(max_examples=400)
@given(json_values)
def test_no_claim_widens_a_shape(value):
    bearer = token(org_id=value)
    for service, rule, kinds in ((ONE, BY_ORG, (str, int)), (MANY, BY_ORGS, list)):
        outcome = service.now(bearer)
        if isinstance(outcome, Allow):
            upstream = sent(outcome)
            assert isinstance(value, kinds)
            assert {key.partition("[")[0] for key in upstream} == {
                "table",
                "where",
                "params",
                "secret",
            }
            assert outcome.record.grant.where == rule["where"]
            assert not isinstance(value, str) or upstream["params[1]"] == (value or NO_VALUE)
        else:
            assert outcome.reason == "expression_failed"


@pytest.mark.parametrize(
    ("service", "value"),
    [(ONE, v) for v in (..., None, 1.0, ["a"], {"a": 1}, "a\0b")]
    + [(MANY, v) for v in (..., "{a,b}", [None], [["a"]], {"a": 1})],
)
def test_an_unusable_claim_is_403_and_never_reaches_the_next_rule(service, value):
    assert reason(service.now(token(org_id=value))) == "expression_failed"


@pytest.mark.parametrize("number", [2**53 + 1, 2**63, 2**64, -(10**30)])
def test_integers_keep_every_digit(number):
    assert sent(ONE.now(token(org_id=number)))["params[1]"] == str(number)


def test_the_first_matching_rule_wins():
    service = core(shapes=items(ADMIN, BY_ORG))
    assert "where" not in sent(service.now(token(roles=["admin"], org_id="a")))
    assert service.now(token(roles=["dev"], org_id="a")).record.rule == 2
    assert reason(service.now(token(roles="administrator", org_id="a"))) == "expression_failed"


def test_a_condition_must_be_a_boolean():
    service = core(shapes=items({"when": "claims.admin", **EVERYONE}))
    assert reason(service.now(token(admin="false"))) == "expression_failed"
    assert reason(service.now(token(admin=False))) == "no_matching_rule"
    assert "admin is missing" in service.now(token()).message


def test_a_failure_names_a_null_or_an_address_that_is_not_verified():
    assert "it is null" in ONE.now(token(org_id=None)).message
    service = core(shapes=items({"where": "email = $1", "params": ["claims.email"]}))
    assert "not verified" in service.now(token(email="a@b", email_verified=False)).message


def test_a_failure_does_not_quote_data():
    service = core(shapes=items({"when": '{"a": true}[claims.name]', **EVERYONE}))
    outcome = service.now(token(name="private-value"))
    assert (outcome.reason, "private-value" in outcome.message) == ("expression_failed", False)


def test_rules_see_the_issuer_and_claims_named_by_urls():
    rule = {
        "when": 'issuer == "login"',
        "where": "org_id = $1",
        "params": ['claims["https://app.example/org"]'],
    }
    service = core(issuers=[API, {"name": "login", "secret": LOGIN_SECRET}], shapes=items(rule))
    claims = {"https://app.example/org": "a"}
    assert sent(service.now(token(LOGIN_SECRET, **claims)))["params[1]"] == "a"
    assert reason(service.now(token(**claims))) == "no_matching_rule"


def test_a_client_chosen_parameter_is_checked_against_a_claim():
    rule = {"when": 'params["1"] in claims.projects', "where": "p = $1", "params": ['params["1"]']}
    service, bearer = core(shapes=items(rule)), token(projects=["p1"])
    assert sent(service.now(bearer, "/shapes/items?params[1]=p1"))["params[1]"] == "p1"
    assert reason(service.now(bearer, "/shapes/items?params[1]=p2")) == "no_matching_rule"
    assert reason(service.now(bearer, "/shapes/items?params[1]=p1%00x")) == "expression_failed"
    assert reason(service.now(bearer, "/shapes/items")) == "expression_failed"


def test_a_rule_that_narrows_columns_narrows_what_can_be_queried():
    rules = (ADMIN, {**EVERYONE, "columns": ["id"]})
    service = core(
        shapes=items(*rules, columns=["id", "pay"], queryable_columns=["id", "pay", "day"])
    )
    assert sent(service.now(token(roles=["admin"])))["queryable_columns"] == "day,id,pay"
    assert sent(service.now(token()))["queryable_columns"] == "id"
    assert reason(service.now(token(), "/shapes/items?columns=id,pay")) == "shape_mismatch"


def test_asking_for_fewer_columns_leaves_what_can_be_queried():
    target = "/shapes/items?columns=id"
    limited = sent(core(shapes=items(EVERYONE, columns=["id", "title"])).now(token(), target))
    assert (limited["columns"], limited["queryable_columns"]) == ("id", "id,title")
    assert "queryable_columns" not in sent(core(shapes=items(EVERYONE)).now(token(), target))
    only_queryable = core(shapes=items(EVERYONE, queryable_columns=["id"]))
    assert reason(only_queryable.now(token(), target + ",pay")) == "shape_mismatch"


def test_anonymous_shapes_are_explicit():
    public = {"news": {"table": "news", "anonymous": True, "rules": [EVERYONE]}}
    service = core(shapes=items(EVERYONE) | public)
    for target in ("/shapes/news", "/v1/shape?table=news"):
        assert reason(service.now(None, target)) == "allowed"
        assert reason(service.now("junk", target)) == "invalid_token"
    for target in ("/shapes/items", "/v1/shape?table=items", "/v1/shape?table=nope", "/v1/shape"):
        assert reason(service.now(None, target)) == "missing_credentials"
    assert core(shapes=items(BY_ORG, anonymous=True)).now().status == 401


def test_a_table_with_several_shapes_names_their_paths():
    other = {"mine": {"table": "PUBLIC.items", "path": "/a/{x}/b", "rules": [EVERYONE]}}
    service = core(shapes=items(EVERYONE) | other)
    outcome = service.now(token(), "/v1/shape?" + query(table='"items"'))
    assert (outcome.status, "/shapes/items, /a/{x}/b" in outcome.message) == (400, True)
    assert reason(service.now(token(), "/v1/shape")) == "table_required"
    for path in ("/a//b", "/a/x/b/", "/a/x/y/b", "/A/x/b", "/shapes/mine", "//shapes/items"):
        assert reason(service.now(token(), path)) == "not_found"


@pytest.mark.parametrize("pattern", ["$1", "lower($1)", "'a' || $1", "concat('%', $1::text)"])
def test_a_callers_value_cannot_break_a_rules_pattern(pattern):
    service = core(shapes=items({"where": f"title like {pattern}", "params": ["claims.text"]}))
    assert reason(service.now(token(text="a%"))) == "allowed"
    assert reason(service.now(token(text="a\\"))) == "expression_failed"


def test_a_callers_value_cannot_make_a_rules_pattern_slow():
    service = core(shapes=items({"where": "title like $1 || '%'", "params": ["claims.text"]}))
    assert reason(service.now(token(text="%5 C:"))) == "allowed"
    assert reason(service.now(token(text="%_%_"))) == "expression_failed"
    search = core(shapes=items({"where": "title like '%' || $1", "params": ["claims.text"]}))
    outcomes = [reason(search.now(token(text=text))) for text in ("a%", "%a", "_" * 201)]
    assert outcomes == ["allowed", "expression_failed", "expression_failed"]


def test_a_pattern_that_is_not_corrected_cannot_end_in_an_escape_either():
    service = core(shapes=items({"where": "(title like $1) = true", "params": ["claims.text"]}))
    assert "lone" in service.now(token(text="a\\")).message


def test_a_failure_names_the_parameter():
    assert "the value of $1 of rule 1: org_id is missing" in ONE.now(token()).message
