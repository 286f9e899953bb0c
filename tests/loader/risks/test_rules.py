import pytest

from authz.loader import risks
from tests.support.core import ADMIN, API, BY_ORG, LOGIN_SECRET, SECRET, config, items

OWN = {"where": "owner = $1", "params": ["claims.sub"]}
EVERY_ROW = {"all_rows": True}
AUTHORIZERS = {
    "keys": {"url": "https://a.example.com"},
    "db": {"postgres": "postgresql://db", "sql": "SELECT $1"},
    "profile": {"postgres": "postgresql://db", "sql": "SELECT raw_user_meta_data FROM auth.users"},
}
FACTS = {
    "orgs": {"authorizer": "db", "input": "[claims.sub]", "value": "answer.rows"},
    "org_of_slug": {"authorizer": "db", "input": "[query.org]", "value": "answer.rows"},
    "profile": {"authorizer": "profile", "value": "answer.rows"},
    "rows": {"authorizer": "db", "input": "[claims.sub]", "value": "answer.rows"},
    "home": "tenant",
    "is_member": "has(claims.orgs) && query.org in claims.orgs",
    "wished_for": "claims.user_metadata.org",
    "asked_or_own": "has(query.org) ? query.org : claims.org",
}


def found(*rules, issuers=(API,), **shape):
    shapes = items(*rules, query=["org"], **shape)
    policy = config(issuers=list(issuers), authorizers=AUTHORIZERS, facts=FACTS, shapes=shapes)
    return [(risk.code, risk.at[-1]) for risk in risks.find(policy)]


def filtered(where, *params, **more):
    return {"where": where, "params": list(params), **more}


def asking(question, **rule):
    return {"ask": {"authorizer": "db", "input": question, "allow": "answer.ok"}, **rule}


@pytest.mark.parametrize(
    ("rules", "is_risk"),
    [
        ([EVERY_ROW, BY_ORG], True),
        ([EVERY_ROW | {"when": "true"}, BY_ORG], False),
        ([BY_ORG, OWN | {"when": "has(claims.guest)"}], True),
        ([EVERY_ROW, EVERY_ROW | {"when": "has(claims.guest)", "columns": ["id"]}], True),
        ([BY_ORG, ADMIN], False),
        ([ADMIN, BY_ORG], False),
        ([asking("[claims.sub]", **EVERY_ROW), BY_ORG], False),
    ],
)
def test_a_rule_for_everyone_before_a_narrower_one(rules, is_risk):
    assert found(*rules) == [("shadowed_rule", 0)] * is_risk


MEMBERSHIP = {"authorizer": "db", "input": "[claims.sub, query.org]"}
BY_QUERY = filtered("org = $1", "query.org")


@pytest.mark.parametrize(
    ("rule", "is_risk"),
    [
        (BY_QUERY, True),
        (filtered("org = $1", 'params["1"]'), True),
        (filtered("org = ANY($1)", "facts.org_of_slug"), True),
        (filtered("owner = $1 OR org = $2", "claims.sub", "query.org"), True),
        (BY_QUERY | {"when": "has(claims.sub)"}, True),
        (BY_QUERY | {"when": 'issuer == "api"'}, True),
        (BY_QUERY | {"and": [BY_ORG | {"when": "has(query.org)"}]}, True),
        (asking("[query.org]", **BY_QUERY), True),
        (EVERY_ROW | {"when": 'query.org == "all"'}, True),
        (EVERY_ROW | {"schema": "query.org"}, True),
        (filtered("org = $1", "has(query.org) ? query.org : claims.org"), True),
        (BY_QUERY | {"when": '"read:docs" in claims.scope.split(" ")'}, True),
        (BY_QUERY | {"when": 'claims.role == "user"'}, True),
        (BY_QUERY | {"when": 'claims.role != "admin"'}, True),
        (BY_QUERY | {"when": "has(claims.org) && size(facts.orgs) > 0"}, True),
        (BY_QUERY | {"when": 'params["1"] in facts.orgs'}, True),
        (BY_QUERY | {"when": "query.org in claims.orgs || has(claims.org)"}, True),
        (asking("[claims.sub]", **BY_QUERY), True),
        (EVERY_ROW | {"when": 'query.org == "all" || "admin" in claims.roles'}, True),
        (EVERY_ROW | {"and": [BY_QUERY]}, True),
        (BY_QUERY | {"when": 'claims.role in ["admin", "member"]'}, True),
        (BY_QUERY | {"when": "claims.is_admin == false"}, True),
        (BY_QUERY | {"when": 'facts.rows.exists(one, one.role == "admin")'}, True),
        (BY_QUERY | {"when": 'params["1"] == claims.org && claims.role == "admin"'}, True),
        (BY_QUERY | {"when": '"admin" in claims.roles.split(" ")'}, False),
        (BY_QUERY | {"when": 'claims.roles.exists(role, role == "admin")'}, False),
        (filtered("org = ANY($1)", 'claims.orgs + query.org.split(",")'), True),
        (filtered("(org = $1 OR org = $2) IS TRUE", "claims.org", "query.org"), True),
        (filtered("org = coalesce($2, $1)", "claims.org", "query.org"), True),
        (filtered("org = $2 AND $1 IN (owner, assignee)", "claims.sub", "query.org"), False),
        (filtered("key = $1", 'claims.org + ":" + query.org'), False),
        (filtered("org IN ($1, $2)", "claims.org", "query.org"), True),
        (filtered("org = ANY($1)", "claims.orgs + [query.org]"), True),
        (filtered("org = ANY($1)", "[has(query.org) ? query.org : claims.org]"), True),
        (filtered("org = ANY($1)", "[facts.asked_or_own]"), True),
        (filtered("org = $1 AND (NOT private OR owner = $2)", "query.org", "claims.sub"), True),
        (filtered("org = $1 AND (owner = $2 OR assignee = $2)", "query.org", "claims.sub"), False),
        (filtered("is_public OR owner = $1", "claims.sub") | {"and": [BY_QUERY]}, False),
        (BY_QUERY | {"and": [filtered("shared OR owner = $1", "claims.sub")]}, True),
        (filtered("org = $1 AND (NOT public OR owner = $2)", "query.org", "claims.sub"), True),
        (filtered("org = $1 AND (unpublished OR owner = $2)", "query.org", "claims.sub"), True),
        (filtered("owner = $1 OR org = $2", "claims.sub", 'query.org == "" ? "a" : "hq"'), True),
        (
            filtered("kind = $1 AND owner = $2", 'query.org == "a" ? 1 : 2', 'params["1"]')
            | {"when": "query.org in claims.orgs"},
            True,
        ),
        (filtered("owner = $1", 'query.org == "mine" ? claims.sub : "public"'), False),
        (filtered("kind = $1 AND org = $2", 'claims.paid ? "a" : "b"', "query.org"), True),
        (filtered("key = ANY($1)", '[claims.org + ":" + query.org]'), False),
        (filtered("coalesce($2, $1) IN (org, partner)", "claims.org", "query.org"), True),
        (
            filtered("a IN (SELECT a FROM b WHERE c = $1 OR d = $2)", "claims.sub", "query.org"),
            True,
        ),
        (
            filtered("a IN (SELECT a FROM b WHERE c = $1 AND d = $2)", "claims.sub", "query.org"),
            False,
        ),
        (EVERY_ROW | {"when": 'claims.role == "clerk"', "and": [BY_QUERY]}, False),
        (EVERY_ROW | {"when": "query.org in claims.orgs"}, False),
        (filtered("org = $1", 'query.org in claims.orgs ? query.org : ""'), False),
        (BY_QUERY | {"when": '"admin" in claims.roles || query.org in claims.orgs'}, False),
        (BY_QUERY | {"when": "facts.is_member"}, False),
        (BY_QUERY | {"ask": MEMBERSHIP | {"allow": "size(answer.rows) != 0"}}, False),
        (BY_QUERY | {"when": "query.org in claims.orgs"}, False),
        (BY_QUERY | {"when": "query.org in facts.orgs"}, False),
        (BY_QUERY | {"when": "has(claims.admin)"}, True),
        (BY_QUERY | {"when": 'claims.org_role == "admin"'}, True),
        (BY_QUERY | {"when": "has(claims.admin) && claims.admin"}, False),
        ({"where": "published", "and": [BY_QUERY]}, False),
        (BY_QUERY | {"and": [OWN]}, False),
        (asking("[claims.sub, query.org]", **BY_QUERY), False),
        (filtered("(owner = $1 OR public) AND org = $2", "claims.sub", "query.org"), False),
        (filtered("(owner = $1 OR seen = 'public') AND a = $2", "claims.sub", "query.org"), False),
        (EVERY_ROW, False),
    ],
)
def test_rows_that_the_client_chooses(rule, is_risk):
    assert found(rule) == [("client_chosen", 0)] * is_risk


def test_what_visitors_may_choose_is_no_risk():
    assert found(BY_QUERY, anonymous=True) == []
    assert found(BY_QUERY | {"when": "has(query.org)"}, anonymous=True) == []
    for when in ("has(claims.sub)", 'claims.role == "member"'):
        assert found(BY_QUERY | {"when": when}, anonymous=True) == [("client_chosen", 0)]


def test_a_long_chain_of_facts_that_each_name_the_last_twice():
    twice = "(facts.f{0} && has(claims.a)) || (facts.f{0} && has(claims.b))"
    facts = {"f0": "has(claims.sub)"} | {f"f{n + 1}": twice.format(n) for n in range(400)}
    shapes = items(BY_QUERY | {"when": "facts.f400"}, query=["org"])
    assert risks.closed_by(risks.find(config(facts=facts, shapes=shapes))) == {
        "items": "client_chosen"
    }


def test_opas_first_api_closes_the_shapes_that_ask_it():
    shapes = items(asking("claims", **EVERY_ROW)) | {"other": {"table": "a", "rules": [OWN]}}
    policy = config(authorizers={"db": {"url": "http://127.0.0.1/v0/data/a"}}, shapes=shapes)
    assert risks.closed_by(risks.find(policy)) == {"items": "ignored_errors"}


def test_one_of_several_issuers_may_be_trusted_to_choose():
    staff = {"name": "staff", "secret": LOGIN_SECRET}
    assert found(BY_QUERY | {"when": 'issuer == "staff"'}, issuers=[API, staff]) == []


@pytest.mark.parametrize(
    ("param", "is_risk"),
    [
        ("claims.user_metadata.org", True),
        ('claims["https://example.com/user_metadata"].org', True),
        ("claims.user.unsafeMetadata.org", True),
        ("facts.wished_for", True),
        ("facts.profile", True),
        ("claims.app_metadata.org", False),
    ],
)
def test_claims_that_users_can_edit(param, is_risk):
    assert found(filtered("org = $1", param)) == [("editable_claim", 0)] * is_risk


@pytest.mark.parametrize(
    ("iss", "claim", "is_risk"),
    [
        ("https://id.example.com", "preferred_username", True),
        ("https://id.example.com", "custom:org", True),
        ("https://login.microsoftonline.com/ours/v2.0", "email", True),
        ("https://id.example.com", "email", False),
    ],
)
def test_a_providers_profile_is_editable_and_your_own_apps_claims_are_not(iss, claim, is_risk):
    rule, provider = filtered("a = $1", f'claims["{claim}"]'), {"name": "id", "issuer": iss}
    issuers = [provider | {"audience": "api"}]
    assert found(rule, issuers=issuers) == [("editable_claim", 0)] * is_risk
    assert found(rule, issuers=[provider | {"secret": SECRET}]) == []


KEY_FROM = {"authorizer": "keys", "input": "[tenant]", "secret": "answer.key"}
REALMS = {"name": "realms", "issuer": "https://id.example.com/{tenant}", "audience": "api"}
ENTRA = REALMS | {"issuer": "https://login.microsoftonline.com/{tenantid}/v2.0"}
COMMON = "https://login.microsoftonline.com/common/discovery/v2.0/keys"


@pytest.mark.parametrize(
    ("issuer", "vouched_for"),
    [
        (REALMS, "tenant"),
        (REALMS, "facts.home"),
        (REALMS | {"key_from": KEY_FROM}, "tenant"),
        (ENTRA, "tenant"),
        (ENTRA, "claims.tid"),
        ({"name": "entra", "jwks_url": COMMON, "audience": "api"}, "claims.tid"),
        ({"name": "envs", "key_from": KEY_FROM | {"input": "[claims.env]"}}, "claims.env"),
    ],
)
def test_each_rule_must_be_held_to_the_tenant(issuer, vouched_for):
    scoped = filtered("org = $1 AND owner = $2", vouched_for, "claims.sub")
    either = scoped | {"where": "org = $1 OR owner = $2"}
    assert found(scoped, issuers=[issuer]) == []
    assert found(OWN | {"when": f'{vouched_for} == "hq"'}, issuers=[issuer]) == []
    assert found(BY_QUERY | {"when": f"query.org == {vouched_for}"}, issuers=[issuer]) == []
    assert found(EVERY_ROW | {"when": f'{vouched_for} in ["hq", "ops"]'}, issuers=[issuer]) == []
    assert found(BY_ORG | {"when": f"claims.org_id == {vouched_for}"}, issuers=[issuer]) == []
    for rule in (
        ADMIN,
        OWN | {"when": "has(claims.x)"},
        either | {"when": "has(claims.x)"},
        OWN | {"when": f'{vouched_for} in ["acme", "evil"]'},
        EVERY_ROW | {"when": f'{vouched_for} != ""'},
        EVERY_ROW | {"when": f'query.org == {vouched_for} && "admin" in claims.roles'},
        filtered("owner = $1", 'params["1"]')
        | {"when": f'query.org == {vouched_for} && params["1"] == claims.sub'},
        EVERY_ROW | {"when": f'{vouched_for} == "hq" || claims.role == "admin"'},
        filtered("org = $1", f"has(claims.org) ? claims.org : {vouched_for}", when="has(claims.x)"),
    ):
        assert found(rule, scoped, issuers=[issuer]) == [("unscoped_tenant", 0)]
    assert found(EVERY_ROW, issuers=[issuer]) == [("unscoped_tenant", 0)]


def test_a_rule_that_no_tenant_can_gain_by_need_not_read_the_tenant():
    by_tenant = filtered("org = $1", "tenant")
    for_staff = EVERY_ROW | {"when": 'issuer == "api" && "admin" in claims.roles'}
    assert found(for_staff, by_tenant, issuers=[API, REALMS]) == []
    public = {"when": "!has(claims.sub)", "where": "published"}
    assert found(public, by_tenant, issuers=[REALMS], anonymous=True) == []
    assert found(ADMIN, issuers=[REALMS], anonymous=True) == [("unscoped_tenant", 0)]


ONE = {"name": "one", "secret": SECRET, "issuer": "https://one.example"}
TWO = {"name": "two", "secret": LOGIN_SECRET, "issuer": "https://two.example"}
BY_BOTH = filtered("idp = $1 AND owner = $2", "issuer", "claims.sub")


def session(name, url=None):
    return {"name": name, "cookie": name, "session": {"url": url or f"https://{name}.example/me"}}


def by_keys(name):
    return {"name": name, "jwks_url": f"https://{name}.example/keys", "audience": "api"}


@pytest.mark.parametrize(
    ("issuers", "is_risk"),
    [
        ([ONE, TWO], True),
        ([API, TWO], True),
        ([by_keys("a"), by_keys("b")], True),
        ([session("a"), session("b")], True),
        ([session("a"), session("admins", "https://a.example/admin/me")], True),
        ([session("a"), session("renamed", "https://a.example/me")], False),
        ([ONE, TWO | {"issuer": ONE["issuer"]}], False),
        ([API, {"name": "next", "secret": LOGIN_SECRET}], False),
        ([API, session("a")], False),
        ([ONE, TWO | {"issuer": "electric-authz", "shape_tokens": True}], False),
        ([ONE | {"accept": ["shared_subjects"]}, TWO], False),
    ],
)
def test_issuers_that_may_give_two_users_one_id(issuers, is_risk):
    for rule in (OWN, BY_ORG, filtered("org = ANY($1)", "facts.orgs")):
        assert found(rule, issuers=issuers) == [("shared_subjects", 0)] * is_risk


@pytest.mark.parametrize(
    ("rules", "at_risk"),
    [
        ([OWN | {"when": 'issuer == "one"'}], []),
        ([filtered("owner = $1", 'issuer + ":" + claims.sub')], []),
        ([filtered("idp = $1 AND owner = $2", "claims.iss", "claims.sub")], []),
        ([EVERY_ROW | {"when": 'issuer == "one"'}, OWN], []),
        ([EVERY_ROW], []),
        ([ADMIN, OWN | {"when": 'issuer == "two"'}], [0]),
        ([OWN | {"when": 'issuer == "one"'}, OWN], [1]),
        ([OWN | {"when": f'issuer == "{name}"'} for name in ("one", "two")], [1]),
        (
            [
                OWN | {"when": f'issuer == "{name}"', "schema": f'"{name}"'}
                for name in ("one", "two")
            ],
            [],
        ),
        ([OWN | {"when": 'issuer == "one"', "and": [BY_QUERY]}, OWN], [1]),
        ([BY_BOTH | {"when": f'issuer == "{name}"'} for name in ("one", "two")], []),
        ([OWN | {"when": 'issuer == "one"'}, filtered("customer = $1", "claims.sub")], []),
        ([EVERY_ROW | {"when": 'issuer == "one" && has(claims.admin)'}, OWN], [1]),
    ],
)
def test_a_shape_that_tells_issuers_apart(rules, at_risk):
    assert found(*rules, issuers=[ONE, TWO]) == [("shared_subjects", n) for n in at_risk]


def test_an_issuer_that_a_rule_names_must_exist():
    for when in ('issuer != "apis"', '!(issuer in ["api", "other"])', '"apis" == issuer'):
        assert found(EVERY_ROW | {"when": when}) == [("unknown_issuer", 0)]
    assert found(EVERY_ROW | {"when": 'issuer != "" && issuer == "api"'}) == []


REVOKING = {"ask": asking("[claims.jti]")["ask"]}


@pytest.mark.parametrize(
    ("staff", "rule", "is_risk"),
    [
        (REVOKING, OWN, True),
        ({}, EVERY_ROW | {"when": 'issuer == "staff"'}, True),
        ({}, OWN, False),
        ({"require": "claims.is_staff"}, EVERY_ROW | {"when": 'issuer == "staff"'}, False),
        ({"audience": "staff"}, EVERY_ROW | {"when": 'issuer == "staff"'}, False),
        ({"secret": LOGIN_SECRET}, EVERY_ROW | {"when": 'issuer == "staff"'}, False),
    ],
)
def test_issuers_that_take_each_others_tokens(staff, rule, is_risk):
    issuers = [{"name": name, "secret": SECRET, "cookie": name} for name in ("staff", "users")]
    issuers[0] |= staff
    assert found(rule, issuers=issuers) == [("shared_key", 0)] * is_risk


@pytest.mark.parametrize(
    ("sql", "allow", "is_risk"),
    [
        ("SELECT EXISTS (SELECT FROM m WHERE u = $1)", "size(answer.rows) > 0", True),
        ("SELECT count(*) FROM m WHERE u = $1", "answer.rows.size() == 1", True),
        ("SELECT count(*) n FROM m WHERE u = $1", "size(answer.rows) > 0 && answer.rows[0].n > 0", False),
        ("SELECT count(*) FROM m WHERE u = $1 HAVING count(*) > 0", "size(answer.rows) > 0", False),
        ("SELECT 1 WHERE EXISTS (SELECT FROM m WHERE u = $1)", "size(answer.rows) > 0", False),
    ],
)  # fmt: skip
def test_counting_the_rows_of_a_statement_that_always_gives_one(sql, allow, is_risk):
    rule = EVERY_ROW | {"ask": {"authorizer": "db", "input": "[claims.sub]", "allow": allow}}
    policy = config(authorizers={"db": AUTHORIZERS["db"] | {"sql": sql}}, shapes=items(rule))
    assert [risk.code for risk in risks.find(policy)] == ["always_one_row"] * is_risk


def test_a_shape_accepts_only_the_codes_that_it_lists_and_only_for_itself():
    rules = [filtered("org = $1", "claims.user_metadata.org"), BY_ORG]
    shapes = {name: {"table": name, "rules": "set"} for name in "abc"}
    shapes["a"]["accept"] = ["shadowed_rule"]
    closed = [
        (r.code, r.closes) for r in risks.find(config(rule_sets={"set": rules}, shapes=shapes))
    ]
    assert sorted(closed) == [("editable_claim", ("a", "b", "c")), ("shadowed_rule", ("b", "c"))]


ACTIVE, TEAM = "claims.session.activeOrganizationId", "claims.session.activeTeamId"
IN_NO_OTHER_TEAM = f"{TEAM} == null || {TEAM} in facts.rows"
OF_MEMBERS = "org = $1 AND org IN (SELECT org FROM member WHERE person = $2)"


@pytest.mark.parametrize(
    ("rule", "is_risk"),
    [
        (filtered("org = $1", ACTIVE), True),
        (filtered("team = $1", 'claims["session"]["activeTeamId"]'), True),
        (EVERY_ROW | {"when": f'{ACTIVE} == "hq"'}, True),
        (filtered("org = $1", ACTIVE, when=f"{ACTIVE} in facts.orgs"), False),
        (asking(f"[{ACTIVE}, claims.sub]", **filtered("org = $1", ACTIVE)), False),
        (filtered(OF_MEMBERS, ACTIVE, "claims.sub"), False),
        (filtered("org = $1", "claims.activeOrganizationId"), False),
        (filtered("org = $1", ACTIVE, when=f"{ACTIVE} in claims.user.orgs"), False),
        (OWN | {"and": [filtered("org = $1", ACTIVE)]}, False),
        (filtered("org = $1 AND owner = $2", ACTIVE, "claims.user.id"), False),
        (filtered("org = $1 OR owner = $2", ACTIVE, "claims.user.id"), True),
        (filtered("id IN (SELECT id FROM t WHERE org = $1)", ACTIVE), True),
        (filtered("org = $1", ACTIVE, when="size(facts.rows) > 0"), True),
        (filtered("org = $1 AND (shared OR owner = $2)", ACTIVE, "claims.user.id"), True),
        (filtered("NOT deleted") | {"and": [filtered("org = $1", ACTIVE)]}, True),
        (filtered("team = $1", TEAM, when=f"{ACTIVE} in facts.orgs"), True),
        (filtered("team = $1", TEAM, when=f"{ACTIVE} in facts.orgs && {TEAM} != null"), True),
        (
            filtered("team = $1", TEAM, when=f"{ACTIVE} in facts.orgs && {TEAM} in facts.rows"),
            False,
        ),
        (filtered("team = $1", TEAM, when=f"{TEAM} in facts.orgs"), False),
        (filtered("team = $1", TEAM, when=f"{TEAM} in facts.orgs || claims.admin"), False),
        (filtered("team = $1", TEAM, when=f"{ACTIVE} in facts.orgs || claims.admin"), True),
        (filtered("org = $1", ACTIVE, when=f"size({ACTIVE}) == 32"), True),
        (
            filtered("org = $1", ACTIVE, when=f"{ACTIVE} in facts.orgs && ({IN_NO_OTHER_TEAM})"),
            False,
        ),
    ],
)
def test_the_organisation_that_a_session_last_chose_is_no_membership(rule, is_risk):
    assert found(rule) == [("stale_membership", 0)] * is_risk
