import pytest

from authz.electric.filters import parse_filter, placeholders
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
