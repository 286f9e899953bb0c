import json
import time

import jwt
import pytest

from authz.decision.request import Request
from tests.support.core import (
    API,
    GATEKEEPER_SECRET,
    KeyPair,
    core,
    finish,
    items,
    query,
    reason,
    running,
    sent,
    sent_headers,
    token,
)  # fmt: skip

SETTINGS = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
TASKS = {"table": "tasks", "path": "/p/{project}", "subsets": False}
TASKS["rules"] = [
    {"when": "path.project in claims.projects", "where": "p = $1", "params": ["path.project"]}
]
SHAPES = items(columns=["id", "title"]) | {"tasks": TASKS}
ANN = token(sub="ann", org_id="a", projects=["p1"])
STATED = "/v1/shape?" + query(table="items", where="org_id = $1", p1="a", columns="id,title")


def ask(service, bearer=ANN, target="/gatekeeper/items", body=None, method="POST"):
    body = b"" if body is None else json.dumps(body).encode()
    return finish(service.gatekeeper.issue(Request(method, target, sent_headers(bearer), body)))


def token_of(issued):
    return issued.document["headers"]["Authorization"].removeprefix("Bearer ")


def expiry(bearer):
    return jwt.decode(bearer, options={"verify_signature": False})["exp"]


@pytest.fixture
def service():
    return core(shapes=SHAPES, gatekeeper=SETTINGS)


def test_the_answer_is_a_streams_options_and_its_token_works(service):
    issued = ask(service)
    assert issued.document["url"] == SETTINGS["url"]
    assert issued.document["params"]["params"] == {"1": "a"}
    assert {("cache-control", "no-store"), ("access-control-allow-origin", "*")} <= set(
        issued.headers
    )
    assert service.now(token_of(issued), STATED).target == service.now(ANN).target
    assert expiry(token_of(issued)) == pytest.approx(time.time() + 300, abs=5)


def test_stated_parameters_are_held_against_the_rules(service):
    assert ask(service, body={"columns": ["id"], "params": ["a"]}).document["params"][
        "columns"
    ] == ["id"]
    assert ask(service, target="/gatekeeper/items?params[1]=b").reason == "shape_mismatch"
    assert ask(service, body={"where": "true"}).reason == "shape_mismatch"
    assert ask(service, body={"columns": "id,secret"}).reason == "shape_mismatch"
    assert ask(service, body={"colums": ["id"]}).reason == "invalid_body"
    assert (
        ask(service, target="/gatekeeper/items?where=a", body={"where": "b"}).reason
        == "duplicate_parameter"
    )
    assert ask(service, body={"params": [1] * 10_000}).status == 413


def test_captures_and_the_ban_on_subsets_carry_into_the_token(service):
    assert ask(service, target="/gatekeeper/tasks").reason == "invalid_query"
    assert ask(service, target="/gatekeeper/tasks?path[project]=p2").reason == "no_matching_rule"
    bearer = token_of(ask(service, target="/gatekeeper/tasks", body={"path": {"project": "p1"}}))
    stated = "/v1/shape?" + query(table="tasks", where="p = $1", p1="p1")
    assert reason(service.now(bearer, stated)) == "allowed"
    assert reason(service.now(bearer, stated + "&subset__limit=1")) == "subsets_not_allowed"


def test_the_token_never_outlives_the_credential(service):
    brief = token(org_id="a", ttl=20)
    assert expiry(token_of(ask(service, brief))) == expiry(brief)
    assert ask(service, token(org_id="a", ttl=-2)).reason == "token_expired"
    own = {"iss": "electric-authz", "aud": "electric-authz", "shape": {"table": "items"}}
    assert reason(service.now(token(GATEKEEPER_SECRET, ttl=-1, **own), STATED)) == "token_expired"


def test_a_shape_token_cannot_buy_another(service):
    for bearer in (token_of(ask(service)), token(org_id="a", shape={"table": "items"})):
        assert ask(service, bearer).reason == "shape_token_scope"


def test_other_requests_are_refused(service):
    assert ask(service, None).status == 401
    assert ask(service, method="GET").status == 405
    assert ask(service, target="/gatekeeper/nope").status == 404


@pytest.mark.anyio
async def test_an_edge_replica_needs_only_the_published_keys(remote):
    pair = KeyPair()
    central = core(
        shapes=SHAPES, gatekeeper={"url": SETTINGS["url"], "private_key": pair.private_pem}
    )
    remote.routes["/jwks"] = central.gatekeeper.jwks
    assert "d" not in central.gatekeeper.jwks["keys"][0]
    bearer = token_of(ask(central))
    issuer = {"name": "central", "issuer": "electric-authz", "audience": "electric-authz"}
    async with running(
        issuers=[issuer | {"jwks_url": f"{remote.url}/jwks", "shape_tokens": True}]
    ) as edge:
        assert sent(await edge.get(bearer, STATED))["params[1]"] == "a"
    as_login = core(
        issuers=[API, {"name": "x", "public_key": pair.public_pem}],
        shapes=items({"all_rows": True}),
    )
    assert reason(as_login.now(bearer)) == "invalid_token"


def test_what_is_asked_and_what_is_signed_must_fit_in_a_token():
    service = core(shapes=SHAPES, gatekeeper=SETTINGS, limits={"token": 400})
    assert "query is longer" in ask(service, target="/gatekeeper/items?" + "a" * 401).message
    assert "too large for a token" in ask(service, token(org_id="a" * 150)).message


def test_a_capture_cannot_be_empty():
    service = core(shapes=SHAPES, gatekeeper=SETTINGS)
    assert ask(service, target="/gatekeeper/tasks?path[project]=").reason == "invalid_query"


def test_a_token_in_a_gatekeepers_name_is_no_login_even_without_a_shape():
    service = core(shapes=SHAPES, gatekeeper=SETTINGS)
    bearer = token(GATEKEEPER_SECRET, iss="electric-authz", aud="electric-authz", org_id="a")
    assert ask(service, bearer).reason == "invalid_token"
