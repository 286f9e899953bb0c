import json
import uuid

import pytest

from authz.decision.grants import sql_queue
from tests.support.core import core, items, query, reason, token

FILTERED, WHOLE = core(shapes=items()), core(shapes=items({"all_rows": True}))
NARROW = core(shapes=items(client_where="narrow"), electric={"url": "http://127.0.0.1:1"})
ANN = token(org_id="a")
LONG = "a" * 90_000


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """On a busy machine the queue would give up first, and answer 503."""
    monkeypatch.setattr(sql_queue, "_MAX_WAIT_SECONDS", 60)


def listed(count, form="{}"):
    return ",".join(form.format(number) for number in range(1, count + 1))


def subset(service, where, *params, **more):
    body = {"where": where, "params": {str(n): value for n, value in enumerate(params, 1)}, **more}
    return service.now(ANN, method="POST", body=json.dumps(body).encode())


def narrow(where, **params):
    return NARROW.now(ANN, "/shapes/items?" + query(where=where, **params))


@pytest.mark.parametrize(
    ("where", "params", "said"),
    [
        (f"title IN ({listed(1000, '$1')})", [LONG], "repeat over"),
        (" OR ".join(["title = $1"] * 4), [LONG], "repeat over"),
        (f"$1 IN ({listed(9, 'title')})", [LONG], "repeat over"),
        ("$1 BETWEEN SYMMETRIC title AND code", [LONG], "repeat over"),
        ("title = lower(upper(lower($1)))", [LONG], "repeat over"),
        ("title = $1::text::text::text::text", [LONG], "repeat over"),
        (f"(id = ANY(ARRAY[{listed(4000)}])) IN ({listed(1600, 'true')})", [], "parts"),
        (f"id IN ({listed(20_000, '1')})", [], "parts"),
        (f"lower(title) IN ({listed(3000, 'code')})", [], "calls"),
        ("title = ANY($1)", ["{" + LONG * 2 + "}"], "not a list"),
        ("title = ANY($1)", ["{" + "a," * 80_000 + "a}"], "parts"),
        (f"tags && $1 OR id IN ({listed(9000, '1')})", ["{" + "a," * 50_000 + "a}"], "parts"),
        (" OR ".join(["n=1"] * 9000), [], "parts"),
        (f"day IN ({listed(10_000, '$1')})", ["2020-01-01"], "parts"),
        (
            f"tags && $1 OR id IN ({listed(9000, '1')})",
            ["{" + listed(9, "a" * 90_000) + "}"],
            "parts",
        ),
        ("tags && $1", ["{" + listed(120, '"' + r"\"" * 2000 + '"') + "}"], "parts"),
        ("tags && $1", ["{" + "{{{a}}}," * 30_000 + "a}"], "parts"),
        ("$1::int[] && $2::int[]", ["{1}", "{2}"], "between values"),
        ("'aaaa' LIKE '%a%a%b'", [], "put a column"),
        ("COALESCE('aaaa', title) LIKE '%a%a%b'", [], "put a column"),
    ],
    ids=lambda value: str(value)[:40],
)
@pytest.mark.parametrize("service", [FILTERED, WHOLE], ids=["filtered", "whole"])
def test_what_electric_would_multiply_is_refused(service, where, params, said):
    outcome = subset(service, where, *params)
    assert (outcome.status, outcome.reason) == (400, "unsafe_subset")
    assert said in outcome.message


@pytest.mark.parametrize(
    "where",
    [
        "id = 9 ^ 99999999",
        "id = COALESCE(id + NULL, 9) ^ 99999999",
        "id = GREATEST(id * $1, 9) ^ 99999999",
        "id = ((id + NULL) IS NULL)::int4 ^ 99999999",
        "CONCAT(title || NULL, 'aaaa') LIKE '%a%a%b'",
        "like('aaaa', '%a%a%b')",
    ],
)
def test_what_electric_would_work_out_at_length_is_refused(where):
    assert reason(subset(WHOLE, where, None)) == "unsafe_subset"
    assert reason(subset(WHOLE, "(id + 1) ^ 2 > 2 ^ id AND lower(a || b) LIKE 'a'")) == "allowed"


def test_long_ordinary_lists_pass():
    ids = ",".join(str(uuid.UUID(int=number)) for number in range(25_000))
    for where, params in [
        ("id = ANY($1::uuid[])", ["{" + ids + "}"]),
        (f"id IN ({listed(10_000)})", []),
        (f"id IN ({listed(5000, '${}')})", [LONG[:100]] * 5000),
        ("title ILIKE $1 OR code ILIKE $1 OR note ILIKE $1", ["%word%"]),
    ]:
        assert reason(subset(FILTERED, where, *params)) == "allowed"


def test_sort_keys_are_bounded():
    assert reason(subset(WHOLE, "true", order_by=listed(100, "id"))) == "allowed"
    assert reason(subset(WHOLE, "true", order_by=listed(101, "id"))) == "unsafe_subset"


def test_a_shapes_own_filter_is_held_to_less():
    assert reason(narrow(f"lower(title) IN ({listed(25, 'code')})")) == "allowed"
    assert reason(narrow(f"lower(title) IN ({listed(26, 'code')})")) == "unsafe_subset"
    assert reason(narrow(f"title IN ({listed(9, '$1')})", p1="a" * 2000)) == "unsafe_subset"
    assert (
        reason(narrow(f"(id = ANY(ARRAY[{listed(99)}])) IN ({listed(99, 'done')})"))
        == "unsafe_subset"
    )
