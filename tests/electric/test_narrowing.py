import pytest

from tests.support.core import core, items, query, reason, sent, token

RULE = {
    "where": "org = $1 OR owner = $1",
    "params": ["claims.org"],
    "and": [
        {
            "when": "has(claims.kinds)",
            "where": "kind = ANY($2) AND rank > $1",
            "params": ["3", "claims.kinds"],
        },
    ],
}
SHAPES = items(RULE, client_where="narrow", columns=["id", "room"])
SERVICE = core(shapes=SHAPES, electric={"url": "http://127.0.0.1:1"})


def ask(bearer=None, **params):
    return SERVICE.now(bearer or token(org="a"), "/shapes/items?" + query(**params))


def test_filters_are_joined_as_trees_and_numbered_in_one_row():
    got = sent(ask(token(org="a", kinds=["k"]), where="room = '$1' OR ROOM = $1", p1="r"))
    assert got["where"] == (
        "(org = $1 OR owner = $1) AND kind = ANY($3) AND rank > $2 AND (room = '$1' OR room = $4)"
    )
    assert [got[f"params[{n}]"] for n in range(1, 5)] == ["a", "3", '{"k"}', "r"]


def test_no_where_or_the_grants_own_changes_nothing():
    assert ask().target == ask(where=RULE["where"], p1="a").target == ask(p1="b").target


@pytest.mark.parametrize(
    "params",
    [
        *(
            {"where": f"{name} = 'x'"}
            for name in ("org", "ORG", '"org"', 'U&"or\\0067"', "items.org", "items::text")
        ),
        {"where": RULE["where"], "p1": "b"},
        {"where": "room = $2", "p2": "r"},
        {"where": "room = $0"},
        {"where": "room = $1"},
        {"where": "room = $1", "p1": "r", "p2": "unused"},
        {"where": "room = $1", "p1": "a\0"},
        {"where": "room::int = 1"},
        {"where": "id IN (SELECT 1)"},
        {"where": "true --"},
        {"where": "room LIKE '%_%t'"},
        {"where": "concat(room, 'a long line') LIKE '%_%'"},
        {"where": f"room LIKE '%{'_' * 201}'"},
        {"where": " OR ".join(["room LIKE '%a'"] * 6)},
        {"where": " "},
    ],
    ids=ascii,
)
def test_a_clients_filter_is_held_to_the_rules_for_subsets(params):
    assert reason(ask(**params)) == "unsafe_subset"


def test_a_remembered_filter_is_joined_to_each_callers_own_grant():
    found = [sent(ask(token(org=org), where="id = $1", p1=n)) for org, n in ("a1", "b1", "a2")]
    assert [one["params[1]"] + one["params[2]"] for one in found] == ["a1", "b1", "a2"]
