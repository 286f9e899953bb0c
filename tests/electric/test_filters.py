import pytest

from authz.electric.filters import parse_filter, placeholders, revealed_columns
from authz.electric.sql import BadSql


@pytest.mark.parametrize(
    ("where", "found"),
    [
        ("a = $1 and b = any ( $2 )", {1: False, 2: True}),
        ("tags && $1 or $2 <@ tags or tags = $3::text[]", {1: True, 2: True, 3: True}),
        ("a = ANY(CAST($1 AS text[]))", {1: True}),
        ("a = ANY(ARRAY[$1, $2]) and company($3)", {1: False, 2: False, 3: False}),
        ("a = '$1' and \"$2\" = E'\\'$3' and b$4 = $x$ $5 $x$ /* $6 */ and c = $10", {10: False}),
    ],
)
def test_placeholders(where, found):
    assert placeholders(where) == found


@pytest.mark.parametrize(
    "where",
    [
        "~~ $1",
        "@> $1",
        "OPERATOR(=) a",
        "t LIKE OPERATOR(pg_catalog.||) $1",
        "a IN (SELECT b FROM t WHERE !~~ 'x')",
    ],
)
def test_an_operator_with_nothing_before_it_is_refused(where):
    with pytest.raises(BadSql, match="nothing before it"):
        parse_filter(where)
    assert parse_filter("-a < @ b").HasField("a_expr")


@pytest.mark.parametrize(
    ("beside", "is_revealed"),
    [
        ("a OR", True),
        ("(a OR true) AND", True),
        ("a IN (1, 2) AND", True),
        ("NOT a NOT IN (1, 2) AND", True),
        ("a NOT BETWEEN 1 AND 2 AND", True),
        ("a BETWEEN SYMMETRIC 1 AND 2 AND", True),
        ("NOT (a AND true) AND", True),
        ("true AND (true AND a IN (1, 2)) AND", True),
        ("a = $1 AND NOT a AND a = ANY($2) AND a IS NULL AND", False),
        ("a NOT IN (1, 2) AND a BETWEEN 1 AND 2 AND", False),
    ],
)
def test_tags_reveal_what_stands_before_a_subquery_or_in_a_branch(beside, is_revealed):
    found = revealed_columns(f"{beside} team IN (SELECT id FROM teams WHERE b OR c)")
    assert found == ({"team", "a"} if is_revealed else {"team"})
    assert revealed_columns(f"{beside} team = 1") == set()
