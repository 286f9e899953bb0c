"""The manual's recipes for Auth.js and Better Auth, on the real packages."""

import itertools
import json
import re
import time

import pytest
import yaml

from authz.loopback.network import free_address
from tests.support.core import ROOT, items, reason, running, sent
from tests.support.deployment import send
from tests.support.docs import examples
from tests.support.node import Peer
from tests.support.rls import run, scratch_database

pytestmark = pytest.mark.anyio
PAGE = ROOT / "docs/sessions.md"
_, AUTHJS, BETTER_AUTH, ORGANISATIONS, *_ = examples(PAGE)
ORIGIN = "https://app.example.com"
SESSION = "__Secure-authjs.session-token"
NUMBERS = itertools.count(1)


class Apps:
    def __init__(self, stack):
        address = free_address()
        self.url = f"http://{address}"
        printed = re.findall(r"^```js\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE)
        self._peer = Peer(stack, "auth-libraries", port=address.port, printed=printed)
        self._peer.expect("ready")

    def do(self, **command):
        self._peer.tell(**command)
        self._peer.expect("done")

    def service(self, app, policy=None, **session):
        recipe = AUTHJS if app.startswith("authjs") else BETTER_AUTH
        (issuer,) = yaml.safe_load(recipe.replace(ORIGIN, f"{self.url}/{app}"))["issuers"]
        issuer["session"] |= {"cache": "0s", **session}
        own_rows = items({"where": "owner = $1", "params": ["claims.user.id"]})
        return running(issuers=[issuer], **(policy or {"shapes": own_rows}))


class User:
    def __init__(self, apps, app):
        self._apps, self._app, self.jar = apps, app, {}
        self._address = f"192.0.2.{next(NUMBERS)}"  # Better Auth limits sign-ins by this header

    @property
    def cookie(self):
        return "; ".join(f"{name}={value}" for name, value in self.jar.items() if value)

    def _keep(self, headers):
        pairs = (text.partition(";")[0] for name, text in headers if name.lower() == "set-cookie")
        self.jar |= dict(pair.split("=", 1) for pair in pairs)

    def call(self, path, body=None):
        headers = {"Cookie": self.cookie, "Origin": ORIGIN, "X-Forwarded-For": self._address}
        response = send(
            self._apps.url,
            f"/{self._app}/api/auth/{path}",
            method="GET" if body is None else "POST",
            headers=headers | {"Content-Type": "application/json"},
            body=body,
        )
        assert response.status < 400, response.body
        self._keep(response.raw_headers)
        return response.json if response.body else None

    def sign_up(self, **more):
        self.login = {"email": f"{self._address}@example.com", "password": "long enough"}
        return self.call("sign-up/email", {"name": "Ann", **self.login, **more})["user"]["id"]

    async def sync(self, service):
        """The owner whose rows are granted, or the reason why none are."""
        outcome = await service.get(cookie=self.cookie)
        self._keep(outcome.record.set_cookies)
        return sent(outcome)["params[1]"] if reason(outcome) == "allowed" else reason(outcome)


@pytest.fixture(scope="module")
def started(module_stack):
    return Apps(module_stack)


@pytest.fixture
def apps(started):
    yield started
    started.do(down=False)


async def test_authjs_with_its_database_down_is_an_outage_and_an_ended_session_is_not(apps):
    async def outcomes(service):
        found = []
        for token in ("current", "expired", "unknown"):
            user = User(apps, "authjs-database")
            user.jar[SESSION] = token
            found.append(await user.sync(service))
        return found

    async with apps.service("authjs-database") as service:
        assert await outcomes(service) == ["ann", "invalid_session", "invalid_session"]
        apps.do(down=True)
        assert await outcomes(service) == ["session_unavailable"] * 3


async def test_authjs_without_the_callback_is_the_operators_mistake(apps):
    async with apps.service("authjs-plain") as service:
        outcome = await service.get(cookie=f"{SESSION}=current")
    assert outcome.status == 503
    assert "Add the user's ID in its session callback" in outcome.message


@pytest.mark.parametrize(
    ("settings", "later"), [({}, "ann"), ({"renew": False}, "invalid_session")]
)
async def test_authjs_keeps_its_session_when_a_lookup_spends_a_refresh_token(apps, settings, later):
    user = User(apps, "authjs-jwt")
    user.call("callback/credentials", user.call("csrf"))
    async with apps.service("authjs-jwt", **settings) as service:
        assert [await user.sync(service), await user.sync(service)] == ["ann", later]
        user.jar[SESSION] = "made-up"
        assert await user.sync(service) == "invalid_session"


async def test_better_auth_is_asked_past_its_cookie_cache_and_its_outage_is_ours(apps):
    user = User(apps, "better-auth")
    user_id = user.sign_up()
    assert "session_data" in user.cookie
    async with apps.service("better-auth") as service:
        assert await user.sync(service) == user_id
        apps.do(down=True)
        assert await user.sync(service) == "session_unavailable"
        apps.do(down=False)
        before = dict(user.jar)
        user.call("sign-out", {})
        user.jar = before
        assert user.call("get-session")["user"]["id"] == user_id  # from the cookie cache
        assert await user.sync(service) == "invalid_session"
        user.jar = {"__Secure-better-auth.session_token": "made.up"}
        assert await user.sync(service) == "invalid_session"


async def test_better_auths_anonymous_user_is_not_signed_in(apps):
    user = User(apps, "better-auth")
    user.call("sign-in/anonymous", {})
    assert user.call("get-session")["user"]["isAnonymous"]
    async with apps.service("better-auth") as service:
        assert (await service.get(cookie=user.cookie)).status == 401


async def test_better_auths_user_is_not_signed_in_before_the_second_factor(apps):
    user = User(apps, "better-auth")
    user.sign_up()
    apps.do(change="user", row={"twoFactorEnabled": True})
    user.jar.clear()
    assert user.call("sign-in/email", user.login)["twoFactorRedirect"]
    async with apps.service("better-auth") as service:
        assert await user.sync(service) == "missing_credentials"


@pytest.mark.parametrize("remember", [True, False])
async def test_better_auth_extends_only_a_session_that_is_to_be_remembered(apps, remember):
    user = User(apps, "better-auth")
    user.sign_up(rememberMe=remember)
    apps.do(change="session", row={"expiresAt": (time.time() + 3600) * 1000})
    async with apps.service("better-auth") as service:
        outcome = await service.get(cookie=user.cookie)
    assert (reason(outcome), bool(outcome.record.renewed)) == ("allowed", remember)


async def test_better_auths_rate_limit_is_lifted(apps):
    user = User(apps, "better-auth")
    user_id = user.sign_up()
    async with apps.service("better-auth") as service:
        assert {await user.sync(service) for _ in range(101)} == {user_id}
    async with apps.service("better-auth-plain") as service:
        *_, last = [await service.get(cookie=user.cookie) for _ in range(101)]
    assert last.status == 503
    assert "Exempt this service from the URL's rate limit" in last.message


async def test_better_auths_address_is_absent_until_it_is_verified(apps):
    user = User(apps, "better-auth")
    user.sign_up()

    async def address(service):
        return (await service.get(cookie=user.cookie)).record.caller.claims["user"].get("email")

    async with apps.service("better-auth") as service:
        assert await address(service) is None
        apps.do(change="user", row={"emailVerified": True})
        assert await address(service) == user.login["email"]


async def test_better_auths_removed_member_loses_the_organisation_in_their_session(apps, database):
    ann, bob = User(apps, "better-auth"), User(apps, "better-auth")
    ann.sign_up()
    bob.sign_up()
    apps.do(change="user", row={"emailVerified": True})
    org = ann.call("organization/create", {"name": "Acme", "slug": "acme"})["id"]
    in_org, email = {"organizationId": org}, bob.login["email"]
    invited = ann.call("organization/invite-member", {"email": email, "role": "member", **in_org})
    bob.call("organization/accept-invitation", {"invitationId": invited["id"]})
    bob.call("organization/set-active", in_org)

    async def sync(url):
        # Better Auth keeps its tables in memory here, so its members are copied over.
        members = json.dumps(ann.call(f"organization/list-members?organizationId={org}")["members"])
        run(
            url,
            f"""drop table if exists member; create table member as select *
            from json_to_recordset('{members}') as copied("organizationId" text, "userId" text)""",
        )
        policy = yaml.safe_load(ORGANISATIONS.replace("${DATABASE_URL}", url))
        policy["shapes"] = {"items": policy["shapes"]["notes"]}
        async with apps.service("better-auth", policy) as service:
            return await bob.sync(service)

    with scratch_database(database.url) as url:
        assert await sync(url) == org
        ann.call("organization/remove-member", {"memberIdOrEmail": email, **in_org})
        session = bob.call("get-session?disableCookieCache=true")["session"]
        assert (session["activeOrganizationId"], await sync(url)) == (org, "no_matching_rule")
