import asyncio

import jwt
import pytest

from tests.support.core import API, Core, KeyPair, config, hang_up_on, items, reason, running, token
from tests.support.remote import Remote, Reply

pytestmark = pytest.mark.anyio
OLD, NEW = KeyPair(kid="old"), KeyPair("EdDSA", kid="new")


def policy(remote, **settings):
    issuer = {"name": "login", "jwks_url": f"{remote.url}/jwks", "audience": "api", **settings}
    return {"issuers": [API, issuer], "shapes": items({"all_rows": True})}


def publish(remote, *pairs, **reply):
    remote.routes["/jwks"] = Reply({"keys": [pair.jwk() for pair in pairs]}, **reply)


async def until(service, bearer, expected):
    async with asyncio.timeout(10):
        while reason(await service.get(bearer)) != expected:
            await asyncio.sleep(0.05)


async def test_a_new_key_causes_one_shared_fetch_that_blocks_nobody_else(remote):
    publish(remote, OLD)
    async with running(**policy(remote)) as service:
        assert remote.requests[0].headers["user-agent"].startswith("electric-authz/")
        publish(remote, OLD, NEW, delay=0.3)
        waiting = asyncio.gather(*(service.get(NEW.token(aud="api", sub=n)) for n in range(20)))
        await asyncio.sleep(0.1)
        assert reason(service.now(OLD.token(aud="api"))) == "allowed"
        assert {reason(outcome) for outcome in await waiting} == {"allowed"}
    assert len(remote.requests) == 2


async def test_invented_key_ids_are_rate_limited_and_a_tokens_urls_are_ignored(remote):
    publish(remote, OLD)
    remote.routes["/theirs"] = {"keys": [NEW.jwk()]}
    async with running(**policy(remote)) as service:
        for kid in ["new", *map(str, range(20))]:
            header = {"kid": kid, "jku": f"{remote.url}/theirs", "jwk": NEW.jwk()}
            bearer = jwt.encode({"aud": "api", "exp": 2**33}, NEW.key, "EdDSA", header)
            assert reason(await service.get(bearer)) == "invalid_token"
    assert [request.path for request in remote.requests] == ["/jwks"] * 2


async def test_unusable_keys_are_skipped(remote):
    weak, for_encryption = KeyPair("RS256", "weak", 1024), KeyPair("RS256", "enc")
    shared = {"kty": "oct", "kid": "oct", "k": "eHh4" * 11}
    junk = [7, None, {}, {"kty": "EC", "crv": "P-256", "x": "!", "y": 1}, {"kty": "new"}, shared]
    keys = [*junk, weak.jwk(), for_encryption.jwk(use="enc"), NEW.jwk(private=True), OLD.jwk()]
    remote.routes["/jwks"] = {"keys": keys}
    async with running(**policy(remote)) as service:
        assert reason(await service.get(OLD.token(aud="api"))) == "allowed"
        with pytest.warns(jwt.InsecureKeyLengthWarning):
            refused = [pair.token(aud="api") for pair in (weak, for_encryption, NEW)]
        for bearer in [*refused, token("x" * 33, kid="oct", aud="api")]:
            assert reason(await service.get(bearer)) == "invalid_token"


async def test_a_key_that_leaves_the_set_stops_its_cached_tokens(remote):
    publish(remote, OLD, NEW)
    async with running(**policy(remote, refresh="100ms")) as service:
        bearer = OLD.token(aud="api")
        assert [reason(await service.get(bearer)) for _ in range(3)] == ["allowed"] * 3
        publish(remote, NEW)
        await until(service, bearer, "invalid_token")


async def test_the_last_good_keys_serve_for_a_bounded_time(remote):
    publish(remote, OLD)
    async with running(**policy(remote, refresh="100ms", max_stale="1500ms")) as service:
        remote.routes["/jwks"] = Reply(status=500)
        await asyncio.sleep(0.3)
        bearer = OLD.token(aud="api")
        assert reason(await service.get(bearer)) == "allowed"
        await until(service, bearer, "keys_unavailable")
        publish(remote, OLD)
        await until(service, bearer, "allowed")


@pytest.mark.parametrize(
    "reply",
    [
        Reply(b"<html>"),
        Reply({"keys": 1}),
        Reply({"keys": []}),
        Reply(delay=5),
        Reply(b" " * 2**21),
    ],
    ids=["html", "no list", "no key", "slow", "large"],
)
async def test_with_no_keys_the_answer_is_503_for_that_issuer_alone(remote, reply):
    remote.routes["/jwks"] = reply
    async with running(**policy(remote, timeout="200ms")) as service:
        assert (await service.get(OLD.token(aud="api"))).status == 503
        assert reason(await service.get(token())) == "allowed"


async def test_a_reload_during_an_outage_keeps_the_keys_of_the_same_source_only(remote):
    publish(remote, OLD)
    async with running(**policy(remote)) as before:
        remote.stop()
        for change, expected in (({}, "allowed"), ({"jwks_url": remote.url}, "keys_unavailable")):
            after = Core(config(**policy(remote, **change)), before)
            await after.start()
            assert reason(await after.get(OLD.token(aud="api"))) == expected
            await after.close()


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"issuer": "https://other"}, "another issuer"), ({"jwks_uri": "ftp://x"}, "https")],
)
async def test_a_discovery_document_is_checked(remote, change, cause):
    publish(remote, OLD)
    found = {"issuer": remote.url, "jwks_uri": f"{remote.url}/jwks"}
    remote.routes["/.well-known/openid-configuration"] = found | change
    issuer = {"name": "login", "issuer": remote.url, "audience": "api"}
    async with running(issuers=[issuer], shapes=items()) as service:
        assert cause in (await service.get(OLD.token(aud="api", iss=remote.url))).message


@pytest.mark.parametrize(
    ("discovered", "keys", "said"),
    [
        ([], {}, "names another issuer"),
        ({"jwks_uri": 7}, {}, "no https:// jwks_uri"),
        ({}, {"other": 1}, "not a key set"),
    ],
)
async def test_a_providers_unusable_answer_is_named(remote, discovered, keys, said):
    usual = {"issuer": remote.url, "jwks_uri": f"{remote.url}/keys"}
    remote.routes = {"/keys": keys, "*": usual | discovered if discovered != [] else []}
    issuer = {"name": "idp", "issuer": remote.url, "audience": "api", "insecure_http": True}
    async with running(issuers=[issuer], shapes=items()) as service:
        assert said in (await service.get(KeyPair().token(iss=remote.url, aud="api"))).message


async def test_discovery_cannot_send_our_headers_to_another_host(remote):
    with Remote() as other:
        remote.routes["*"] = {"issuer": remote.url, "jwks_uri": f"{other.url}/keys"}
        issuer = {"name": "idp", "issuer": remote.url, "audience": "api"}
        async with running(issuers=[issuer | {"jwks_headers": {"x-key": "k"}}], shapes=items()):
            assert [r.requests[0].headers["x-key"] for r in (remote, other)] == ["k", None]


async def test_a_reload_gives_no_issuer_the_keys_that_another_got_by_its_headers(remote):
    def issuer(name):
        keys = {"jwks_url": f"{remote.url}/jwks", "jwks_headers": {"x-org": name}}
        return {"name": name, "audience": name, **keys}

    pairs = {"a": OLD, "b": NEW}
    remote.routes["/jwks"] = lambda seen: {"keys": [pairs[seen.headers["x-org"]].jwk()]}
    sections = {"issuers": [issuer("a"), issuer("b")], "shapes": items({"all_rows": True})}
    async with running(**sections) as before:
        remote.routes["/jwks"] = Reply(status=500)
        after = Core(config(**sections), before)
        await after.start()
        tried = [(OLD, "a"), (NEW, "b"), (NEW, "a")]
        outcomes = [reason(await after.get(pair.token(aud=aud))) for pair, aud in tried]
        await after.close()
    assert outcomes[:2] == ["allowed", "allowed"]
    assert outcomes[2] in ("invalid_token", "keys_unavailable")


async def test_hanging_up_does_not_skip_the_pause_after_an_invented_key_id(remote):
    publish(remote, OLD)
    async with running(**policy(remote)) as service:
        remote.routes["/jwks"] = Reply({"keys": [OLD.jwk()]}, delay=0.1)
        for _ in range(3):
            await hang_up_on(service.get(NEW.token(aud="api")), remote)
            await asyncio.sleep(0.3)
    assert len(remote.requests) == 2


async def test_a_known_signature_stops_when_its_key_is_given_another_algorithm(remote):
    pair = KeyPair("RS256")
    remote.routes["/jwks"] = {"keys": [pair.jwk(alg="RS256")]}
    async with running(**policy(remote, refresh="100ms")) as service:
        bearer = pair.token(aud="api")
        assert reason(await service.get(bearer)) == "allowed"
        remote.routes["/jwks"] = {"keys": [pair.jwk(alg="PS256")]}
        await until(service, bearer, "invalid_token")
