import pytest

from tests.support.core import core, reason, sent, token

OPEN = [{"all_rows": True}]
SERVICE = core(
    prefix="/sync",
    rule_sets={"open": OPEN},
    shapes={
        "a": {"table": "a", "path": "/o/{org}", "rules": "open"},
        "b": {"table": "b", "path": "/o/{org}", "rules": "open", "anonymous": True},
        "c": {"table": "c", "rules": "open"},
        "c2": {"table": "c", "path": "/v1/shape", "rules": "open"},
        "d": {"table": "d", "rules": "open"},
        "d2": {"table": "d", "path": "/sync/v1/shape", "rules": "open"},
    },
)


@pytest.mark.parametrize(
    ("target", "signed_in", "anonymous"),
    [
        ("/o/1?table=a", "a", "missing_credentials"),
        ("/o/1?table=PUBLIC.b", "b", "b"),
        ("/o/1?table=c", "no_shape", "missing_credentials"),
        ("/o/1", "table_required", "table_required"),
        ("/sync/o/1?table=a", "not_found", "not_found"),
        ("/sync/shapes/c", "c", "missing_credentials"),
        ("/shapes/c", "not_found", "not_found"),
        ("/v1/shape", "c2", "missing_credentials"),
        ("/v1/shape?table=d", "shape_mismatch", "missing_credentials"),
        ("/sync/v1/shape?table=c", "ambiguous_shape", "missing_credentials"),
        ("/sync/v1/shape?table=d", "d2", "missing_credentials"),
    ],
)
def test_path_and_table_pick_the_shape(target, signed_in, anonymous):
    outcomes = [SERVICE.now(bearer, target) for bearer in (token(), None)]
    found = [o.record.shape if reason(o) == "allowed" else reason(o) for o in outcomes]
    assert found == [signed_in, anonymous]


def test_a_shape_token_is_for_the_prefixed_path_and_electric_gets_its_own():
    bearer = token(shape={"table": "t"})
    outcome = SERVICE.now(bearer, "/sync/v1/shape?table=t")
    assert (outcome.target.startswith("/v1/shape?"), sent(outcome)["table"]) == (True, "public.t")
    assert reason(SERVICE.now(bearer, "/v1/shape?table=t")) == "shape_token_scope"
