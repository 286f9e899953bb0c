"""Natural policies with no optional setting, through real proxies."""

import signal
import sys
import time

import jwt
import pytest
import yaml

from authz.loopback.network import free_address, status_of
from tests.support.core import ADMIN, LOGIN_SECRET, SECRET, KeyPair, token
from tests.support.deployment import ITEMS, Proxy, Service, eventually, need, send
from tests.support.remote import Remote

OF_A, EVERY_ROW, OF_NOBODY = [1, 2, 3], [1, 2, 3, 4, 5], []
STRANGER = KeyPair()
BY_SUB = {"where": "org_id = $1", "params": ["claims.sub"]}


def shape(*rules, **settings):
    return {"table": ITEMS, "rules": list(rules), **settings}


def rows(proxy, name, bearer=None, **options):
    answer = proxy.send(f"/shapes/{name}?offset=-1&org=b", bearer, **options)
    return answer.ids if answer.status == 200 else f"{answer.status} {answer.json['error']}"


@pytest.fixture(scope="module")
def one_app(module_stack, database, electric):
    sql = "SELECT CASE WHEN $1 = 'real-key' THEN 'a' END AS sub"
    keys = {"name": "keys", "header": "x-api-key", "postgres": {"url": database.url, "sql": sql}}
    nothing = "SELECT NULL AS user_id, $1 = 'root' AS is_admin, '{}'::text[] AS roles"
    bots = {
        "name": "bots",
        "header": "x-bot-key",
        "postgres": {"url": database.url, "sql": nothing},
    }
    return Service(
        module_stack,
        electric,
        issuers=[{"name": "app", "secret": SECRET}, keys, bots],
        shapes={
            "all": shape({"all_rows": True}),
            "by_role": shape({"when": 'claims.role == "anon"', "where": "org_id = 'a'"}),
            "by_email": shape({"where": "org_id = $1", "params": ["claims.email"]}),
            "shadowed": shape({"all_rows": True}, BY_SUB),
            "chosen": shape({"where": "org_id = $1", "params": ["query.org"]}, query=["org"]),
            "editable": shape({"where": "org_id = $1", "params": ["claims.user_metadata.org"]}),
        },
    )


@pytest.fixture(scope="module", params=["envoy", "caddy"])
def proxy(request, module_stack, one_app):
    return Proxy(module_stack, request.param, one_app)


def test_only_a_login_gets_rows(proxy):
    assert rows(proxy, "all", token()) == EVERY_ROW
    logout = jwt.encode({"sub": "a", "exp": 2**33}, SECRET, headers={"typ": "logout+jwt"})
    for bearer in (
        token(aud="fastapi-users:reset"),
        token(type="refresh"),
        token(typ="Refresh"),
        token(exp=int(time.time() - 86400) * 1000),
        logout,
    ):
        assert rows(proxy, "all", bearer) == "401 invalid_token"


def test_a_made_up_key_gets_none(proxy):
    assert rows(proxy, "all", headers={"x-api-key": "real-key"}) == EVERY_ROW
    assert rows(proxy, "all", headers={"x-api-key": "made-up"}) == "401 invalid_session"


def test_a_row_that_has_nothing_in_it_is_nobodys(proxy):
    assert rows(proxy, "all", headers={"x-bot-key": "made-up"}) == "401 invalid_session"


def test_a_public_key_with_no_subject_gets_only_what_a_rule_gives_its_claims(proxy):
    anon = token(sub=..., iss="supabase", role="anon")
    assert (rows(proxy, "all", anon), rows(proxy, "by_role", anon)) == (
        "403 no_matching_rule",
        OF_A,
    )


def test_an_unverified_address_gets_none(proxy):
    assert rows(proxy, "by_email", token(email="a", email_verified=True)) == OF_A
    unverified = token(email="a", email_verified=False)
    assert rows(proxy, "by_email", unverified) == "403 expression_failed"


def test_a_shape_with_a_risk_is_closed_and_the_operator_is_told(proxy, one_app):
    risky = {"shadowed": "shadowed_rule", "chosen": "client_chosen", "editable": "editable_claim"}
    for name in risky:
        assert rows(proxy, name, token(user_metadata={"org": "b"})) == "503 unsafe_policy"
    logged = {line["closed"][0]: line["risk"] for line in one_app.events("unsafe_policy")}
    assert (logged, one_app.metric("closed_shapes")) == (risky, 3)


def test_a_strangers_tenant_and_another_issuers_user_get_none_until_the_policy_is_mended(
    stack, electric
):
    provider = stack.enter_context(Remote())
    provider.routes["*"] = {"keys": [STRANGER.jwk()]}
    realms = {"name": "realms", "issuer": f"{provider.url}/{{tenant}}", "audience": "api"}
    realms["jwks_url"] = f"{provider.url}/{{tenant}}/keys"
    issuers = [realms, {"name": "app", "secret": SECRET, "issuer": "app"}]
    issuers += [{"name": "partner", "secret": LOGIN_SECRET, "issuer": "partner"}]
    by_tenant = shape({"where": "org_id = $1", "params": ["tenant"]})
    shapes = {"admin": shape(ADMIN), "own": shape(BY_SUB), "tenants": by_tenant}
    service = Service(stack, electric, issuers=issuers, shapes=shapes)
    proxy = Proxy(stack, "envoy-http", service)
    stranger = STRANGER.token(iss=f"{provider.url}/evil", aud="api", sub="a", roles=["admin"])
    ours, partners = token(iss="app", sub="a"), token(LOGIN_SECRET, iss="partner", sub="a")
    for name, bearer in (("admin", stranger), ("own", stranger), ("own", partners)):
        assert rows(proxy, name, bearer) == "503 unsafe_policy"
    assert rows(proxy, "tenants", stranger) == OF_NOBODY

    # Mending one shape opens it, though another is still closed.
    shapes["own"] = shape(BY_SUB | {"when": 'issuer == "app"'})
    service.reload(shapes=shapes)
    assert [rows(proxy, "own", one) for one in (ours, partners, stranger)] == [
        OF_A,
        *["403 no_matching_rule"] * 2,
    ]
    assert service.metric("closed_shapes") == 1

    service.path.write_text(service.text(shapes=shapes | {"own": shape(BY_SUB)}))
    service.process.popen.send_signal(signal.SIGHUP)
    refusal = eventually(lambda: service.events("reload_refused"))[0]
    assert "(risk: shared_subjects)" in str(refusal["problems"])
    assert (rows(proxy, "own", ours), rows(proxy, "own", partners)) == (
        OF_A,
        "403 no_matching_rule",
    )


@pytest.mark.parametrize(
    ("host", "secret", "expected"),
    [("127.0.0.1", "${AUTH_SECRET}", 200), ("0.0.0.0", f"${{UNSET:-{SECRET}}}", 503)],
    ids=["on loopback", "with a default secret, off loopback"],
)
def test_serve_with_no_c_uses_the_policy_beside_it(stack, electric, host, secret, expected):
    need("caddy")
    listen = {name: str(free_address()) for name in ("grpc", "http", "admin")} | {"drain": "0s"}
    policy = {
        "electric": {"url": electric.url, "secret": electric.secret},
        "issuers": [{"name": "app", "secret": secret}],
        "shapes": {"own": shape(BY_SUB)},
        "listen": listen,
    }
    (stack.directory / "electric-authz.yaml").write_text(yaml.safe_dump(policy))
    port = free_address().port
    serve = f"{sys.executable} -m authz serve --proxy caddy --listen {host}:{port}"
    env = {"AUTH_SECRET": SECRET, "ELECTRIC_SECRET": electric.secret}
    process = stack.run("serve", ["sh", "-c", f"cd {stack.directory} && exec {serve}"], env)
    url = f"http://127.0.0.1:{port}"
    process.wait_until(lambda: status_of(f"{url}/readyz") == 200, 60)
    assert send(url, "/shapes/own?offset=-1", token(sub="a")).status == expected
    any_table = token(shape={"table": "authz_users"})
    assert send(url, "/v1/shape?table=authz_users&offset=-1", any_table).status == 403
