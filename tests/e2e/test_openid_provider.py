"""Tokens from a real OpenID provider (oidc-provider)."""

from urllib.parse import quote

import httpx
import pytest

from authz.loopback.network import free_address
from tests.support.core import KeyPair, items
from tests.support.deployment import Proxy, Service, eventually
from tests.support.node import Peer


class Provider:
    def __init__(self, stack):
        port = free_address().port
        self.url = f"http://127.0.0.1:{port}"
        self.keys = [KeyPair("RS256", "first").jwk(private=True)]
        self.peer = Peer(stack, "provider", port=port, keys=self.keys)
        self.peer.expect("ready")

    def post(self, path, **form):
        response = httpx.post(self.url + path, data=form, auth=("app", quote("app p@ss:word")))
        return response.raise_for_status()

    def token(self, form):
        grant = {"grant_type": "client_credentials", "resource": f"urn:{form}", "scope": "sync"}
        return self.post("/token", **grant).json()["access_token"]

    def tell(self, **command):
        self.peer.tell(**command)
        self.peer.expect("done")


@pytest.fixture
def provider(stack):
    return Provider(stack)


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_discovery_then_a_rotation_and_an_outage_in_mid_sync(
    stack, electric, database, provider, kind
):
    table = database.new_table()
    issuer = {"name": "login", "issuer": provider.url, "audience": "my-api", "refresh": "1s"}
    service = Service(stack, electric, issuers=[issuer], shapes=items(table=table))
    url = f"{Proxy(stack, kind, service).url}/shapes/items"
    client = Peer(stack, "client", url=url, token=provider.token("jwt"))
    client.expect("ids", [1, 2, 3])

    def syncs_with(token, *new_ids):
        client.tell(token=token)
        for new_id in new_ids:  # the poll that is already open may carry the first
            database.run(f"insert into {table} values ({new_id}, 'a')")
            client.expect("ids", [1, 2, 3, *range(6, new_id + 1)])

    provider.tell(keys=[KeyPair("RS256", "second").jwk(private=True), *provider.keys])
    rotated, unseen = provider.token("jwt"), provider.token("jwt")
    syncs_with(rotated, 6, 7)
    provider.tell(down=True)
    eventually(lambda: service.metric("key_fetches_total", result="error"))
    syncs_with(unseen, 8, 9)
    assert set(client.all("status")) == {200}
    assert service.metric("key_age_seconds", issuer="login") > 0


def test_introspection_and_revocation(stack, electric, database, provider):
    lookup = {"url": f"{provider.url}/token/introspection", "cache": "0s"}
    lookup |= {"client_id": "authz", "client_secret": "authz p@ss:word"}
    issuer = {
        "name": "login",
        "introspection": lookup,
        "issuer": provider.url,
        "audience": "my-api",
    }
    service = Service(stack, electric, issuers=[issuer], shapes=items(table=database.new_table()))
    proxy, opaque = Proxy(stack, "envoy", service), provider.token("opaque")
    assert proxy.send("/shapes/items?offset=-1", opaque).ids == [1, 2, 3]
    provider.post("/token/revocation", token=opaque)
    assert proxy.send("/shapes/items?offset=-1", opaque).json["error"] == "invalid_session"
