import json
from urllib.parse import unquote_to_bytes

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from authz.decision.outcomes import Allow
from authz.decision.request import Proxy
from authz.telemetry import log
from tests.support.core import (
    ELECTRIC_SECRET,
    core,
    finish,
    items,
    query,
    reason,
    sent,
    token,
    unmarked,
)
from tests.support.requests import CLAIM, POLICY, requests

SHAPE = {"table": "items", "where": "org_id = $1", "params": ["acme-secret"]}
STATED = "/v1/shape?" + query(table="items", where="org_id = $1", p1="acme-secret")
SUBSET_KEYS = {"where", "params", "limit", "offset", "order_by", "where_expr", "order_by_expr"}
PROTOCOL = {"offset", "handle", "live", "live_sse", "cursor", "log", "replica", "cache-buster"}


def as_electric_reads(target, method, body):
    """Written apart from the service's parser: the last key wins, and a body overrides the URL."""
    path, _, raw = target.partition("?")
    assert path == "/v1/shape"
    decode = lambda text: unquote_to_bytes(text.replace("+", " ")).decode()  # noqa: E731
    pairs = (piece.partition("=") for piece in raw.replace(";", "&").split("&") if piece)
    params = {decode(name): decode(value) for name, _, value in pairs}
    posted = json.loads(body) if method == "POST" and body else {}
    has_subset = bool(posted) or any(name.startswith("subset") for name in params)
    params |= {key: value for key, value in posted.items() if key not in SUBSET_KEYS}
    shape = {k: v for k, v in params.items() if k not in PROTOCOL and not k.startswith("subset__")}
    return shape, has_subset


def names(text):
    return set(text.replace('"', "").lower().split(","))


SERVICE, SHARING = core(**POLICY), core(**POLICY, history="all")


@settings(max_examples=3000)
@given(requests(), st.booleans())
def test_any_request_is_denied_or_means_exactly_the_grant(drawn, unchanged):
    who, request = drawn
    request.proxy = Proxy(can_rewrite=not unchanged)
    outcome = finish((SHARING if unchanged else SERVICE).decider.decide(request))
    event(reason(outcome))
    if not isinstance(outcome, Allow):
        assert 400 <= outcome.status < 500
        assert ELECTRIC_SECRET not in str(outcome)
        return
    assert who in ("shape token", "login")
    assert request.method in ("GET", "HEAD") or request.body is not None
    shape, has_subset = as_electric_reads(
        request.target if unchanged else outcome.target, request.method, request.body
    )
    assert shape.pop("secret", None) == (None if unchanged else ELECTRIC_SECRET)
    assert shape.pop("table").lower().replace('"', "") in ("items", "public.items")
    columns, granted = names(shape.pop("columns")), set(CLAIM["columns"])
    assert columns == granted if who == "shape token" else columns <= granted
    queryable = shape.pop("queryable_columns", "")
    if queryable or has_subset or not unchanged:
        assert names(queryable) == granted
    assert unmarked(shape) == {"where": CLAIM["where"], "params[1]": "a"}


def test_the_upstream_url_has_one_order_and_one_encoding():
    service = core(electric={"secret": "s&é", "source_id": "src", "pass_params": ["newer"]})
    claim = {"table": '"T"', "where": "a = $1", "params": ["é +"], "columns": ["id", "B"]}
    stated = query(
        live="true", newer="a b", columns='id,"B"', p1="é +", where="a = $1", table='"T"'
    )
    assert service.now(
        token(shape=claim), f"/v1/shape?{stated}&cursor&other=1&handle=%41"
    ).target == (
        "/v1/shape?table=public.%22T%22"
        "&where=%28a%20%3D%20%241%29%20AND%20%242%3A%3Atext%20IS%20NOT%20NULL"
        "&params%5B1%5D=%C3%A9%20%2B&params%5B2%5D=3fbb5996a01b87fb74628f6c9c35acdc"
        "&columns=%22B%22%2Cid&queryable_columns=%22B%22%2Cid"
        "&cursor=&handle=A&live=true&newer=a%20b&source_id=src&secret=s%26%C3%A9"
    )


@pytest.mark.parametrize(
    "change",
    [
        {"table": None},
        {"table": ["items"]},
        {"namespace": 1},
        {"where": None},
        {"where": "a\0"},
        {"params": "a"},
        {"params": [None]},
        {"params": [1.5]},
        {"params": [["a"]]},
        {"params": ["\ud800"]},
        {"params": {"2": "a"}},
        {"columns": [""]},
        {"columns": [1]},
        {"columns": {}},
        {"columns": False},
        {"columns": " "},
        {"queryable_columns": []},
        {"replica": "FULL"},
        {"subsets": "false"},
        {"Where": "x"},
    ],
    ids=ascii,
)
def test_a_mistake_in_the_claim_grants_nothing(change):
    assert reason(core().now(token(shape=SHAPE | change), STATED)) == "invalid_shape_claim"


@pytest.mark.parametrize("claim", [None, "items", [], True])
def test_a_claim_that_is_no_object_does_not_fall_back_to_the_policy(claim):
    service = core(shapes=items({"all_rows": True}))
    assert reason(service.now(token(shape=claim), "/v1/shape?table=items")) == "invalid_shape_claim"


def test_a_denial_names_what_differs_and_none_of_the_grant():
    outcome = core().now(token(shape=SHAPE), "/v1/shape?table=items&where=true")
    assert "where, params" in outcome.message
    assert "acme-secret" not in outcome.body.decode()
    assert "org_id" not in outcome.body.decode()


def test_a_remembered_grant_is_checked_against_each_request():
    service, bearer = core(), token(shape=SHAPE | {"replica": "default", "subsets": False})
    assert reason(service.now(bearer, STATED)) == "allowed"
    assert reason(service.now(bearer, STATED + "&replica=full")) == "shape_mismatch"
    assert reason(service.now(bearer, STATED + "&subset%5F_limit=1")) == "subsets_not_allowed"
    assert reason(service.now(bearer, STATED, "POST", body=b'{"limit":1}')) == "subsets_not_allowed"
    assert reason(service.now(token(shape=SHAPE | {"params": ["x"]}), STATED)) == "shape_mismatch"


def test_an_exception_denies_and_its_text_is_not_logged():
    class Broken:
        async def authenticate(self, request):
            raise KeyError(request.headers[b"authorization"].decode())

    service, bearer = core(), token(shape=SHAPE)
    service.authenticator.authenticate = Broken().authenticate
    log.take()
    outcome = service.now(bearer, STATED)
    lines = log.take()
    assert (outcome.status, outcome.reason, "KeyError" in lines) == (503, "internal_error", True)
    assert bearer not in lines + str(outcome)


@pytest.mark.parametrize(
    ("target", "body", "expected"),
    [
        (STATED + "&" * 2000, b"", "invalid_query"),
        (STATED + "&x=" + "x" * 50_000, b"", "target_too_long"),
        (STATED, b'{"where":[' + b"{}," * 60_000 + b"{}]}", "invalid_body"),
        (STATED, b'{"limit":' + b"9" * 100_000 + b"}", "invalid_body"),
        (STATED, b'{"where":"true","where":"true"}', "invalid_body"),
        (STATED, '{"where":"true"}'.encode("utf-16"), "invalid_body"),
        (STATED, b" " * (2**20 + 1), "body_too_large"),
    ],
    ids=range(7),
)
def test_input_past_a_limit_is_the_requests_fault(target, body, expected):
    assert reason(core().now(token(shape=SHAPE), target, "POST", body=body)) == expected


def test_params_sent_as_text_are_counted_too():
    body = json.dumps({"params": json.dumps(dict.fromkeys(range(30_000), 1))}).encode()
    assert reason(core().now(token(shape=SHAPE), STATED, "POST", body=body)) == "invalid_query"


def test_commas_inside_a_string_are_not_values():
    ids = {"where": "id = ANY($1)", "params": {"1": "{" + '"a\\",' * 40_000 + "b}"}}
    assert (
        reason(core().now(token(shape=SHAPE), STATED, "POST", body=json.dumps(ids).encode()))
        == "allowed"
    )


def test_a_strangers_body_is_not_even_decoded():
    assert reason(core().now(None, STATED, "POST", body=lambda: 1 / 0)) == "missing_credentials"


def test_limits_are_settings():
    bearer = token(shape=SHAPE)
    assert reason(core(limits={"token": "100"}).now(bearer, STATED)) == "token_too_large"
    assert (
        reason(core(limits={"body": "10"}).now(bearer, STATED, "POST", body=b" " * 11))
        == "body_too_large"
    )
    assert (
        reason(core(limits={"target": "50"}).now(token(shape=SHAPE), STATED)) == "target_too_long"
    )


def test_cors_allows_any_origin_without_credentials_by_default():
    outcome = core().now(token(shape=SHAPE), STATED, origin="https://any.example")
    headers = dict(outcome.headers)
    assert sent(outcome)["secret"] == ELECTRIC_SECRET
    assert ELECTRIC_SECRET not in repr(outcome)
    assert (headers["access-control-allow-origin"], headers["vary"]) == (
        "*",
        "Authorization, Origin",
    )
    assert "access-control-allow-credentials" not in headers
