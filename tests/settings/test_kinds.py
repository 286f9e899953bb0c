from typing import Annotated

import pytest

from authz.policy.authorizers import remote
from authz.settings import authorizers, issuers
from authz.settings.model import Config
from authz.settings.section import Kinds, Mark, Password, Section, describe
from authz.settings.values import Text

URL = "https://auth.example.com"


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        ({"secret": "s"}, issuers.SecretIssuer),
        ({"secret_base64": "s"}, issuers.Base64SecretIssuer),
        ({"public_key": "k"}, issuers.PublicKeyIssuer),
        ({"key_from": {"authorizer": "a", "input": "[]"}}, issuers.KeyFromIssuer),
        ({"issuer": URL}, issuers.ProviderIssuer),
        ({"jwks_url": URL}, issuers.JwksIssuer),
        ({"session": {"url": URL}}, issuers.SessionIssuer),
        ({"introspection": {"url": URL}}, issuers.IntrospectionIssuer),
        ({"postgres": {"url": "u", "sql": "s"}}, issuers.PostgresIssuer),
    ],
)
def test_an_issuer_is_read_as_the_kind_that_it_names(given, kind):
    config = Config.model_validate({"issuers": [{"name": "app", **given}]})
    assert type(config.issuers[0]) is kind
    assert config.model_dump()["issuers"][0].keys() >= given.keys()  # which `diff` compares


def test_a_setting_of_another_kind_is_kept_apart():
    given = {"name": "app", "secret": "s", "refresh": "1m"}
    (issuer,) = Config.model_validate({"issuers": [given]}).issuers
    assert issuer.misplaced == {"refresh": 60}
    assert not hasattr(issuer, "refresh")


def test_every_kind_of_authorizer_has_a_backend():
    assert {kind.KEY for kind in remote._BACKENDS} == set(authorizers.AUTHORIZER_KINDS.keys)


def test_the_schema_and_the_secrets_follow_a_new_kind():
    class Ldap(authorizers.Authorizer):
        KEY = "ldap"

        ldap: Text
        password: Password | None = None

    kinds = Kinds("Authorizer", [authorizers.HttpAuthorizer, Ldap], authorizers.Authorizer, "")

    class File(Section):
        all: dict[str, Annotated[authorizers.Authorizer, kinds]]

    file = File.model_validate({"all": {"a": {"ldap": "host", "password": "hush"}}})
    assert type(file.all["a"]) is Ldap
    assert {"url", "ldap"} <= File.model_json_schema()["$defs"]["Authorizer"]["properties"].keys()
    assert Mark.SECRET in describe(File).at(("all", "a", "password")).marks
    assert [at for at, _ in describe(File).values_marked(Mark.SHARED, file)] == [
        ("all", "a", "password")
    ]
