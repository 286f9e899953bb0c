import asyncio
import time
from urllib.parse import parse_qs

import pytest

from tests.support.core import API, items, reason, running, sent, token
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN = {"sub": "ann", "org_id": "a"}


def lookup(remote, kind="session", issuer=(), **settings):
    own = {"name": "app", kind: {"url": f"{remote.url}/me", **settings}, **dict(issuer)}
    return running(issuers=[API, own], shapes=items())


async def test_only_the_named_cookie_is_sent_and_lookups_are_shared_and_cached(remote):
    remote.routes["/me"] = lambda seen: Reply(ANN | {"org_id": seen.headers["cookie"]}, delay=0.1)
    async with lookup(remote, issuer={"cookie": "sid"}, cache="800ms") as service:
        cookies = ["other=private; sid=one", "sid=two"] * 10
        outcomes = await asyncio.gather(*(service.get(cookie=cookie) for cookie in cookies))
        assert [sent(outcome)["params[1]"] for outcome in outcomes] == ["sid=one", "sid=two"] * 10
        assert reason(service.now(cookie="sid=one")) == "allowed"
        assert reason(await service.get("opaque")) == "invalid_token"
        assert len(remote.requests) == 2
        remote.routes["/me"] = Reply(status=401)
        await asyncio.sleep(0.85)
        assert reason(await service.get(cookie="sid=one")) == "invalid_session"


@pytest.mark.parametrize(
    ("reply", "status"),
    [
        *[(Reply(body), 401) for body in (None, {}, {"sub": None}, ANN | {"exp": 1})],
        (Reply(ANN | {"exp": "2001-01-01T00:00:00Z"}), 401),
        (Reply(status=302, headers={"location": "/login"}), 401),
        *[
            (reply, 503)
            for reply in (Reply(ANN, 500), Reply(b"<html>"), Reply([ANN]), Reply(ANN, delay=5))
        ],
    ],
)
async def test_no_session_is_401_and_no_answer_is_503(remote, reply, status):
    remote.routes["/me"] = reply
    async with lookup(remote, issuer={"timeout": "300ms" if reply.delay else "10s"}) as service:
        assert (await service.get("opaque")).status == status


async def test_another_issuers_jwt_is_never_shown_to_the_lookup(remote):
    async with lookup(remote) as service:
        assert reason(await service.get(token(ttl=-60))) == "token_expired"
    assert remote.requests == []


@pytest.mark.parametrize(
    ("change", "status", "expected"),
    [
        ({}, 200, "allowed"),
        ({"active": "true"}, 200, "invalid_session"),
        ({"token_type": "refresh_token"}, 200, "invalid_session"),
        ({"token_type": "id_token"}, 200, "invalid_session"),
        ({"aud": "another-app"}, 200, "invalid_token"),
        ({}, 401, "session_unavailable"),
    ],
)
async def test_introspection(remote, change, status, expected):
    remote.routes["/me"] = Reply(ANN | {"active": True, "aud": "api"} | change, status)
    async with lookup(remote, "introspection", {"audience": "api"}) as service:
        assert reason(await service.get("a&token=b")) == expected
    assert parse_qs(remote.requests[0].body.decode())["token"] == ["a&token=b"]


async def test_an_answer_is_held_to_its_issuer_and_needs_a_readable_expiry(remote):
    async with lookup(remote, issuer={"issuer": "https://app"}, cache="0s") as service:
        for answer, expected in [
            ({"iss": "https://app"}, "allowed"),
            ({"iss": "https://other"}, "invalid_token"),
            ({"iss": "https://app", "exp": "soon"}, "session_unavailable"),
        ]:
            remote.routes["/me"] = ANN | answer
            assert reason(await service.get("opaque")) == expected
        assert reason(await service.get("opaque\x7f")) == "invalid_session"
        assert len(remote.requests) == 3


async def test_a_cached_answer_ends_with_its_credential(remote, monkeypatch):
    remote.routes["/me"] = ANN | {"exp": (now := time.time()) + 100}
    async with lookup(remote, cache="1h") as service:
        assert reason(await service.get("opaque")) == "allowed"
        monkeypatch.setattr(time, "time", lambda: now + 101)
        assert reason(await service.get("opaque")) == "invalid_session"


@pytest.mark.parametrize(
    ("reply", "said"), [(Reply([ANN]), "not a JSON object"), (Reply(status=500), "answered 500")]
)
async def test_an_unusable_answer_is_named(remote, reply, said):
    remote.routes["/me"] = reply
    async with lookup(remote) as service:
        assert said in (await service.get("opaque")).message


@pytest.mark.parametrize("per_second", [1, 1000, 10**6, 10**9])
@pytest.mark.parametrize("form", [int, str])
async def test_an_expiry_is_read_in_its_own_unit(remote, per_second, form):
    async with lookup(remote, cache="0s") as service:
        for seconds, expected in ((-86400, "invalid_session"), (3600, "allowed")):
            remote.routes["/me"] = ANN | {"exp": form(int(time.time() + seconds) * per_second)}
            assert reason(await service.get("opaque")) == expected


@pytest.mark.parametrize("kind", ["session", "introspection"])
@pytest.mark.parametrize(
    "answer",
    [
        {"sub": None},
        {"sub": ""},
        {"aud": "another-app"},
        {"token_use": "refresh_token"},
        {"typ": "Offline"},
        {"exp": "-infinity"},
        {"expires_at": "-infinity"},
        {"expires": "2020-01-01T00:00:00Z"},
        {"session": {"expiresAt": 1_600_000_000_000}},
        {"authenticated": False},
        {"is_active": 0},
        {"status": "revoked"},
        {"user": {"banned": True}},
        {"sub": 0},
        {"sub": "anonymousUser"},
        {"nbf": 2**33},
        {"token_type": "dpop"},
        {"status": "REVOKED"},
        {"suspended_at": "2020-01-01"},
        {"sub": "Guest"},
        {"banned": {"reason": "spam"}},
        {"banned": ["spam"]},
        {"session": {"mfa_verified": False}},
        {"session": {"2fa_pending": True}},
        {"user": {"mfa_enabled": False}, "session": {"mfa_required": True, "mfa_verified": False}},
        {"mfa_enabled": False, "mfa_verified": False, "user": {"mfa_enabled": True}},
        {"user": {"twoFactorEnabled": True, "twoFactorVerified": False}},
        {"revokedAt": [2024, 5, 1, 12, 0]},
        {"locked_at": {"Time": "2020-01-01T00:00:00Z", "Valid": True}},
        {"revoked_at": "2020-01-01"},
    ],
    ids=str,
)
async def test_an_answer_that_is_no_login_is_401(remote, kind, answer):
    async with lookup(remote, kind, {"audience_optional": True}, cache="0s") as service:
        remote.routes["/me"] = ANN | {"active": True}
        assert reason(await service.get("opaque")) == "allowed"
        remote.routes["/me"] = ANN | {"active": True} | answer
        assert (await service.get("opaque")).status == 401


@pytest.mark.parametrize(
    "answer",
    [
        {"expires": 3600},
        {"expiry": "never"},
        {"expires_at": "0001-01-01T00:00:00Z"},
        {"revoked_at": None},
        {"deleted_at": "0001-01-01T00:00:00Z"},
        {"locked_at": {"Time": "0001-01-01T00:00:00Z", "Valid": False}},
        {"user": {"blocked": ["bob"]}},
        {"blocked": "No"},
        {"user": {"mfa_enabled": 0, "mfa_verified": False}},
        {"user": {"twoFactorEnabled": False}, "session": {"twoFactorVerified": False}},
        {"token_type": "urn:ietf:params:oauth:token-type:access_token"},
    ],
)
async def test_what_only_looks_like_an_end_is_passed_over(remote, answer):
    remote.routes["/me"] = ANN | answer
    async with lookup(remote) as service:
        assert reason(await service.get("opaque")) == "allowed"


async def test_an_end_that_require_reads_is_left_to_it(remote):
    remote.routes["/me"] = ANN | {"active": False}
    async with lookup(remote, issuer={"require": "has(claims.active)"}) as service:
        assert reason(await service.get("opaque")) == "allowed"
    remote.routes["/me"] = ANN | {"status": "revoked"}
    async with lookup(remote, issuer={"require": 'claims.status != "pending"'}) as service:
        assert reason(await service.get("opaque")) == "invalid_session"


async def test_an_unverified_address_is_nobodys_subject(remote):
    async with lookup(remote, subject_claim="user.email", cache="0s") as service:
        for is_verified, expected in ((True, "allowed"), (False, "invalid_session")):
            user = {"email": "ann@example.com", "emailVerified": is_verified}
            remote.routes["/me"] = {"user": user, "org_id": "a"}
            assert reason(await service.get("opaque")) == expected
