"""Works out the values for a proxy's template, from the deployment and the policy."""

import json
from dataclasses import replace
from typing import Any

from authz.base.reasons import Reason
from authz.decision.refused_syncs import REFUSED_HANDLE, STALE_HANDLE
from authz.decision.responder import EMPTY_SHAPE_HEADERS, EXPOSED_HEADERS, SHAPE_METHODS, vary_on
from authz.decision.upstream.electrics import ROUTED, address_key
from authz.electric.query import SUBSET_KEYS
from authz.identity.issuers.session import MAX_RENEWED
from authz.outbound.egress import is_loopback
from authz.proxies import headers, stamp
from authz.proxies.deployment import Deployment, Upstream, cache_socket, check_deployment
from authz.proxies.templating import fill_in, path_pattern
from authz.settings.model import Config
from authz.settings.origins import pattern_of
from authz.settings.values import Address
from authz.telemetry.tracing import Collector

TEMPLATES = {
    "envoy": "envoy.yaml.j2",
    "envoy-http": "envoy.yaml.j2",
    "caddy": "Caddyfile.j2",
    "caddy-legacy": "Caddyfile.j2",
    "nginx": "nginx.conf.j2",
    "traefik": "traefik.yaml.j2",
}
KINDS = tuple(TEMPLATES)
PROXY_KEY_VARIABLE = "ELECTRIC_AUTHZ_PROXY_KEY"
# Where Caddy and Traefik, which cannot log a cause themselves, go when Electric answers 401.
SECRET_REFUSED_ROUTE = "/electric-refused"
SECRET_REFUSED = "Electric refused the secret. Set electric.secret to its ELECTRIC_SECRET."
# Where Traefik, which cannot word an answer itself, gets three more.
FAILED_ROUTE = "/electric-failed"
STALE_SUBSET_ROUTE = "/stale-subset"
EMPTY_SHAPE_ROUTE = "/empty-shape"
# In place of the body of a 5xx, which can quote any row of the table.
ELECTRIC_FAILED = "The request to Electric failed with status %s. See its log for the cause."
_ELECTRICS_LONGEST_REUSE = 604800 + 2629746  # seconds: a week, and then a month while stale
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # for a listener on every address
_HEALTH_PATHS = ("/healthz", "/readyz")
UNAVAILABLE = json.dumps(
    {
        "error": "service_unavailable",
        "message": "Authorization or Electric is out of reach. Try again shortly.",
    }
)


def render(kind: str, at: Deployment, config: Config | None = None, stamped: bool = True) -> str:
    """Raises ValueError for what this proxy cannot do safely. The result holds no secret."""
    has_gatekeeper = bool(config.gatekeeper) if config else not at.app
    config = config or Config()
    check_deployment(kind, at, config)
    at = _with_defaults(kind, at, config, has_gatekeeper)
    policy = stamp.FromPolicy.of(config)
    # Beside an app, the path of the keys is the app's unless the gatekeeper has some to publish.
    routes = 0 if not at.gatekeeper else max(policy.gatekeeper, 1) if at.app else 2
    policy = policy._replace(gatekeeper=routes)
    return fill_in(
        TEMPLATES[kind],
        kind=kind,
        at=at,
        policy=policy,
        stamp_key=stamp.KEY,
        stamp=policy.stamp(_unused(kind, at, policy)) if stamped else None,
        # Under `serve --proxy` it always routes, as a reload replaces a proxy's parts one by one.
        **_routing(at, routes=bool(policy.electrics) or not stamped),
        **_upstreams(at, policy),
        **_requests(at, policy),
        **_responses(policy),
    )


def _with_defaults(kind: str, at: Deployment, config: Config, has_gatekeeper: bool) -> Deployment:
    """Takes each address that was not given from the configuration."""
    listen, authz, gatekeeper = config.listen, at.authz, at.gatekeeper
    if not authz:
        if not (own := listen.grpc if kind == "envoy" else listen.http):
            raise ValueError(f"the listener that {kind} needs is off in this configuration")
        authz = [own._replace(host=_LOOPBACK.get(own.host, own.host))]
    if has_gatekeeper and listen.public and not gatekeeper:
        gatekeeper = list(dict.fromkeys(Address(a.host, listen.public.port) for a in authz))
    electric_url = at.electric_url or config.electric.url
    return replace(at, authz=authz, gatekeeper=gatekeeper, electric_url=electric_url)


def _unused(kind: str, at: Deployment, policy: stamp.FromPolicy) -> list[str]:
    """The parts of the policy that this file does not depend on."""
    is_traefik = kind == "traefik"
    used = {
        "paths": at.app,
        "posts": at.app,
        "renewed": policy.renewed,
        "electrics": policy.electrics,
        "prefix": policy.gatekeeper or is_traefik,
        "timeouts": not is_traefik,
        "max_age": not is_traefik,
        "cookies": is_traefik,
    }
    return [name for name, is_used in used.items() if not is_used]


def _routing(at: Deployment, routes: bool) -> dict[str, Any]:
    """How the proxy tells the service which Electrics it reaches."""
    # The service answers only if its own electric.url is one of these.
    default_keys = "-".join(dict.fromkeys(map(address_key, (at.electric, at.electric_url))))
    return {
        "routes": routes,
        "routed": ROUTED,
        "default_keys": default_keys,
        "route_prefix": f"/{'routing' if routes else 'default'}-{default_keys}",
    }


def _upstreams(at: Deployment, policy: stamp.FromPolicy) -> dict[str, Any]:
    """The servers that the proxy connects to."""
    electric = Upstream.at(at.electric, "--electric")
    app = Upstream.at(at.app, "--app") if at.app else None
    others = [
        (key, name, Upstream.at(url, f"electrics.{name}.url"))
        for key, name, url in policy.electrics
    ]
    upstreams = (electric, app, *(upstream for _, _, upstream in others))
    without_tls = [] if at.authz_ca else [*at.authz, *at.gatekeeper]
    without_tls += [one.address for one in upstreams if one and not one.tls]
    return {
        "electric": electric,
        "others": others,
        "app": app,
        "collector": _collector(at.traces) if at.traces else None,
        "cache_of": lambda key: cache_socket(at.caches, key) if at.caches else None,
        "authz_name": at.authz_name or at.authz[0].host,
        "electric_ca": at.electric_ca or at.system_ca,
        "uses_http_proxy": not all(is_loopback(address.host) for address in without_tls),
    }


def _collector(traces: Collector) -> Upstream:
    url = traces.url if "://" in traces.url else f"https://{traces.url}"  # gRPC's needs no scheme
    return Upstream.at(url, "OTEL_EXPORTER_OTLP_ENDPOINT")


def _requests(at: Deployment, policy: stamp.FromPolicy) -> dict[str, Any]:
    """Which requests the proxy takes, and what it passes on."""
    max_body, token_and_target = policy.limits
    own_headers = sorted({*policy.headers, *at.more_headers})
    health_paths = _HEALTH_PATHS if at.health and not at.app else ()
    return {
        "shape_patterns": list(map(path_pattern, policy.paths)),
        "post_patterns": list(map(path_pattern, policy.posts)),
        "publishes_keys": policy.gatekeeper == 2,
        "health_paths": [path for path in health_paths if path not in policy.paths],
        "own_headers": own_headers,
        "passed": [name for name in headers.FOR_ELECTRIC if name not in own_headers],
        "for_envoy": list(headers.FOR_ENVOY),
        "subset_keys": SUBSET_KEYS,
        "key_variable": PROXY_KEY_VARIABLE if policy.proxy_key else None,
        "max_body": max_body,
        "max_head": max(64 * 1024, 2 * token_and_target),
        "timeout": policy.timeouts,
    }


def _responses(policy: stamp.FromPolicy) -> dict[str, Any]:
    """The headers that the proxy adds, and its own answers."""
    listed = [origin for origin in policy.origins if origin != "*"]
    return {
        "origins": pattern_of(listed) if listed else None,
        "each_origin": [pattern_of([origin]) for origin in listed],
        "any_origin": "*" in policy.origins,
        "cookie_numbers": range(1, MAX_RENEWED + 1) if policy.renewed else (),
        "vary": vary_on(policy.cookies, policy.headers),
        "exposed": EXPOSED_HEADERS,
        "methods": SHAPE_METHODS,
        "unavailable": UNAVAILABLE,
        "refused_route": SECRET_REFUSED_ROUTE,
        "refused_cause": SECRET_REFUSED,
        "refused": _error(Reason.ELECTRIC_UNAVAILABLE, SECRET_REFUSED),
        "failed_route": FAILED_ROUTE,
        "electric_failed": _error(Reason.ELECTRIC_UNAVAILABLE, ELECTRIC_FAILED),
        "stale_subset_route": STALE_SUBSET_ROUTE,
        "stale_handle": STALE_HANDLE,
        "empty_shape_route": EMPTY_SHAPE_ROUTE,
        "empty_shape_headers": EMPTY_SHAPE_HEADERS,
        "refused_handle": REFUSED_HANDLE,
        "keeps_stale": policy.max_age >= _ELECTRICS_LONGEST_REUSE,
    }


def _error(reason: Reason, message: str) -> str:
    return json.dumps({"error": reason.code, "message": message})
