"""Complete proxy configurations, from the templates beside this file."""

import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import jinja2

from authz.base.reasons import Reason
from authz.decision.responder import EXPOSED_HEADERS, SHAPE_METHODS, vary_on
from authz.decision.upstream.electrics import ROUTED, address_key, other_address_keys
from authz.identity.issuers.session import MAX_RENEWED
from authz.outbound.egress import is_loopback
from authz.proxies import headers, stamp
from authz.proxies.deployment import Deployment, Upstream, cache_socket, local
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
_HEALTH_PATHS = ("/healthz", "/readyz")
UNAVAILABLE = json.dumps(
    {
        "error": "service_unavailable",
        "message": "Authorization or Electric is out of reach. Try again shortly.",
    }
)


def _plain(text: str) -> str:
    """Quote a path or name. The formats escape differently, so special characters are refused."""
    if not re.fullmatch(r"[\w./@:+\[\] -]+", text, re.ASCII):
        raise ValueError(
            "a path or name has characters that are not safe in a proxy configuration; "
            "give a file's path, not its text, with only letters, digits and _ . / @ : + -"
        )
    return f'"{text}"'


def _collector(traces: Collector) -> Upstream:
    url = traces.url if "://" in traces.url else f"https://{traces.url}"  # as gRPC's may be
    return Upstream.at(url, "OTEL_EXPORTER_OTLP_ENDPOINT")


def _pattern(path: str) -> str:
    """A regular expression for a shape's path, as it is spelled in a request."""
    return re.sub(r"\{\w+\}", "[^/?]+", path).replace(".", "[.]")


def _numbers_over(limit: int) -> str:
    """A regular expression for greater numbers, as Caddy and nginx cannot compare them."""
    digits = str(limit)
    longer = "[1-9]" + "[0-9]" * len(digits) + "[0-9]*"
    as_long = [
        f"{digits[:index]}[{int(digit) + 1}-9]{'[0-9]' * (len(digits) - index - 1)}"
        for index, digit in enumerate(digits)
        if digit != "9"
    ]
    return "|".join([longer, *as_long])


def _beyond_traefik(at: Deployment, config: Config) -> list[str]:
    shapes = config.shapes.values()
    used = {
        "prefix": config.prefix,
        "query": any(shape.query for shape in shapes),
        "client_where": any(shape.client_where != "refuse" for shape in shapes),
        "client_columns": any(shape.client_columns != "narrow" for shape in shapes),
        "match": any(shape.match for shape in shapes),
        "electrics": config.electrics,
        "history": config.has_history,
        "--app": at.app,
    }
    return [name for name, is_used in used.items() if is_used]


def _check(kind: str, at: Deployment, config: Config) -> None:
    tls = config.listen.tls
    if bool(at.tls_cert) != bool(at.tls_key) or bool(at.client_cert) != bool(at.client_key):
        raise ValueError("give a certificate and its key together")
    if tls and not at.authz_ca:
        raise ValueError("listen.tls is set, so the proxy needs --authz-ca")
    if (tls and tls.client_ca and not at.client_cert) or (at.client_cert and not at.authz_ca):
        raise ValueError("mutual TLS needs --authz-ca, --client-cert and --client-key")
    if address_key(at.electric) in other_address_keys(config):
        raise ValueError(
            "--electric is the url of one of electrics, which would get the default one's secret; "
            "give the default one's address"
        )
    if kind == "traefik" and (config.electric.secret or config.electric.source_id):
        raise ValueError(
            "Traefik cannot add Electric's secret to a request. Use another proxy, or remove "
            "electric.secret and run Electric without one where only Traefik can reach it"
        )
    if kind == "traefik" and (names := _beyond_traefik(at, config)):
        raise ValueError(f"Traefik cannot rewrite a query, so it cannot serve {', '.join(names)}")
    if at.traces and not kind.startswith(("envoy", "caddy")):
        raise ValueError("--traces is for Envoy and Caddy")
    if kind == "traefik" and len(at.authz) > 1:
        raise ValueError("Traefik's forwardAuth takes one address; give a load balancer's")


def render(kind: str, at: Deployment, config: Config | None = None, stamped: bool = True) -> str:
    """Raises ValueError for what this proxy cannot do safely. The result holds no secret."""
    has_gatekeeper = bool(at.gatekeeper or (config.gatekeeper if config else not at.app))
    config = config or Config()
    _check(kind, at, config)
    listen = config.listen
    own = listen.grpc if kind == "envoy" else listen.http
    if not (at.authz or own):
        raise ValueError(f"the listener that {kind} needs is off in this configuration")
    authz = list(at.authz) or [local(address) for address in [own] if address]
    gatekeeper = list(at.gatekeeper)
    if has_gatekeeper and listen.public and not gatekeeper:
        gatekeeper = list(dict.fromkeys(Address(a.host, listen.public.port) for a in authz))
    policy = stamp.FromPolicy.of(config)
    # Beside an app, the path of the keys is the app's unless the gatekeeper has some to publish.
    routes = 0 if not gatekeeper else max(policy.gatekeeper, 1) if at.app else 2
    at = replace(at, electric_url=at.electric_url or config.electric.url)
    return _fill_in(kind, at, authz, gatekeeper, policy._replace(gatekeeper=routes), stamped)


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


@cache
def templates() -> jinja2.Environment:
    found = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        variable_start_string="<<",  # braces belong to Caddy and Traefik
        variable_end_string=">>",
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    found.filters["quoted"] = _plain
    found.filters["all_but"] = headers.all_but
    found.tests["ip"] = lambda host: bool(re.fullmatch(r"[0-9.]+|.*:.*", host))
    return found


def _fill_in(
    kind: str,
    at: Deployment,
    authz: list[Address],
    gatekeeper: list[Address],
    policy: stamp.FromPolicy,
    stamped: bool,
) -> str:
    listed = [origin for origin in policy.origins if origin != "*"]
    max_body, token_and_target = policy.limits
    electric = Upstream.at(at.electric, "--electric")
    app = Upstream.at(at.app, "--app") if at.app else None
    in_the_clear = [] if at.authz_ca else [*authz, *gatekeeper]
    others = [
        (key, name, Upstream.at(url, f"electrics.{name}.url"))
        for key, name, url in policy.electrics
    ]
    upstreams = (electric, app, *(upstream for _, _, upstream in others))
    in_the_clear += [one.address for one in upstreams if one and not one.tls]
    own_headers = sorted({*policy.headers, *at.more_headers})
    # Always under `serve --proxy`, where a reload replaces a proxy's parts one by one.
    routes = bool(others) or not stamped
    # The service answers only if its own electric.url is one of these.
    default_keys = "-".join(dict.fromkeys(map(address_key, (at.electric, at.electric_url))))
    template = templates().get_template(TEMPLATES[kind])
    return template.render(
        kind=kind,
        at=at,
        authz=authz,
        authz_name=at.authz_name or authz[0].host,
        gatekeeper=gatekeeper,
        prefix=policy.prefix,
        publishes_keys=policy.gatekeeper == 2,
        electric=electric,
        others=others,
        routes=routes,
        routed=ROUTED,
        default_keys=default_keys,
        route_prefix=f"/{'routing' if routes else 'default'}-{default_keys}",
        cache_of=lambda key: cache_socket(at.caches, key) if at.caches else None,
        app=app,
        uses_http_proxy=not all(is_loopback(address.host) for address in in_the_clear),
        shape_patterns=list(map(_pattern, policy.paths)),
        post_patterns=list(map(_pattern, policy.posts)),
        renewed=policy.renewed,
        cookie_numbers=range(1, MAX_RENEWED + 1) if policy.renewed else (),
        health_paths=[p for p in _HEALTH_PATHS if at.health and not app and p not in policy.paths],
        own_headers=own_headers,
        passed=[name for name in headers.FOR_ELECTRIC if name not in own_headers],
        for_envoy=list(headers.FOR_ENVOY),
        stamp_key=stamp.KEY,
        stamp=policy.stamp(_unused(kind, at, policy)) if stamped else None,
        collector=_collector(at.traces) if at.traces else None,
        system_ca=at.system_ca,
        electric_ca=at.electric_ca or at.system_ca,
        key_variable=PROXY_KEY_VARIABLE if policy.proxy_key else None,
        max_body=max_body,
        max_head=max(64 * 1024, 2 * token_and_target),
        timeout=policy.timeouts,
        origins=pattern_of(listed) if listed else None,
        each_origin=[pattern_of([origin]) for origin in listed],
        max_age=policy.max_age,
        over_max_age=_numbers_over(policy.max_age or 0),
        any_origin="*" in policy.origins,
        vary=vary_on(policy.cookies, policy.headers),
        exposed=EXPOSED_HEADERS,
        methods=SHAPE_METHODS,
        unavailable=UNAVAILABLE,
        refused_route=SECRET_REFUSED_ROUTE,
        refused_cause=SECRET_REFUSED,
        refused=json.dumps({"error": Reason.ELECTRIC_UNAVAILABLE.code, "message": SECRET_REFUSED}),
    )
