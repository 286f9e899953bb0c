"""The adapters' own checks, called in this process."""

import base64
import json

import pytest

from authz.service.check import Service
from authz.telemetry import log
from authz.transports import ext_authz_pb2 as pb
from authz.transports.ext_authz import Authorization
from authz.transports.forward_auth import ForwardAuth
from authz.transports.gatekeeper import GatekeeperRoutes
from authz.transports.http import Incoming, header_lines
from tests.support.core import GATEKEEPER_SECRET, core, query, run, token

KEY = "proxy-key-0123456789"
STATED = "/v1/shape?" + query(table="items", where="a")
SIGNED_IN = {
    "authorization": f"Bearer {token(shape={'table': 'items', 'where': 'a', 'history': 'all'})}"
}
OPEN, KEYED = Service(core()), Service(core(listen={"proxy_key": KEY}))


def by_http(route="/forward-auth/rewrite", service=OPEN, body=b"", **headers):
    given = {"x-forwarded-method": "GET", "x-forwarded-uri": STATED, **SIGNED_IN}
    given |= {f"x-{name.replace('_', '-')}": value for name, value in headers.items()}
    pairs = [(name.encode(), value.encode()) for name, value in given.items()]
    status, _, answer = run(
        ForwardAuth(service)(Incoming("GET", route.encode(), pairs, body, True))
    )
    return "allowed" if status == 200 else json.loads(answer)["error"]


def by_grpc(service=OPEN, metadata=(), headers=(), **http):
    sent = [
        pb.Header(key=k.encode(), value=v.encode()) for k, v in (SIGNED_IN | dict(headers)).items()
    ]
    request = pb.HttpRequest(**{"method": "GET", "path": STATED.encode(), "headers": sent, **http})
    message = pb.CheckRequest(attributes={"request": {"http": request}}).SerializeToString()
    answer = pb.CheckResponse.FromString(run(Authorization(service).check(message, metadata)))
    return (
        "allowed" if answer.status.code == 0 else json.loads(answer.denied_response.body)["error"]
    )


@pytest.mark.parametrize("key", [KEY, "", "wrong", KEY[:-1], KEY + "0", KEY.upper()])
def test_only_the_proxys_own_key_passes(key):
    expected = "allowed" if key == KEY else "invalid_proxy_key"
    assert by_http(service=KEYED, electric_authz_key=key) == expected
    assert by_grpc(KEYED, [("x-electric-authz-key", key)]) == expected


def test_a_proxy_that_sends_no_key_is_refused():
    assert by_http(service=KEYED) == by_grpc(KEYED) == "invalid_proxy_key"


@pytest.mark.parametrize("has_gatekeeper", [True, False])
def test_the_public_listener_decides_no_shape_request(has_gatekeeper):
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    service = Service(core(gatekeeper=gatekeeper)) if has_gatekeeper else OPEN
    headers = [(name.encode(), value.encode()) for name, value in SIGNED_IN.items()]
    asking = GatekeeperRoutes(service)(Incoming("GET", STATED.encode(), headers, b"", True))
    status, _, answer = run(asking)
    assert (status, b"Use POST /gatekeeper/NAME" in answer) == (404, True)


def test_a_proxy_must_ask_a_known_route_and_say_what_was_requested():
    assert by_http("/forward-auth/other") == "not_found"
    assert by_http(forwarded_method="") == by_http(forwarded_uri="") == "invalid_forward_request"
    assert by_http("/electric-refused") == "electric_unavailable"


def test_a_proxy_that_cannot_rewrite_gets_only_what_is_safe_as_it_stands():
    assert by_http("/forward-auth") == "allowed"
    assert by_http("/forward-auth", forwarded_uri=f"{STATED}&secret=x") == "rewrite_required"
    assert by_http("/forward-auth", forwarded_method="POST") == "body_not_seen"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (base64.b64encode(b"{}").decode(), "allowed"),
        ("e3 0=", "body_not_seen"),
        ("http: request body too large", "body_too_large"),
    ],
)
def test_caddys_copy_of_a_body_is_decoded_strictly(text, expected):
    route = "/forward-auth/rewrite-with-body"
    assert by_http(route, forwarded_method="POST", electric_body=text) == expected


@pytest.mark.parametrize(("partial", "expected"), [("false", "allowed"), ("true", "body_not_seen")])
def test_envoys_copy_of_a_body_must_be_whole(partial, expected):
    headers = {"x-envoy-auth-partial-body": partial}
    assert by_grpc(headers=headers, method="POST", body=b"{}") == expected


def test_a_header_cannot_span_lines():
    with pytest.raises(ValueError, match="span lines"):
        header_lines([("vary", "a\r\nx-electric-uri: /")])


def test_a_message_that_is_no_check_is_logged_as_such():
    log.take()
    answer = pb.CheckResponse.FromString(run(Authorization(OPEN).check(b"\xff\xff", ())))
    assert (answer.denied_response.status.code, "ValueError" in log.take()) == (503, True)
