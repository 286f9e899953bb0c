import pytest
import yaml

from authz.loader import risks
from authz.loader.load import load
from authz.settings.values import Address
from tests.support.core import API, GATEKEEPER_SECRET, LOGIN_SECRET, config, document, items

DEFAULT = f"${{KEY:-{LOGIN_SECRET}}}"
GATEKEEPER = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}
ANYWHERE = Address("0.0.0.0", 8080)


def closed(**sections):
    return risks.closed_by(risks.find(config(shapes=items(), **sections)))


def loaded(env=(), need_secrets=True, **sections):
    text = yaml.safe_dump(document(shapes=items(), **sections))
    return load(None, {"ELECTRIC_AUTHZ_POLICY": text, **dict(env)}, need_secrets=need_secrets)


@pytest.mark.parametrize(
    ("sections", "names"),
    [
        ({"issuers": [API | {"secret": DEFAULT}]}, ["items", "shape tokens of api"]),
        ({"gatekeeper": GATEKEEPER | {"secret": DEFAULT}}, ["shape tokens of gatekeeper"]),
        ({"electric": {"secret": DEFAULT}}, ["items", "shape tokens of api"]),
        ({"listen": {"proxy_key": DEFAULT}}, ["items", "shape tokens of api"]),
        ({"issuers": [API | {"secret": DEFAULT, "accept": ["default_secret"]}]}, []),
        (
            {"authorizers": {"acl": {"url": "https://acl", "headers": {"secret": DEFAULT}}}},
            ["items", "shape tokens of api"],
        ),
    ],
)
def test_a_secrets_default_closes_what_it_guards_off_loopback(sections, names):
    found = loaded(**sections).risks(ANYWHERE)
    assert risks.closed_by(found) == dict.fromkeys(names, "default_secret")
    assert LOGIN_SECRET not in str(found)
    assert loaded(**sections).risks(Address("127.0.0.1", 8080)) == []
    assert loaded({"KEY": LOGIN_SECRET[::-1]}, **sections).risks(ANYWHERE) == []


@pytest.mark.parametrize(
    "secret",
    ["$JWT_SECRET_KEY_OF_THE_PRODUCTION_APP", "your-super-secret-jwt-token-with-at-least-32-chars"],
)
def test_so_does_a_secret_that_others_know(secret):
    policy = loaded(issuers=[API | {"secret": secret}])
    assert [risk.code for risk in policy.risks(ANYWHERE)] == ["default_secret"]
    of_the_gatekeeper = loaded(gatekeeper=GATEKEEPER | {"secret": secret}).risks(ANYWHERE)
    assert [risk.at for risk in of_the_gatekeeper] == [("gatekeeper", "secret")]
    assert (policy.risks(), "never deploy" in str(policy.warnings)) == ([], True)


def test_a_listener_off_loopback_counts_too_unless_secrets_are_left_for_later():
    sections = {"issuers": [API | {"secret": DEFAULT}]}
    sections["listen"] = {"http": "0.0.0.0:9192", "insecure_open": True}
    assert [risk.code for risk in loaded(**sections).risks()] == ["default_secret"]
    assert loaded(need_secrets=False, **sections).risks() == []


def test_an_origin_on_a_shared_host_is_a_risk_where_browsers_send_the_credential():
    cors = {"origins": ["https://*-team.vercel.app"]}
    assert closed(cors=cors) == {}
    assert closed(cors=cors, issuers=[API | {"cookie": "sid"}])["items"] == "shared_origin"


def test_an_issuers_own_test_may_not_read_what_users_can_edit():
    issuer = API | {"require": "claims.user_metadata.approved"}
    assert closed(issuers=[issuer])["items"] == "editable_claim"


def test_any_tenant_may_not_sign_shape_tokens():
    entra = {"name": "entra", "audience": "api", "shape_tokens": True}
    entra["issuer"] = "https://login.microsoftonline.com/{tenantid}/v2.0"
    assert closed(issuers=[entra])["shape tokens of entra"] == "unscoped_tenant"
    assert closed(issuers=[entra | {"accept": ["unscoped_tenant"]}]) == {}
