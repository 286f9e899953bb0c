"""A proxy whose generated file no longer fits the policy is noticed."""

import re

import pytest

from authz import proxies
from authz.proxies import stamp
from authz.settings.values import Address
from tests.support.core import SECRET, config, items, token
from tests.support.deployment import Electric, Proxy, Service, eventually, history_for

RULE = {"all_rows": True}
RENEWING = {"url": "https://app", "renew": True}


def shape(**more):
    return {"shapes": {"items": {"table": "items", "rules": [RULE], **more}}}


@pytest.mark.parametrize(
    ("change", "app", "outdated"),
    [
        ({"shapes": items({"where": "id = 1"})}, "http://app", []),
        ({"cors": {"origins": ["https://a.example.com"]}}, None, ["origins"]),
        (shape(headers=["x-org"]), None, ["headers"]),
        (shape(path="/sync"), None, []),
        (shape(path="/sync"), "http://app", ["paths"]),
        (shape(subsets=False), None, []),
        (shape(subsets=False), "http://app", ["posts"]),
        (
            {"issuers": [{"name": "a", "cookie": "a", "session": RENEWING}]},
            None,
            ["timeouts", "renewed"],
        ),
        ({"max_age": "5s"}, None, ["max_age"]),
        ({"limits": {"body": 1024}}, None, ["limits"]),
        ({"electric": {"url": "http://e", "timeout": "9s"}}, None, ["timeouts"]),
        ({"gatekeeper": {"secret": SECRET[::-1], "url": "http://sync"}}, None, ["gatekeeper"]),
        ({"listen": {"proxy_key": SECRET}}, None, ["proxy_key"]),
    ],
)
def test_only_a_change_that_the_file_must_follow_makes_it_stale(change, app, outdated):
    before, after = config(**shape()), config(**shape() | change)
    at = proxies.Deployment(Address("127.0.0.1", 1), "http://e", app=app)

    def stamp_for(policy):
        return re.search(rf"{stamp.KEY}=(\S+)", proxies.render("caddy", at, policy))[1]

    assert stamp.outdated(stamp_for(before), after) == outdated
    assert stamp.outdated(stamp_for(after), after) == []


def test_a_file_from_earlier_templates_is_stale():
    current = stamp.FromPolicy.of(config()).stamp()
    assert stamp.outdated(current.partition(".version-")[0], config()) == ["version"]


@pytest.mark.parametrize("text", ["", "...", "later-1.timeouts-x", "-", "timeouts-99"])
def test_what_is_not_understood_raises_no_alarm(text):
    assert stamp.outdated(text, config()) == []


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy", "nginx", "traefik"])
def test_the_service_says_so_once_and_in_a_metric(kind, stack, remote):
    service = Service(stack, Electric(remote.url, ""), **shape(), **history_for(kind))
    proxy = Proxy(stack, kind, service)
    assert service.metric("proxy_file_stale") == 0
    service.reload(**shape(headers=["x-org"]))
    eventually(lambda: proxy.send("/v1/shape", token()) and service.metric("proxy_file_stale"))
    assert [line["changed"] for line in service.events("proxy_file_stale")] == [["headers"]]
    service.reload()
    eventually(lambda: service.metric("proxy_file_stale") == 0)
