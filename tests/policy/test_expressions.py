"""An expression is given only what it may read, and its result is remembered by exactly that."""

import pytest

from authz.policy.expressions import Expression


@pytest.mark.parametrize(
    "source",
    [
        "has(claims.banned)",
        "has(claims . banned)",
        "has(.claims.banned)",
        '"banned" in claims',
        'claims["ban" + "ned"] == 1 || false',
        "claims['banned'] == 1",
        'claims[r"banned"] == 1',
        'claims["\\x62anned"] == 1',
        'claims["""banned"""] == 1',
        'claims.exists(key, key == "banned")',
        "[claims].exists(c, has(c.banned))",
        "size(claims) == 2 && claims.sub != ''",
        "claims.size() == 2",
        "'\"' != '' && has(claims.banned) && '\"' != ''",
        "claims[query.key] == 1",
    ],
)
def test_no_way_of_reading_a_claim_is_overlooked(source):
    expression = Expression(source)

    def holds(**claims):
        try:
            return expression.holds({"claims": {"sub": "a", **claims}, "query": {"key": "banned"}})
        except Exception:
            return False

    assert [holds(), holds(banned=1), holds()] == [False, True, False]


def test_values_that_python_calls_equal_are_told_apart():
    expression = Expression("type(claims.v) == bool")
    assert [expression.holds({"claims": {"v": v}}) for v in (True, 1, 1.0, "True")] == [True] + [
        False
    ] * 3
