import contextvars
from urllib.parse import quote

import pytest

from authz.decision.request import Proxy, Request
from authz.decision.upstream.electrics import address_key
from authz.electric.filters import parse_filter, tables_in
from authz.loader.document import ConfigError
from authz.service.shadow import Shadow
from authz.shape_tokens.signing import sign_shape_token
from authz.telemetry import metrics
from tests.support.core import (
    API,
    GATEKEEPER_SECRET,
    SECRET,
    Core,
    config,
    core,
    finish,
    items,
    reason,
    sent,
    sent_headers,
    token,
)

BY_SCHEMA = core(shapes=items({"schema": "claims.tenant", "all_rows": True}))
ELECTRICS = {"eu": {"url": "http://eu", "secret": "eu-secret", "pass_params": ["newer"]}}
BY_REGION = {
    "electrics": ELECTRICS,
    "shapes": items({"electric": "claims.region", "all_rows": True}),
}


@pytest.mark.parametrize(
    ("tenant", "table"),
    [
        ("acme", "acme.items"),
        ("Acme", '"Acme".items'),
        ('a"."users', '"a"".""users".items'),
        ("a.b", '"a.b".items'),
    ],
)
def test_a_schema_is_one_identifier(tenant, table):
    assert sent(BY_SCHEMA.now(token(tenant=tenant)))["table"] == table


@pytest.mark.parametrize(
    "tenant",
    [
        "pg_catalog",
        "PG_temp",
        "pg_toast",
        "information_schema",
        "",
        "a" * 64,
        "a\0",
        7,
        None,
        ["a"],
        ...,
    ],
)
def test_a_schema_is_never_a_system_one_or_cut_short(tenant):
    assert reason(BY_SCHEMA.now(token(tenant=tenant))) == "expression_failed"


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ("items", "allowed"),
        ("acme.items", "allowed"),
        ("globex.items", "shape_mismatch"),
        ("acme.users", "no_shape"),
    ],
)
def test_a_client_may_name_only_its_own_schema(stated, expected):
    assert reason(BY_SCHEMA.now(token(tenant="acme"), f"/v1/shape?table={stated}")) == expected


OF_TEAMS = "team IN (SELECT id FROM members WHERE id IS NOT NULL)"
OF_ACMES_TEAMS = OF_TEAMS.replace("members", '"acme".members')


def by_schema(where, more=None, **sections):
    rule = {"schema": "claims.tenant", "where": where} | (more or {})
    return core(shapes=items(rule), **sections)


@pytest.mark.parametrize(
    "where",
    [
        "a IN (SELECT a FROM @members WHERE b IN (SELECT b FROM @teams t WHERE t.ok))",
        'a IN (SELECT a FROM public.plans) OR a IN (SELECT a FROM@"Odd one")',
        "title = 'é FROM x' /* FROM ü */ AND a IN (SELECT members.a FROM @members);",
        "members = 1",
    ],
)
def test_a_schema_holds_for_each_table_that_names_none(where):
    grant = by_schema(where.replace("@", "")).now(token(tenant="acme")).record.grant
    assert grant.where == where.replace("@", '"acme".')
    assert tables_in(parse_filter(grant.for_electric.where)) == tables_in(parse_filter(grant.where))


@pytest.mark.parametrize("tenant", ["acme", "select", 'a".b) OR (true', "$1", "a'; --", "é\\"])
def test_a_schema_is_one_identifier_in_every_filter_of_the_rule(tenant):
    service = by_schema("ok", {"and": [{"where": "team IN (SELECT id FROM members)"}]})
    where = sent(service.now(token(tenant=tenant)))["where"]
    assert tables_in(parse_filter(where)) == [(tenant, "members")]


def test_without_a_schema_a_subquery_is_sent_as_it_is_written():
    service = core(shapes=items({"where": OF_TEAMS}, table="app.items"))
    assert sent(service.now(token()))["where"] == OF_TEAMS


@pytest.mark.parametrize(
    ("stated", "is_allowed"),
    [(OF_TEAMS, True), (OF_ACMES_TEAMS, True), (OF_ACMES_TEAMS.replace("acme", "globex"), False)],
)
def test_a_client_may_state_the_filter_with_its_own_schema_or_with_none(stated, is_allowed):
    outcome = by_schema(OF_TEAMS).now(token(tenant="acme"), f"/shapes/items?where={quote(stated)}")
    if is_allowed:
        assert sent(outcome)["where"] == OF_ACMES_TEAMS
    else:
        assert reason(outcome) == "shape_mismatch"


@pytest.mark.parametrize(
    ("stated", "expected"), [(OF_TEAMS, "rewrite_required"), (OF_ACMES_TEAMS, "allowed")]
)
def test_a_request_that_goes_on_unchanged_must_state_the_schema(stated, expected):
    target = f"/v1/shape?table=acme.items&where={quote(stated)}"
    service = by_schema(OF_TEAMS, history="all")
    assert reason(service.now(token(tenant="acme"), target, can_rewrite=False)) == expected


@pytest.mark.anyio
async def test_the_gatekeepers_token_has_the_schema_in_its_subqueries():
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    service = by_schema(OF_TEAMS, issuers=[API], gatekeeper=gatekeeper)
    request = Request("POST", "/gatekeeper/items", sent_headers(token(tenant="acme")), body=b"")
    issued = (await service.gatekeeper.issue(request)).document
    bearer, target = issued["headers"]["Authorization"][7:], "/v1/shape?table=acme.items&where="
    assert (
        sent(await service.get(bearer, target + quote(OF_ACMES_TEAMS)))["where"]
        == (issued["params"]["where"])
    )
    assert reason(await service.get(bearer, target + quote(OF_TEAMS))) == "shape_mismatch"


def test_each_electric_gets_its_own_secret_and_parameters():
    service, target = core(**BY_REGION), "/shapes/items?newer=1"
    routed = service.now(token(region="eu"), target, can_route=True)
    assert (sent(routed)["secret"], sent(routed)["newer"], bool(routed.route)) == (
        "eu-secret",
        "1",
        True,
    )
    plain = service.now(
        token(shape={"table": "items"}), "/v1/shape?table=items&newer=1", can_route=True
    )
    assert ("eu-secret" in plain.target, "newer" in plain.target, plain.route) == (False, False, "")
    assert reason(service.now(token(region="us"), can_route=True)) == "expression_failed"
    assert reason(service.now(token(region="eu"))) == "electric_unavailable"


@pytest.mark.anyio
async def test_a_shape_token_and_the_gatekeeper_can_name_one():
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    service, target = (
        core(**BY_REGION, issuers=[API], gatekeeper=gatekeeper),
        "/v1/shape?table=items",
    )
    request = Request("POST", "/gatekeeper/items", sent_headers(token(region="eu")), body=b"")
    issued = (await service.gatekeeper.issue(request)).document["headers"]["Authorization"][7:]
    for bearer in (issued, sign_shape_token(SECRET, table="items", electric="eu")):
        assert sent(await service.get(bearer, target, can_route=True))["secret"] == "eu-secret"
    unknown = sign_shape_token(SECRET, table="items", electric="us")
    assert reason(await service.get(unknown, target, can_route=True)) == "invalid_shape_claim"


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"electrics": {"eu": {"secret": "s"}}}, "needs a url"),
        ({"shapes": BY_REGION["shapes"]}, "no electrics"),
        (
            {"electrics": ELECTRICS, "shapes": items({"electric": '"us"', "all_rows": True})},
            "not one of",
        ),
        (
            {"shapes": items({"schema": "claims.t", "all_rows": True}, table="app.items")},
            "a schema too",
        ),
    ],
)
def test_mistakes_fail_at_load(sections, said):
    with pytest.raises(ConfigError, match=said):
        config(**sections)


@pytest.mark.parametrize(
    ("url", "electrics", "proxys_urls", "expected"),
    [
        ("http://us", {}, ["http://us/"], "allowed"),
        ("http://us", {}, ["http://varnish", "http://us"], "allowed"),
        ("http://us", {}, ["http://old"], "electric_unavailable"),
        ("http://us", {}, ["http://old", None], "electric_unavailable"),
        ("http://us", {}, [], "allowed"),
        ("http://us", ELECTRICS, ["http://us"], "allowed"),
        ("http://us", ELECTRICS, ["http://eu"], "electric_unavailable"),
        ("http://us", ELECTRICS, ["http://eu", "http://us"], "electric_unavailable"),
        ("http://us", ELECTRICS, [], "electric_unavailable"),
        (None, {}, ["http://any", None], "allowed"),
        (None, {}, ["http://old"], "electric_unavailable"),
        (None, ELECTRICS, ["http://eu", None], "electric_unavailable"),
    ],
)
def test_the_defaults_secret_goes_only_to_a_proxy_that_was_set_up_for_it(
    url, electrics, proxys_urls, expected
):
    service = core(electrics=electrics, electric={"url": url} if url else {}, shapes=items())
    keys = list(map(address_key, proxys_urls))
    assert reason(service.now(token(org_id="a"), default_keys=keys)) == expected


def test_a_shadow_policy_may_name_another_electric_than_the_proxy_has():
    live, other = (
        config(electric={"url": url}, shapes=items()) for url in ("http://a", "http://b")
    )
    bearer, keys = f"Bearer {token(org_id='a')}", [address_key("http://a")]
    request = Request(
        "GET", "/shapes/items", sent_headers(authorization=bearer), proxy=Proxy(default_keys=keys)
    )
    metrics.take()
    comparing = Shadow(other, 1, live)._compare(request, Core(live).now(token(org_id="a")), "id")
    contextvars.Context().run(finish, comparing)  # it marks its context as a shadow's
    assert metrics.take()[metrics.SHADOW.series("items", "same")] == 1
