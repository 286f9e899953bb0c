"""The guide's advice for an Envoy that also serves an app."""

import pytest
import yaml

from tests.support.core import items, token
from tests.support.deployment import ITEMS, Proxy, Service

CLEARS_THE_ROUTE_CACHE = {
    "name": "another filter",
    "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua",
        "default_source_code": {
            "inline_string": 'function envoy_on_request(h) h:headers():add("x-team", "1") end'
        },
    },
}
OFF = {"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "disabled": True}


def beside_an_app(app, matches):
    def edit(text):
        config = yaml.safe_load(text)
        resources = config["static_resources"]
        manager = resources["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
        manager["http_filters"].insert(-1, CLEARS_THE_ROUTE_CACHE)
        host = manager["route_config"]["virtual_hosts"][0]
        off = {f"envoy.filters.http.{name}": OFF for name in ("ext_authz", "lua")}
        host["routes"] = [
            *(host["routes"][-1] | {"match": match} for match in matches),
            {"match": {"prefix": "/"}, "route": {"cluster": "app"}, "typed_per_filter_config": off},
        ]
        socket = {"socket_address": {"address": app.host, "port_value": app.port}}
        endpoints = [{"lb_endpoints": [{"endpoint": {"address": socket}}]}]
        resources["clusters"].append(
            {"name": "app", "load_assignment": {"cluster_name": "app", "endpoints": endpoints}}
        )
        return yaml.safe_dump(config)

    return edit


@pytest.mark.parametrize("kind", ["envoy", "envoy-http"])
def test_the_app_gets_the_secret_unless_the_rewritten_path_is_routed_too(
    stack, standin, remote, kind
):
    service, ann = Service(stack, standin, shapes=items(table=ITEMS)), token(org_id="a")
    shapes, rewritten = {"prefix": "/shapes/"}, {"path": "/v1/shape"}

    advised = Proxy(stack, kind, service, beside_an_app(remote.address, [shapes, rewritten]))
    assert advised.send("/shapes/items?offset=-1", ann).ids == [1, 2, 3]
    assert remote.requests == []

    trapped = Proxy(stack, kind, service, beside_an_app(remote.address, [shapes]), ready=404)
    trapped.process.wait_until(lambda: trapped.send("/shapes/items").status == 401)
    trapped.send("/shapes/items?offset=-1", ann)
    assert standin.secret in remote.requests[-1].path
