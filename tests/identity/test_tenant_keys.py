"""A realm or a key for each tenant, and tokens that name tenants which do not exist."""

import asyncio
import json
from collections import Counter

import pytest

from authz.decision.request import Request
from authz.identity import tenant_keys
from authz.loader.document import ConfigError
from authz.offline.evaluator import Evaluator
from authz.offline.explain import explain
from authz.offline.scenario import Scenario, request_with
from authz.telemetry import log
from tests.support.core import (
    GATEKEEPER_SECRET,
    KeyPair,
    config,
    items,
    reason,
    running,
    sent,
    sent_headers,
    token,
)
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ACME, GLOBEX = KeyPair(), KeyPair()
OWN_ROWS = items({"where": "org_id = $1", "params": ["tenant"]})


@pytest.fixture
def realms(remote):
    """By name. Others are 404."""
    held = {"acme": ACME, "globex": GLOBEX}

    def answer(seen):
        name, _, rest = seen.path.removeprefix("/realms/").partition("/")
        if name not in held and "*" not in held:
            return Reply(status=404)
        if rest == "keys":
            return {"keys": [(held.get(name) or held["*"]).jwk()]}
        return {
            "issuer": f"{remote.url}/realms/{name}",
            "jwks_uri": f"{remote.url}/realms/{name}/keys",
        }

    remote.routes["*"] = answer
    return held


def by_realm(remote, **more):
    issuer = {"name": "realms", "issuer": f"{remote.url}/realms/{{tenant}}", "audience": "api"}
    return running(issuers=[issuer | more], shapes=OWN_ROWS)


def from_realm(remote, name, key):
    return key.token(iss=f"{remote.url}/realms/{name}", aud="api", sub="ann")


async def test_a_tenants_key_verifies_only_its_own_tokens(remote, realms):
    async with by_realm(remote) as service:
        for name, key in [*realms.items()] * 2:
            assert sent(await service.get(from_realm(remote, name, key)))["params[1]"] == name
        assert len(remote.requests) == 4
        assert reason(await service.get(from_realm(remote, "globex", ACME))) == "invalid_token"
        assert reason(await service.get(from_realm(remote, "nobody", ACME))) == "invalid_token"


@pytest.mark.parametrize(
    "name",
    ["..", ".", "", "a/b", "acme/", "a?b", "a#b", "a%2Fb", "a@b", "a\\b", "acme\n", "ä", "a" * 200],
)
async def test_an_iss_cannot_steer_a_fetch(remote, realms, name):
    async with by_realm(remote) as service:
        assert reason(await service.get(from_realm(remote, name, ACME))) == "invalid_token"
    assert remote.requests == []


async def test_nor_can_a_tenants_discovery_document(remote):
    elsewhere = remote.url.replace("127.0.0.1", "localhost")
    remote.routes["*"] = {"issuer": f"{remote.url}/realms/acme", "jwks_uri": f"{elsewhere}/keys"}
    async with by_realm(remote) as service:
        assert reason(await service.get(from_realm(remote, "acme", ACME))) == "keys_unavailable"
    assert len(remote.requests) == 1


@pytest.mark.parametrize("answers_any_name", [False, True])
async def test_made_up_tenants_are_rationed_and_push_no_real_one_out(
    remote, realms, monkeypatch, answers_any_name
):
    monkeypatch.setattr(tenant_keys, "MAX_TENANTS", 2)
    monkeypatch.setattr(tenant_keys, "MAX_ON_TRIAL", 5)
    monkeypatch.setattr(tenant_keys, "VAIN_FETCHES_PER_SECOND", 0)
    realms |= {"*": GLOBEX} if answers_any_name else {}
    async with by_realm(remote, jwks_url=f"{remote.url}/realms/{{tenant}}/keys") as service:
        real = from_realm(remote, "acme", ACME)
        assert reason(await service.get(real)) == "allowed"
        flood = (service.get(from_realm(remote, f"x{n}", ACME)) for n in range(300))
        seen = Counter(map(reason, await asyncio.gather(*flood)))
        assert seen == {"invalid_token": 30, "too_many_tenants": 270}
        assert (reason(await service.get(real)), len(remote.requests)) == ("allowed", 31)


async def test_real_tenants_are_not_rationed(remote, realms, monkeypatch):
    monkeypatch.setattr(tenant_keys, "VAIN_FETCHES_PER_SECOND", 0)
    realms["*"] = ACME
    async with by_realm(remote, timeout="30s") as service:
        crowd = (service.get(from_realm(remote, f"real{n}", ACME)) for n in range(200))
        assert set(map(reason, await asyncio.gather(*crowd))) == {"allowed"}


async def test_keys_rotate_serve_through_an_outage_and_end_with_their_realm(remote, realms):
    async with by_realm(remote, refresh="100ms") as service:

        async def later(key):
            await asyncio.sleep(0.25)
            return reason(await service.get(from_realm(remote, "acme", key)))

        assert await later(ACME) == "allowed"
        realms["acme"] = new = KeyPair(kid="k2")
        assert [await later(ACME), await later(new)] == ["invalid_token", "allowed"]
        working, remote.routes["*"] = remote.routes["*"], Reply(status=500)
        (held,) = service.authenticator.tenant_keys
        assert (await later(new), held.is_down) == ("allowed", True)
        assert reason(await service.get(from_realm(remote, "globex", GLOBEX))) == "keys_unavailable"
        remote.routes["*"] = working
        del realms["acme"]
        await later(new)
        assert (await later(new), held.is_down) == ("invalid_token", False)


SECRETS = {"a": "hush-a" * 6, "b": "hush-b" * 6, "weak": "hush", "public": ACME.public_pem}


def with_keys(remote, kind="secret"):
    remote.routes["*"] = lambda seen: {"key": SECRETS.get(json.loads(seen.body)[0])}
    key_from = {"authorizer": "keys", "input": "[claims.env]", kind: "answer.key"}
    return {
        "issuers": [{"name": "environments", "key_from": key_from}],
        "authorizers": {"keys": {"url": remote.url}},
        "shapes": items({"where": "org_id = $1", "params": ["claims.env"]}),
    }


async def test_a_key_from_an_authorizer_is_one_tenants_and_is_never_shown(remote):
    log.take()
    async with running(**with_keys(remote)) as service:
        outcomes = [
            await service.get(token(SECRETS["a"], **claims))
            for claims in (
                {"env": "a"},
                {"env": "a"},
                {"env": "b"},
                {"env": "c"},
                {},
                {"env": "weak"},
            )
        ]
    assert list(map(reason, outcomes)) == [
        *["allowed"] * 2,
        *["invalid_token"] * 3,
        "keys_unavailable",
    ]
    assert len(remote.requests) == 4
    request = request_with("/shapes/items")
    request.headers = sent_headers(token(SECRETS["a"], env="a"))
    evaluator = Evaluator(config(**with_keys(remote)))
    report = await explain(evaluator, request, Scenario(None))
    assert (report["allowed"], "hush" in f"{report} {outcomes} {log.take()}") == (True, False)


async def test_such_a_key_is_bound_to_its_algorithm(remote):
    async with running(**with_keys(remote, "public_key")) as service:
        assert reason(await service.get(ACME.token(env="public"))) == "allowed"
        assert reason(await service.get(token(SECRETS["a"], env="a"))) == "invalid_token"
    async with running(**with_keys(remote)) as service:
        assert reason(await service.get(token(SECRETS["a"], env="public"))) == "keys_unavailable"
        assert (
            reason(await service.get(token(SECRETS["a"] * 2, "HS512", env="a"))) == "invalid_token"
        )


async def test_an_authorizer_that_is_down_is_no_bad_token(remote):
    sections = with_keys(remote)
    remote.routes["*"] = Reply(status=500)
    async with running(**sections) as service:
        assert reason(await service.get(token(SECRETS["a"], env="a"))) == "keys_unavailable"
        assert service.authenticator.tenant_keys[0].is_down


def refreshing(remote):
    sections = with_keys(remote)
    sections["issuers"][0]["refresh"] = "100ms"
    return running(**sections)


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (Reply(status=404), "invalid_token"),
        ({"key": None}, "invalid_token"),
        ({"key": "revoked"}, "keys_unavailable"),
        ({"key": 7}, "keys_unavailable"),
        ({"kye": SECRETS["a"]}, "keys_unavailable"),
    ],
)
async def test_any_answer_ends_the_old_key_even_after_an_outage(remote, answer, expected):
    async with refreshing(remote) as service:
        bearer, seen = token(SECRETS["a"], env="a"), []
        for reply in (remote.routes["*"], Reply(status=500), answer, answer):
            remote.routes["*"] = reply
            await asyncio.sleep(0.25)
            seen.append(reason(await service.get(bearer)))
    assert seen == ["allowed", "allowed", expected, expected]


async def test_a_long_queue_is_no_outage_in_which_a_removed_key_serves(remote, monkeypatch):
    monkeypatch.setattr(tenant_keys, "_FETCHES_AT_ONCE", 1)
    sections = with_keys(remote)
    sections["issuers"][0] |= {"refresh": "100ms", "timeout": "500ms"}
    remote.routes["*"] = {"key": SECRETS["a"]}
    bearers = [token(SECRETS["a"], env=str(n)) for n in range(10)]
    async with running(**sections) as service:
        assert [reason(await service.get(bearer)) for bearer in bearers] == ["allowed"] * 10
        remote.routes["*"] = Reply({"key": None}, delay=0.15)
        await asyncio.sleep(0.25)
        outcomes = await asyncio.gather(*map(service.get, bearers))
    assert set(map(reason, outcomes)) == {"invalid_token", "too_many_tenants"}


async def test_a_long_queue_in_an_outage_is_told_as_the_outage(remote):
    sections = with_keys(remote)
    sections["issuers"][0] |= {"timeout": "100ms"}
    async with running(**sections) as service:
        (held,) = service.authenticator.tenant_keys
        held.is_down, held._turns = True, {False: asyncio.Semaphore(0)}
        assert reason(await service.get(token(SECRETS["a"], env="a"))) == "keys_unavailable"


async def test_a_new_key_in_an_outage_is_no_bad_token(remote):
    async with refreshing(remote) as service:
        await service.get(token(SECRETS["a"], env="a"))
        remote.routes["*"] = Reply(status=500)
        await asyncio.sleep(0.25)
        assert reason(await service.get(token(SECRETS["b"], env="a"))) == "keys_unavailable"


async def test_one_tenants_many_spellings_push_no_other_out(remote, monkeypatch):
    monkeypatch.setattr(tenant_keys, "MAX_TENANTS", 25)
    monkeypatch.setattr(tenant_keys, "VAIN_FETCHES_PER_SECOND", 0)
    sections = with_keys(remote)
    remote.routes["*"] = lambda seen: {"key": SECRETS[json.loads(seen.body)[0].strip()]}
    async with running(**sections) as service:
        await service.get(token(SECRETS["b"], env="b"))
        seen = [await service.get(token(SECRETS["a"], env="a" + " " * n)) for n in range(100)]
        assert Counter(map(reason, seen)) == {"allowed": 50, "too_many_tenants": 50}
        assert reason(await service.get(token(SECRETS["b"], env="b"))) == "allowed"


async def test_each_tenants_subjects_have_their_own_limits_also_through_the_gatekeeper(remote):
    gatekeeper = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
    sections = with_keys(remote) | {"gatekeeper": gatekeeper, "limits": {"shapes_per_minute": 1}}
    async with running(**sections) as service:
        for name in "ab":
            login = token(SECRETS[name], env=name, sub="bob")
            request = Request("POST", "/gatekeeper/items", sent_headers(login), body=b"")
            issued = (await service.gatekeeper.issue(request)).document["headers"]["Authorization"]
            assert reason(await service.get(login)) == "allowed"
            target = f"/v1/shape?table=items&where=org_id+%3D+%241&params[1]={name}"
            assert reason(await service.get(issued[7:], target)) == "allowed"


REALMS = {"name": "r", "issuer": "https://id.example.com/{tenant}", "audience": "a"}
KEY_FROM = {"authorizer": "keys", "input": "[claims.env]", "secret": "answer.key"}


@pytest.mark.parametrize(
    ("issuer", "said"),
    [
        (REALMS | {"issuer": "https://id.example.com/realms/*"}, "docs/tenants.md"),
        *[
            (REALMS | {"issuer": f"https://{host}/"}, "your provider's domain")
            for host in ("{tenant}", "{tenant}.com", "id.example.{tenant}", "10.0.{tenant}.1")
        ],
        (REALMS | {"issuer": "https://a.example.com/{tenant}/{tenant}"}, "once"),
        (
            REALMS | {"issuer": "https://a.example.com", "jwks_url": REALMS["issuer"]},
            "needs it too",
        ),
        (REALMS | {"shape_tokens": True}, "any tenant's shape"),
        ({"name": "k", "key_from": KEY_FROM, "shape_tokens": True}, "any tenant's shape"),
        ({"name": "k", "key_from": KEY_FROM | {"secret": "claims.key"}}, "answer and nothing else"),
        ({"name": "k", "key_from": KEY_FROM | {"input": "query"}}, "only claims"),
        ({"name": "k", "key_from": KEY_FROM | {"authorizer": "shown"}}, "also asked elsewhere"),
        ({"name": "k", "key_from": KEY_FROM | {"authorizer": "cached"}}, "keep a removed key"),
        (REALMS | {"key_from": KEY_FROM}, "must read tenant"),
        ({"name": "k", "key_from": KEY_FROM, "algorithms": ["RS256"]}, "HS256"),
    ],
)
def test_what_would_mix_tenants_up_fails_at_load(issuer, said):
    authorizers = {name: {"url": "https://a.example.com"} for name in ("keys", "shown")}
    authorizers["cached"] = {"url": "https://a.example.com", "cache": "1m"}
    facts = {"a": {"authorizer": "shown", "value": "answer"}}
    with pytest.raises(ConfigError, match=said):
        config(issuers=[issuer], authorizers=authorizers, facts=facts)


async def test_a_tenant_cannot_make_a_worker_hold_huge_keys(remote):
    usual = [ACME.jwk(), *(KeyPair(kid=f"{n:064}").jwk() for n in range(9))]
    remote.routes["/usual"] = {"keys": usual}
    remote.routes["/huge"] = {"keys": [ACME.jwk(), GLOBEX.jwk(kid="k" * 20_000)]}
    async with by_realm(remote, jwks_url=f"{remote.url}/{{tenant}}") as service:
        assert reason(await service.get(from_realm(remote, "usual", ACME))) == "allowed"
        refused = await service.get(from_realm(remote, "huge", ACME))
    assert (refused.status, "are over 10000 bytes" in refused.message) == (503, True)
