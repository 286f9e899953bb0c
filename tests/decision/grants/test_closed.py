import pytest

from authz.base.risks import RiskCode
from authz.decision.grants.closed import shape_tokens_of
from authz.decision.request import Request
from tests.support.core import GATEKEEPER_SECRET, Core, config, items, sent_headers, token

pytestmark = pytest.mark.anyio
POLICY = config(
    shapes=items() | {"other": {"table": "other", "rules": [{"all_rows": True}]}},
    gatekeeper={"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET},
)


@pytest.mark.parametrize(
    ("closed", "refused"),
    [
        ("items", {"by path", "by table", "gatekeeper"}),
        (shape_tokens_of("api"), {"shape token"}),
        (shape_tokens_of("gatekeeper"), {"gatekeeper"}),
    ],
)
async def test_only_what_is_closed_is_503_by_every_way_to_it(closed, refused):
    service, ann = Core(POLICY, closed={closed: RiskCode.DEFAULT_SECRET}), token(org_id="a")
    exchange = Request("POST", "/gatekeeper/items", sent_headers(ann), body=b"")
    outcomes = {
        "by path": await service.get(ann),
        "by table": await service.get(ann, "/v1/shape?table=items"),
        "another shape": await service.get(ann, "/shapes/other"),
        "shape token": await service.get(token(shape={"table": "a"}), "/v1/shape?table=a"),
        "gatekeeper": await service.gatekeeper.issue(exchange),
    }
    reasons = {way: one.reason for way, one in outcomes.items() if one.status != 200}
    assert reasons == dict.fromkeys(refused, "unsafe_policy")
