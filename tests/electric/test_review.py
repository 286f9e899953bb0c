"""A filter held against its tables' schemas. Each pass has its own examples, in faults/."""

import pytest

from authz.electric.faults import PASSES
from authz.electric.identifiers import Table
from authz.electric.review import RISK_CODES, Review, schemaless_risks
from authz.electric.shape import Grant
from harness.faults import TABLES, examples_of, review_of

ITEMS, TEAMS = Table("public", "items"), Table("public", "teams")
ORDINARY = [
    *("sent IS NULL", "mood = 'good'", "mood = ANY($1)", "sent > $1", "account > 0"),
    *("account >= 0", "title LIKE $1 || '%'", "tags && $1", "$1 = ANY(tags)", "padded = $1"),
]


def names(risks):
    return [risk.name for risk in risks]


def sent(where, *params, accepted=()):
    return review_of(where, accepted).applied_to(Grant(ITEMS, where, params)).for_electric


@pytest.mark.parametrize("form", ["{}", "id IN (SELECT id FROM teams WHERE {})"])
@pytest.mark.parametrize("test", ORDINARY)
def test_an_ordinary_filter_has_no_risk(form, test):
    assert review_of(form.format(test)).risks == []


def test_a_plain_filter_needs_no_work_for_each_request():
    assert review_of("n = $1 AND title = ANY($2) AND day > $3").changes_nothing
    assert not any(
        review_of(f"{name} = $1").changes_nothing for name in ("mood", "padded", "price")
    )


def test_an_accepted_risk_hides_no_other():
    where = "lower(title) < 'a'"
    assert names(review_of(where).risks) == ["letter_case"]
    assert names(review_of(where, ["letter_case"]).risks) == ["text_order"]
    assert review_of(where, ["letter_case", "text_order"]).risks == []


def test_an_accepted_risk_denies_no_value():
    with pytest.raises(ValueError, match="15 digits"):
        sent("price > $1", "1234567890123456789")
    assert sent("price > $1", "1234567890123456789", accepted=["inexact_number"])


def test_a_value_with_a_correction_of_its_own_keeps_the_others():
    where = "id IN (SELECT id FROM teams WHERE padded = $1 AND mood = 'good' AND day > $2)"
    grant = sent(where, "a", "2020-01-01")
    assert grant.params == ("a", "2020-01-01", "a", "a  ")
    for part in ("padded IN ($3, $4)", "mood::text", "day BETWEEN", "id IS NOT NULL"):
        assert part in grant.where


@pytest.mark.parametrize("test", ["mood = 'good'", "padded = $1"])
def test_a_correction_by_types_hides_no_test_from_the_other_corrections(test):
    where = sent(f"(title LIKE 'a%' AND {test}) IS NOT TRUE", "a").where
    assert "title >= 'a'" in where


def test_a_partitioned_table_is_a_risk_only_in_a_subquery():
    schemas = dict.fromkeys((ITEMS, TEAMS), TABLES["partitioned"].schema)
    assert Review(ITEMS, None, schemas).risks == []
    (risk,) = Review(ITEMS, "id IN (SELECT id FROM teams)", schemas).risks
    assert (risk.name, "teams" in risk.cause) == ("partitioned_subquery", True)


@pytest.mark.parametrize("one", [p for p in PASSES if p.name in RISK_CODES], ids=lambda p: p.name)
def test_no_risk_is_found_without_types_that_types_would_clear(one):
    for where in {example.before for example in examples_of(one)} - TABLES.keys():
        for name in names(schemaless_risks(where)):
            others = set(RISK_CODES) - {name}
            assert name in names(review_of(where, others).risks)


def test_a_risk_of_form_is_found_without_types_unless_it_is_accepted():
    where = "a ILIKE 'b' AND c < 'd' AND e::uuid = $1 AND CASE WHEN f THEN true END"
    assert names(schemaless_risks(where)) == ["ilike_case", "unknown_form"]
    assert schemaless_risks(where, ["ilike_case", "unknown_form"]) == []
