"""A newcomer's common mistakes, and what each is told to do."""

import pytest

from authz.loader import cautions
from authz.loader.document import ConfigError
from tests.support.core import SECRET, config, core, items, load_text, token


def warned(*rules, **settings):
    return str(list(cautions.warnings(config(shapes=items(*rules, **settings)))))


def test_an_expression_that_yaml_has_split():
    text = f"""
    issuers: [{{name: app, secret: {SECRET}}}]
    shapes: {{a: {{table: a, rules: [{{where: id = ANY($1), params: [claims.a.map(r, r.id)]}}]}}}}
    """
    with pytest.raises(ConfigError, match='put "quotes" around the expression'):
        load_text(text)


def test_exists():
    assert "column = ANY($1)" in warned({"where": "EXISTS (SELECT 1 FROM members)"})


def test_a_list_of_maps_as_a_parameter():
    service = core(shapes=items({"where": "id = ANY($1)", "params": ["claims.teams"]}))
    assert "map(row, row.id)" in service.now(token(teams=[{"id": 1}])).message


@pytest.mark.parametrize(
    ("when", "is_warned"), [("claims.sub == null", True), ("!has(claims.sub)", False)]
)
def test_asking_whether_a_visitors_claim_is_null(when, is_warned):
    said = warned({"when": when, "all_rows": True}, anonymous=True)
    assert ("test for it with has()" in said) == is_warned


def test_a_star_that_is_no_pattern():
    assert "matches only a *" in warned(columns=["id", "meta_*"])
    assert "matches only a *" in warned(match={"view": "*"})
    issuer = {"name": "a", "secret": SECRET, "audience": "https://*.example.com"}
    assert ("issuers", 0, "audience") in dict(cautions.warnings(config(issuers=[issuer])))


def test_a_wider_rule_that_is_never_tried():
    assert "never tried" in warned({"where": "published"}, {"when": "true", "all_rows": True})


def test_asking_for_sub_when_the_subject_is_another_claim():
    issuer = {"name": "a", "session": {"url": "https://a.example", "subject_claim": "user.id"}}
    shapes = items({"when": "!has(claims.sub)", "where": "published"})
    assert "claims.user.id" in str(list(cautions.warnings(config(issuers=[issuer], shapes=shapes))))
