"""What is sent for a filter. tests/e2e/test_live_changes.py shows why Electric needs it."""

import pytest

from authz import sign_shape_token
from authz.electric.corrections import Correction
from authz.electric.identifiers import Table
from authz.electric.shape import Grant
from tests.support.core import SECRET, core, items, query, reason, sent, token

NUMBERS = ", ".join(map(str, range(900)))
BRACKETS = "org_id = $1 AND (shared OR archived) IS NOT NULL"


def by_rule(where, *params):
    rule = {"where": where, "params": [f"claims.p[{n}]" for n in range(len(params))]}
    return core(shapes=items(rule)).now(token(p=params))


def by_token(where, *params):
    numbered = {f"p{number}": value for number, value in enumerate(params, 1)}
    signed = token(shape={"table": "items", "where": where, "params": params})
    return core().now(signed, "/v1/shape?" + query(table="items", where=where, **numbered))


@pytest.mark.parametrize("ask", [by_rule, by_token])
@pytest.mark.parametrize(
    "where",
    [
        "org_id=$1",
        "a = $1 AND  NOT b",
        "title || 'b' = $1",
        "a IN ($1, 'b') AND c IS NULL",
    ],
)
def test_a_filter_that_electric_reads_rightly_keeps_its_text_and_so_its_shape(ask, where):
    assert sent(ask(where, "a"))["where"] == where


@pytest.mark.parametrize("ask", [by_rule, by_token])
def test_brackets_that_would_be_lost_are_kept_by_a_cast(ask):
    expected = "org_id = $1 AND ((shared OR archived) = true)::bool IS NOT NULL"
    assert sent(ask(BRACKETS, "a"))["where"] == expected


def test_is_true_inside_a_comparison_is_sealed_once():
    sealed = Correction("c = (a IS NOT TRUE)").where
    assert ("= true)::bool" in sealed, Correction(sealed).where) == (True, sealed)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("title LIKE $1 || '%'", "a\\_b"),
        ("title NOT LIKE $1 || '%'", "a_b"),
        ("title NOT LIKE $1 || '%'", "a%b"),
        ("$1 = ANY(tags)", "a\\\\b"),
        ("NOT $1 = ANY(tags)", "a\\b"),
    ],
)
def test_a_value_that_electric_would_misread_is_denied(where, value):
    assert reason(by_rule(where, "ab")) == reason(by_token(where, "ab")) == "allowed"
    assert reason(by_rule(where, value)) == "expression_failed"
    assert reason(by_token(where, value)) == "invalid_shape_claim"


@pytest.mark.parametrize(
    ("where", "params"),
    [
        ("a IN (SELECT a FROM b LIMIT 1)", []),
        ("a IN (SELECT a FROM ONLY b)", []),
        ("a <> ALL($1)", ["{a,NULL}"]),
        ("a = ANY($1)", ["{{a},{b}}"]),
        ("a = (", []),
    ],
)
def test_a_token_that_cannot_be_corrected_is_neither_served_nor_signed(where, params):
    assert reason(by_token(where, *params)) == "invalid_shape_claim"
    with pytest.raises(ValueError, match=r"where|list"):
        sign_shape_token(SECRET, table="items", where=where, params=params)


def test_a_long_list_is_kept_from_electrics_index_and_the_grant_is_not():
    service = core(shapes=items(client_where="narrow"), electric={"url": "http://127.0.0.1:1"})
    got = sent(service.now(token(org_id="a"), "/shapes/items?" + query(where=f"id IN ({NUMBERS})")))
    assert got["where"].startswith("org_id = $1 AND ")
    assert got["where"].endswith(" IS TRUE")


def test_a_long_list_beside_contains_is_kept_from_the_index_too():
    where = "org_id = $1 AND tags @> $2"
    assert sent(by_rule(where, "a", ["x", "y"]))["where"] == where
    assert sent(by_rule(where, "a", list(range(200))))["where"] == f"{where} IS TRUE"


def test_a_proxy_that_cannot_rewrite_gets_only_the_corrected_form():
    service = core(shapes=items({"where": BRACKETS, "params": ["claims.org"]}), history="all")

    def ask(where):
        target = "/v1/shape?" + query(table="items", where=where, p1="a").replace("+", "%20")
        return reason(service.now(token(org="a"), target, can_rewrite=False))

    assert ask(BRACKETS) == "rewrite_required"
    assert ask(sent(by_rule(BRACKETS, "a"))["where"]) == "allowed"


def test_an_empty_list_is_not_sent_beside_a_subquery():
    where = "a = ANY($1) OR b <> ALL($1) OR id IN (SELECT id FROM t WHERE id IS NOT NULL)"
    grant, correction = Grant(Table("public", "t"), where, ("{}",)), Correction(where)
    assert correction.applied_to(grant).for_electric.where.startswith("false OR true OR id IN")
    assert "ANY($1)" in correction.applied_to(grant._replace(params=("{1}",))).for_electric.where
    where = where.replace("a = ANY($1) OR b <> ALL($1)", "a && $1 OR NOT a && $1 OR $1 <@ b")
    sent_where = Correction(where).applied_to(grant._replace(where=where)).for_electric.where
    negated = "((NOT a IS NULL) = true)::bool IS TRUE"
    assert sent_where.startswith(f"false OR {negated} OR (b IS NOT NULL OR (b @>")
