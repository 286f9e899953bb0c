import json

import pytest

from tests.support.core import core, items, query, reason, token

EVERY_ROW = {"all_rows": True}
GRANTS = {
    "a filter": (core(shapes=items()), token(org_id="a"), "/shapes/items?"),
    "no filter": (core(shapes=items(EVERY_ROW)), token(), "/shapes/items?"),
    "anonymous": (core(shapes=items(EVERY_ROW, anonymous=True)), None, "/shapes/items?"),
    "a shape token": (core(), token(shape={"table": "items"}), "/v1/shape?table=items&"),
    "unchecked_subsets": (
        core(shapes=items(), electric={"unchecked_subsets": True}),
        token(org_id="a"),
        "/shapes/items?",
    ),
}


@pytest.fixture(params=GRANTS)
def reasons(request):
    service, bearer, target = GRANTS[request.param]

    def reasons(order_by):
        posted = json.dumps({"order_by": order_by}).encode()
        return {
            reason(service.now(bearer, target + query(subset__order_by=order_by))),
            reason(service.now(bearer, target, "POST", body=posted)),
        }

    return reasons


@pytest.mark.parametrize("order_by", ["", "id", "1", '"Title" DESC NULLS LAST,id asc', "(größe)"])
def test_sort_keys_pass(reasons, order_by):
    assert reasons(order_by) == {"allowed"}


@pytest.mark.parametrize(
    "order_by",
    [
        "id LIMIT (SELECT count(*) FROM users)",
        "id OFFSET (SELECT 1)",
        "id FETCH FIRST (SELECT 1) ROWS WITH TIES",
        "id LIMIT ALL",
        "id FOR UPDATE",
        "id; select 1",
        "id --",
        "id\0",
        "(SELECT 1)",
        "id USING <",
        "lower(title)",
        "title::int",
        'title COLLATE "C"',
        "items.id",
        "items.*",
        "$1",
        "'id'",
        "id" + "+1" * 4000,
        ["id"],
    ],
    ids=lambda order_by: ascii(order_by)[:40],
)
def test_anything_else_is_refused_on_every_grant(reasons, order_by):
    assert reasons(order_by) == {"unsafe_subset"}
