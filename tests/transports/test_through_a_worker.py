"""The adapters, asked by independent clients: envoy-data-plane's classes, and plain HTTP."""

import base64
import json
import socket

import grpc
import pytest
from envoy_data_plane.envoy.config.core.v3 import HeaderMap, HeaderValue
from envoy_data_plane.envoy.service.auth import v3 as auth
from grpc_health.v1 import health_pb2, health_pb2_grpc
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.support.core import ELECTRIC_SECRET, query, token
from tests.support.deployment import Electric, Service, send
from tests.support.requests import CLAIM, POLICY, requests

STATED = "/v1/shape?" + query(table="items", where="org_id = $1", p1="a", columns="id,title")
BEARER = token(shape=CLAIM | {"history": "all"})


@pytest.fixture(scope="module")
def service(shared_stack):
    return Service(shared_stack, Electric("", ELECTRIC_SECRET), **POLICY)


@pytest.fixture(scope="module")
def channel(service):
    with grpc.insecure_channel(str(service.addresses["grpc"])) as channel:
        yield channel


def call(channel, data):
    answer = channel.unary_unary("/envoy.service.auth.v3.Authorization/Check")(data, timeout=10)
    return auth.CheckResponse.parse(answer)


def check(channel, path, headers, method="GET", raw=False, **http):
    if raw:
        http["header_map"] = HeaderMap(
            [HeaderValue(k, raw_value=v.encode()) for k, v in headers.items()]
        )
    else:
        http["headers"] = headers
    http = auth.AttributeContextHttpRequest(method=method, path=path, **http)
    attributes = auth.AttributeContext(request=auth.AttributeContextRequest(http=http))
    return call(channel, bytes(auth.CheckRequest(attributes)))


def pairs(options):
    return {option.header.key: option.header.value for option in options}


@settings(max_examples=600)
@given(drawn=requests(), raw=st.booleans())
def test_grpc_and_forward_auth_decide_alike(service, channel, drawn, raw):
    _, request = drawn
    # What a header and a protobuf string can both carry.
    assume(request.target.isprintable() and request.target == request.target.strip())
    headers = {"authorization": request.headers.get(b"authorization", b"").decode()}
    seen = {} if request.body is None else {"x-envoy-auth-partial-body": "false"}
    by_grpc = check(
        channel, request.target, headers | seen, request.method, raw, raw_body=request.body or b""
    )
    headers["X-Forwarded-Method"] = request.method
    if request.body is not None:
        headers["X-Electric-Body"] = base64.b64encode(request.body)
    by_http = service.ask(
        request.target.encode(), route="/forward-auth/rewrite-with-body", headers=headers
    )
    if by_http.status == 200:
        assert by_grpc.status.code == 0
        assert pairs(by_grpc.ok_response.headers) == {":path": by_http.header("x-electric-uri")}
    else:
        assert by_grpc.status.code != 0
        denied = by_grpc.denied_response
        assert (denied.status.code, json.loads(denied.body)) == (by_http.status, by_http.json)


def test_a_grpc_allow_is_complete_without_help_from_envoys_configuration(channel):
    ok = check(
        channel, STATED, {"authorization": f"Bearer {BEARER}", "x-electric-any": "1"}
    ).ok_response
    assert {"authorization", "cookie", "x-electric-any"} <= set(ok.headers_to_remove)
    assert ok.headers[0].append_action.name == "OVERWRITE_IF_EXISTS_OR_ADD"
    appended = [
        o for o in ok.response_headers_to_add if o.append_action.name == "APPEND_IF_EXISTS_OR_ADD"
    ]
    assert pairs(appended) == {
        "vary": "Authorization, Origin",
        "cache-control": "private, no-cache",
    }


@pytest.mark.parametrize(("partial", "allowed"), [("false", True), ("true", False), (None, False)])
def test_a_body_is_trusted_only_when_envoy_says_it_is_whole(channel, partial, allowed):
    headers = {"authorization": f"Bearer {BEARER}"} | (
        {"x-envoy-auth-partial-body": partial} if partial else {}
    )
    assert (check(channel, STATED, headers, "POST", body="{}").status.code == 0) == allowed


@pytest.mark.parametrize("data", [b"", b"\xff\xff\xff"])
def test_an_empty_or_broken_check_is_denied(channel, data):
    answer = call(channel, data)
    assert answer.status.code != 0
    assert answer.denied_response.status.code >= 400


@pytest.mark.parametrize("head", [b"x: " + b"x" * 2**25, b"x:\r\n" * 400_000], ids=["long", "many"])
def test_an_endless_request_head_is_cut_off(service, head):
    with socket.create_connection(service.addresses["http"], 10) as connection:
        try:
            connection.sendall(b"GET /healthz HTTP/1.1\r\n" + head)
            answer = connection.recv(12)
        except ConnectionError:
            answer = b""
    assert answer in (b"", b"HTTP/1.1 400")
    assert send(service.url("http"), "/healthz").status == 200


def test_health(service, channel):
    answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert answer.status == answer.SERVING
    assert [send(service.url(name), "/healthz").status for name in ("http", "admin")] == [200, 200]


def test_each_route_keeps_to_what_the_proxy_promised(service):
    stock = service.ask(STATED, BEARER, "/forward-auth")
    assert (stock.status, ELECTRIC_SECRET in str(stock)) == (200, False)
    for extra in ("&cursor=a;b", "&cursor=%zz", "&secret=x", "&subset__limit=1"):
        assert (
            service.ask(STATED + extra, BEARER, "/forward-auth").json["error"] == "rewrite_required"
        )
    post = {"X-Forwarded-Method": "POST", "X-Electric-Body": "e30="}
    for route in ("/forward-auth", "/forward-auth/rewrite"):
        assert service.ask(STATED, BEARER, route, post).json["error"] == "body_not_seen"
    for text in ("{http.request.body_base64}", "e30=e30=", "e3 0="):
        answer = service.ask(
            STATED, BEARER, "/forward-auth/rewrite-with-body", post | {"X-Electric-Body": text}
        )
        assert answer.json["error"] == "body_not_seen"


def test_forward_auth_never_reads_its_own_query(service):
    own = f"/forward-auth/rewrite?{STATED.partition('?')[2]}"
    assert send(service.url("http"), own, BEARER).json["error"] == "invalid_forward_request"
    assert service.ask("/v1/shape", BEARER, own).json["error"] == "shape_mismatch"
    assert service.ask(STATED, BEARER, "/forward-auth/").status == 404
