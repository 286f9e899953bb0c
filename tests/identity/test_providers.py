"""Each row of the manual's table, with a key set and tokens made in the provider's forms."""

import re
import time
from dataclasses import dataclass, field

import jwt
import pytest
import yaml

from tests.support.core import ROOT, KeyPair, items, reason, running, sent
from tests.support.docs import examples
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
PAGE = ROOT / "docs/identity.md"
RSA, EC, SIG = KeyPair("RS256"), KeyPair(), {"alg": "RS256", "use": "sig"}
TENANT = "11111111-2222-3333-4444-555555555555"
ROLES, ZITADEL = "https://example.com/roles", "urn:zitadel:iam:org:project:PROJECT:roles"
LOGOUT = {"HEADER": {"typ": "logout+jwt"}, "events": {"http://schemas.openid.net/event/backchannel-logout": {}}}  # fmt: skip


@dataclass
class Form:
    """A provider's tokens. `...` leaves a claim out, and `HEADER` holds the token's header."""

    login: dict  # its claims; "OURS" stands for the row's audience
    expression: str  # gives "a" for a login
    refused: dict  # every other kind of token, as its changes to the login
    allowed: dict = field(default_factory=dict)  # other forms of a login, likewise
    pair: KeyPair = RSA
    jwk: dict = field(default_factory=SIG.copy)  # the key's other members


ENTRA = {"aud": "OURS", "sub": "pairwise", "oid": "a", "azp": "CLIENT", "scp": "sync", "ver": "2.0"}
NOT_ENTRA_LOGINS = {
    "another API's": {"aud": "theirs"},
    "another client's": {"azp": "theirs"},
    "app-only": {"scp": ..., "sub": "a", "roles": ["admin"]},
    "ID token": {"scp": ..., "azp": ..., "nonce": "n"},
}
FORMS = {
    "Auth0": Form(
        {"aud": ["OURS", "https://TENANT.auth0.com/userinfo"], "sub": "auth0|1", "azp": "CLIENT", "scope": "openid offline_access", ROLES: ["a"]},
        f'claims["{ROLES}"][0]',
        refused={
            "another API's": {"aud": "theirs"},
            "another client's": {"azp": "theirs"},
            "client credentials": {"sub": "CLIENT@clients", "gty": "client-credentials"},
            "agent": {"sub": "agt_1"},
            "anonymous": {"sub": "anon@1"},
            "ID token": {"aud": "CLIENT", "azp": ..., "sid": "s"},
            "logout": LOGOUT | {"aud": "CLIENT", "azp": ...},
        },
        allowed={"refreshed": {"gty": ["refresh_token", "password"]}},
        jwk=SIG | {"x5c": ["MIIC"], "x5t": "t"},
    ),
    "Clerk": Form(
        {"azp": "OURS", "sub": "user_1", "sid": "sess_1", "sts": "active", "v": 2, "nbf": 1, "o": {"id": "a", "rol": "admin"}},
        "claims.o.id",
        refused={
            "another origin's": {"azp": "theirs"},
            "no origin": {"azp": ...},
            "pending": {"sts": "pending"},
            "template": {"sid": ..., "sts": ..., "v": ...},
            "OAuth": {"HEADER": {"typ": "at+jwt"}, "client_id": "client_1", "scope": "profile", "sts": ...},
            "ID token": {"aud": "client_1", "azp": ..., "sid": ..., "sts": ...},
            "machine": {"sub": "mch_1", "aud": ["mch_2"], "azp": ..., "sid": ..., "sts": ...},
        },
        allowed={"with no status": {"sts": ...}},
    ),
    "Supabase": Form(
        {"aud": "OURS", "sub": "a", "role": "authenticated", "session_id": "s", "aal": "aal1", "is_anonymous": False},
        "claims.sub",
        refused={
            "anonymous": {"is_anonymous": True},
            "OAuth": {"client_id": "theirs", "scope": "email"},
            "ID token": {"aud": "theirs", "client_id": "theirs", "is_anonymous": ..., "role": ...},
            "anon key": {"iss": "supabase", "role": "anon", "aud": ..., "sub": ..., "is_anonymous": ...},
            "service key": {"iss": "supabase", "role": "service_role", "aud": ..., "sub": ..., "is_anonymous": ...},
        },
        pair=EC,
        jwk={"alg": "ES256", "use": "sig", "key_ops": ["verify"]},
    ),
    "Keycloak": Form(
        {"aud": ["OURS", "account"], "sub": "1", "typ": "Bearer", "azp": "CLIENT", "sid": "s", "scope": "openid offline_access", "realm_access": {"roles": ["a"]}},
        "claims.realm_access.roles[0]",
        refused={
            "another API's": {"aud": "account"},
            "another client's, for a user with a role in ours": {"azp": "theirs"},
            "service account": {"sid": ...},
            "service account with a session": {"client_id": "CLIENT", "clientHost": "10.0.0.1"},
            "ID token": {"typ": "ID"},
            "refresh": {"typ": "Refresh"},
            "offline": {"typ": "Offline"},
            "logout": LOGOUT | {"typ": "Logout", "azp": ...},
            "signed user info": {"typ": ..., "azp": ..., "sid": ...},
            "bound to a key": {"typ": "DPoP", "cnf": {"jkt": "t"}},
        },
        allowed={"RFC 9068": {"HEADER": {"typ": "at+jwt"}}},
    ),
    "Cognito": Form(
        {"HEADER": {"typ": None}, "client_id": "OURS", "sub": "1", "username": "u", "token_use": "access", "scope": "aws.cognito.signin.user.admin", "cognito:groups": ["a"]},
        'claims["cognito:groups"][0]',
        refused={
            "another client's": {"client_id": "theirs"},
            "client credentials": {"sub": "OURS", "username": ...},
            "ID token": {"token_use": "id", "aud": "OURS", "client_id": ..., "username": ...},
            "for another API": {"aud": "https://other.example.com"},
        },
        pair=KeyPair("RS256", "1234example="),
    ),
    "Firebase": Form(
        {"aud": "OURS", "sub": "a", "auth_time": 1, "firebase": {"sign_in_provider": "password"}},
        "claims.sub",
        refused={
            "another project's": {"aud": "theirs"},
            "anonymous": {"firebase": {"sign_in_provider": "anonymous"}},
            "a tenant's": {"firebase": {"sign_in_provider": "password", "tenant": "other"}},
            "session cookie": {"iss": "https://session.firebase.google.com/PROJECT"},
        },
        jwk={"alg": "RS256"},
    ),
    "Entra": Form(
        ENTRA | {"tid": "TENANT"},
        "claims.oid",
        refused=NOT_ENTRA_LOGINS,
        jwk={"use": "sig", "x5t": "t", "issuer": "https://login.microsoftonline.com/{tenantid}/v2.0"},
    ),
    "Entra, many tenants": Form(
        ENTRA | {"tid": TENANT},
        f'tenant == "{TENANT}" ? claims.oid : ""',
        refused=NOT_ENTRA_LOGINS,
        jwk={"use": "sig", "issuer": "ISS"},
    ),
    "Google IAP": Form(
        {"aud": "OURS", "sub": "accounts.google.com:1", "email": "u@example.com", "hd": "a"},
        "claims.hd",
        refused={
            "another project's": {"aud": "theirs"},
            "service account": {"email": "job@project.iam.gserviceaccount.com"},
            "Identity Platform": {"sub": "securetoken.google.com/project:1", "gcip": '{"email_verified": false}'},
        },
        pair=EC,
        jwk={"alg": "ES256", "use": "sig"},
    ),
    "Cloudflare Access": Form(
        {"aud": ["OURS"], "type": "app", "sub": "a", "email": "u@example.com", "identity_nonce": "n"},
        "claims.sub",
        refused={
            "another application's": {"aud": ["theirs"]},
            "service token": {"sub": "", "email": ..., "common_name": "1.access"},
            "global session": {"type": "org"},
            "metadata, which anyone can get": {"type": "match", "aud": "OURS", "sub": ..., "email": ...},
        },
    ),
    "WorkOS": Form(
        {"sub": "user_1", "sid": "session_1", "client_id": "OURS", "org_id": "a"},
        "claims.org_id",
        refused={
            "another application's": {"client_id": "theirs"},
            "Connect": {"aud": "OURS", "sid": "app_consent_1"},
            "machine": {"aud": "OURS", "sub": "OURS", "sid": ...},
            "agent": {"aud": "OURS", "sub": "agent_1", "sid": ..., "client_id": ...},
            "widget": {"aud": "widgets", "sid": ..., "client_id": ...},
        },
        allowed={"with no client": {"client_id": ...}},
    ),
    "Okta": Form(
        {"HEADER": {"typ": None}, "aud": "OURS", "sub": "u@example.com", "uid": "a", "cid": "CLIENT", "scp": ["openid"]},
        "claims.uid",
        refused={
            "another client's": {"cid": "theirs"},
            "client credentials": {"sub": "CLIENT", "uid": ...},
            "ID token": {"aud": "CLIENT", "uid": ..., "cid": ...},
        },
        allowed={"typed": {"HEADER": {"typ": "application/okta-internal-at+jwt"}}},
    ),
    "Zitadel": Form(
        {"aud": ["CLIENT", "OURS"], "sub": "1", "client_id": "CLIENT", ZITADEL: {"admin": {"a": "a.example"}}},
        f'claims["{ZITADEL}"].admin.map(org, org)[0]',
        refused={
            "another project's": {"aud": ["theirs"]},
            "another client's, which asked for our audience": {"client_id": "theirs"},
            "a service user named as our client": {ZITADEL: ...},
            "logout": LOGOUT | {"client_id": ..., ZITADEL: ...},
        },
        allowed={"our client's ID token": {"azp": "CLIENT", "sid": "s"}},
    ),
    "Kubernetes": Form(
        {"HEADER": {"typ": None}, "aud": ["OURS"], "sub": "system:serviceaccount:NAMESPACE:NAME", "kubernetes.io": {"namespace": "a"}},
        'claims["kubernetes.io"]["namespace"]',
        refused={
            "the API server's": {"aud": ["https://kubernetes.default.svc"]},
            "another pod's, which asked for our audience": {"sub": "system:serviceaccount:theirs:NAME"},
        },
    ),
    "Better Auth": Form(
        {"HEADER": {"typ": None}, "aud": "OURS", "sub": "a", "id": "a", "emailVerified": False},
        "claims.sub",
        refused={
            "anonymous": {"isAnonymous": True},
            "OAuth": {"HEADER": {"typ": "at+jwt"}, "client_id": "theirs", "azp": "theirs"},
            "ID token": {"aud": "theirs"},
            "logout": LOGOUT | {"aud": "theirs"},
            "cookie cache": {"HEADER": {"typ": "better-auth.session-cache+jwt"}, "aud": "better-auth:session-cache"},
        },
        allowed={"not anonymous": {"isAnonymous": False}, "from before the plugin": {"isAnonymous": None}},
        pair=KeyPair("EdDSA"),
        jwk={"alg": "EdDSA"},
    ),
}  # fmt: skip


def rows():
    """The settings that the manual prints for each provider. Its notes are not read."""
    table = PAGE.read_text().partition("| Provider | `issuer` |")[2].partition("\n\n")[0]
    found = {}
    for line in table.splitlines()[2:]:
        cells = (cell.strip().replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:6])
        provider, iss, audience, require, others = cells
        found[provider] = yaml.safe_load(
            "\n".join([f"require: '{require.strip('`')}'", *re.findall("`(.+?)`", others)])
        ) | {"issuer": iss.strip("`"), "audience": audience.strip("`")}
    return found


def publish(remote, settings, form):
    """Serves the provider's keys, and returns the row's issuer with its URLs on that server."""
    issuer = {"name": "login", **settings}
    for name in issuer.keys() & {"issuer", "jwks_url"}:
        issuer[name] = re.sub("https://[^/]+", remote.url, issuer[name])
    iss, jwks_url = issuer["issuer"], issuer.get("jwks_url", f"{remote.url}/keys")
    if "jwks_url" not in issuer:
        base = iss.removeprefix(remote.url).rstrip("/").replace("{tenantid}", "common")
        discovery = {"issuer": iss, "jwks_uri": jwks_url}
        remote.routes[f"{base}/.well-known/openid-configuration"] = discovery
    members = {name: iss if value == "ISS" else value for name, value in form.jwk.items()}
    # Keycloak also lists a key for encryption, and Kubernetes insists on the media type.
    keys = [RSA.jwk(kid="enc", alg="RSA-OAEP", use="enc"), form.pair.jwk(**members)]
    remote.routes[jwks_url.removeprefix(remote.url)] = lambda seen: (
        {"keys": keys} if "jwk-set+json" in seen.headers["accept"] else Reply(status=406)
    )
    return issuer


def signed(form, issuer, changes):
    def filled(value):
        if isinstance(value, list):
            return [filled(item) for item in value]
        return issuer["audience"] if value == "OURS" else value

    claims = {"iss": issuer["issuer"].replace("{tenantid}", TENANT), "exp": int(time.time()) + 600}
    claims |= form.login | changes
    header = {"kid": form.pair.kid, **claims.pop("HEADER", {})}
    claims = {name: filled(value) for name, value in claims.items() if value is not ...}
    return jwt.encode(claims, form.pair.key, form.pair.algorithm, header)


def test_every_row_has_a_form():
    assert set(rows()) == set(FORMS)


def test_the_example_is_the_first_row():
    text = next(text for text in examples(PAGE) if "auth0" in text)
    (issuer,) = yaml.safe_load(text)["issuers"]
    assert issuer == rows()["Auth0"] | {"name": "login", "audience": "my-api"}


@pytest.mark.parametrize("provider", FORMS)
async def test_a_row_lets_in_only_the_providers_logins(remote, provider):
    form = FORMS[provider]
    issuer = publish(remote, rows()[provider], form)
    shapes = items({"where": "o = $1", "params": [form.expression]})
    async with running(issuers=[issuer], shapes=shapes) as core:

        async def get(changes):
            token = signed(form, issuer, changes)
            if "header" in issuer:
                return await core.get(headers={issuer["header"]: token})
            return await core.get(token)

        for kind, changes in {"login": {}, **form.allowed}.items():
            assert sent(await get(changes))["params[1]"] == "a", kind
        reasons = {kind: reason(await get(changes)) for kind, changes in form.refused.items()}
        assert reasons == dict.fromkeys(form.refused, "invalid_token")


async def test_an_entra_token_its_tenant_and_its_key_must_agree(remote):
    template, other = "https://login.example/{tenantid}/v2.0", TENANT.replace("1", "9")
    own, others = (template.replace("{tenantid}", tenant) for tenant in (TENANT, other))
    pinned = KeyPair(kid="pinned")
    remote.routes["/keys"] = {"keys": [RSA.jwk(issuer=template), pinned.jwk(issuer=others)]}
    issuer = {
        "name": "entra",
        "issuer": template,
        "jwks_url": f"{remote.url}/keys",
        "audience": "mine",
    }
    async with running(issuers=[issuer], shapes=items({"all_rows": True})) as core:
        for pair, iss, tid, expected in [
            (RSA, own, TENANT, "allowed"),
            (pinned, others, other, "allowed"),
            (pinned, own, TENANT, "invalid_token"),
            (RSA, own, other, "invalid_token"),
            (RSA, own, ..., "invalid_token"),
            (RSA, template, "{tenantid}", "invalid_token"),
            (RSA, own.replace("login", "evil"), TENANT, "invalid_token"),
        ]:
            assert reason(await core.get(pair.token(iss=iss, tid=tid, aud="mine"))) == expected
