"""Credentials and keys as teams have them, through real proxies. Every other party is a mock."""

import base64
import functools

import pytest

from tests.support.certs import Authority
from tests.support.core import KeyPair, items, signed_as, token
from tests.support.deployment import ITEMS, Proxy, Service
from tests.support.remote import Remote, Reply

RAW = b"\xff" * 32
GATEWAY, PEM, ED = KeyPair(), KeyPair("RS256"), KeyPair("EdDSA")


@pytest.fixture(scope="module")
def parties(module_stack):
    authority = Authority(module_stack)
    private = module_stack.enter_context(Remote(authority.server_context()))
    egress = module_stack.enter_context(Remote())
    private.routes = {
        "/gateway": lambda seen: (
            {"keys": [GATEWAY.jwk()]}
            if seen.headers["authorization"] == "Bearer k"
            else Reply(status=401)
        ),
        "/edwards": {"keys": [ED.jwk(alg="Ed25519")]},
        "/session?disableRefresh=true": lambda seen: (
            {"sub": "ann"} if seen.headers["cookie"] == "sid_0=one; sid_1=two" else None
        ),
        "/acl": {"ok": True},
    }
    return authority, private, egress


@pytest.fixture(scope="module")
def proxy_for(module_stack, standin, parties):
    authority, private, egress = parties
    env = {"https_proxy": f"http://user:pw@{egress.address}", "no_proxy": "other.invalid"}
    env |= {"CA": authority.pem.replace("\n", "\\n"), "PEM": PEM.public_pem.replace("\n", "\\n")}
    beyond_the_proxy = f"https://keys.invalid:{private.address.port}"
    issuers = [
        {
            "name": "gateway",
            "header": "X-Gateway-Jwt",
            "jwks_url": f"{beyond_the_proxy}/gateway",
            "ca": "${CA}",
        }
        | {
            "jwks_headers": {"Authorization": "Bearer k"},
            "audience": "app",
            "audience_claim": "azp",
            "audience_optional": True,
        },
        {"name": "raw", "secret_base64": base64.b64encode(RAW).decode()},
        {"name": "pem", "public_key": "${PEM}"},
        {"name": "edwards", "jwks_url": f"{private.url}/edwards", "ca": "${CA}", "audience": "api"},
        {
            "name": "session",
            "cookie": "sid",
            "ca": "${CA}",
            "session": {"url": f"{private.url}/session?disableRefresh=true"},
        },
    ]
    rule = {
        "ask": {"authorizer": "acl", "input": "{}", "allow": "answer.ok"},
        "where": "org_id = 'b'",
    }
    service = Service(
        module_stack,
        standin,
        env=env,
        issuers=issuers,
        shapes=items(rule, table=ITEMS),
        authorizers={"acl": {"url": f"{private.url}/acl", "ca": "${CA}", "timeout": "5s"}},
    )
    return functools.cache(lambda kind: Proxy(module_stack, kind, service))


SITUATIONS = {
    "a gateway's header, with no audience": ({"X-Gateway-Jwt": GATEWAY.token()}, 200),
    "with Bearer, and the audience": (
        {"X-Gateway-Jwt": f"Bearer {GATEWAY.token(azp='app')}", "Authorization": "Bearer junk"},
        200,
    ),
    "with another audience": ({"X-Gateway-Jwt": GATEWAY.token(azp="other")}, 401),
    "its token as a bearer token": ({"Authorization": f"Bearer {GATEWAY.token()}"}, 401),
    "another's token in its header": ({"X-Gateway-Jwt": token(RAW)}, 401),
    "a key of raw bytes": ({"Authorization": f"Bearer {token(RAW)}"}, 200),
    "a PEM from an environment file": ({"Authorization": f"Bearer {PEM.token()}"}, 200),
    "a key labelled Ed25519": ({"Authorization": f"Bearer {signed_as('Ed25519', ED.key)}"}, 200),
    "a split session": ({"Cookie": "sid_1=two; other=1; sid_0=one"}, 200),
    "half of one": ({"Cookie": "sid_0=one"}, 401),
}


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy", "nginx"])
@pytest.mark.parametrize("situation", SITUATIONS)
def test_situation(proxy_for, standin, kind, situation):
    headers, status = SITUATIONS[situation]
    proxy = proxy_for(kind)
    standin.report()
    response = proxy.send("/shapes/items?offset=-1", headers=headers)
    assert (response.status, response.ids) == (status, [4, 5] if status == 200 else [])
    assert "x-gateway-jwt" in response.names("vary")
    for seen in standin.report()["requests"]:
        assert not seen["headers"].keys() & {"x-gateway-jwt", "authorization", "cookie"}


def test_only_the_outside_host_is_reached_through_the_egress_proxy(proxy_for, parties):
    _, private, egress = parties
    assert {seen.path for seen in egress.requests} == {f"keys.invalid:{private.address.port}"}
    assert egress.requests[0].headers["proxy-authorization"] == "Basic dXNlcjpwdw=="
