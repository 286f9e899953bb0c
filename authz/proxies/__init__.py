"""Complete proxy configurations, from the templates beside this file."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import jinja2

from authz.decision.responder import EXPOSED_HEADERS, SHAPE_METHODS, Responder
from authz.electric.query import SHAPE_PATH
from authz.proxies import stamp
from authz.settings.model import Config
from authz.settings.origins import pattern_of
from authz.settings.values import Address, check_url, parse_address
from authz.tracing import Collector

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
_CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt"
_UNAVAILABLE = {
    "error": "service_unavailable",
    "message": "Authorization or Electric is out of reach. Try again shortly.",
}


@dataclass(frozen=True)
class Deployment:
    """Where things are, as the proxy sees them."""

    listen: Address
    electric: str
    authz: Sequence[Address] = ()  # by default, the configuration's own listener
    gatekeeper: Sequence[Address] = ()
    tls_cert: str | None = None
    tls_key: str | None = None
    electric_ca: str | None = None
    authz_ca: str | None = None
    authz_name: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
    key_file: str = "/etc/nginx/electric-authz-key.conf"
    app: str | None = None  # where every other request goes
    traces: Collector | None = None
    more_headers: Sequence[str] = ()  # treated as the policy's own


def local(address: Address) -> Address:
    return address._replace(
        host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    )


def _plain(text: str) -> str:
    """Quote a path or name. The formats escape differently, so special characters are refused."""
    if not re.fullmatch(r"[\w./@:+\[\] -]+", text, re.ASCII):
        raise ValueError(f"{text!r} has characters that are not safe in a proxy configuration")
    return f'"{text}"'


@dataclass(frozen=True)
class Upstream:
    address: Address
    tls: bool
    path: str

    @classmethod
    def at(cls, url: str, option: str) -> "Upstream":
        parts = urlsplit(check_url(url))
        path = parts.path.rstrip("/")
        if parts.query or parts.fragment or path.endswith(SHAPE_PATH):
            raise ValueError(f"{option} takes a base URL, without {SHAPE_PATH} or a query")
        if not re.fullmatch(r"(/[\w.~-]+)*" if option != "--app" else "", path, re.ASCII):
            raise ValueError(f"{option} cannot have this path")
        tls = parts.scheme == "https"
        port = "" if parts.port else ":443" if tls else ":80"
        return cls(parse_address(parts.netloc + port), tls, path)

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"

    @property
    def host_header(self) -> str:
        is_default_port = self.address.port == (443 if self.tls else 80)
        return str(self.address).rpartition(":")[0] if is_default_port else str(self.address)


def _collector(traces: Collector) -> Upstream:
    url = traces.url if "://" in traces.url else f"https://{traces.url}"  # as gRPC's may be
    return Upstream.at(url, "OTEL_EXPORTER_OTLP_ENDPOINT")


def _shape_patterns(config: Config) -> list[str]:
    """A regular expression for each path of a shape, as it is spelled in a request."""
    paths = dict.fromkeys([config.shape_path, *map(config.path_of, config.shapes)])
    return [re.sub(r"\{\w+\}", "[^/?]+", path).replace(".", "[.]") for path in paths]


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
    # Beside an app, this path is the app's unless the gatekeeper has keys to publish.
    publishes_keys = not at.app or bool(config.gatekeeper and config.gatekeeper.private_key)
    gatekeeper_routes = 1 + publishes_keys if gatekeeper else 0
    listed = [origin for origin in config.cors.origins if origin != "*"]
    max_age = None if config.max_age is None else int(config.max_age)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        variable_start_string="<<",  # braces belong to Caddy and Traefik
        variable_end_string=">>",
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["quoted"] = _plain
    templates.tests["ip"] = lambda host: bool(re.fullmatch(r"[0-9.]+|.*:.*", host))
    return templates.get_template(TEMPLATES[kind]).render(
        kind=kind,
        at=at,
        authz=authz,
        authz_name=at.authz_name or authz[0].host,
        gatekeeper=gatekeeper,
        prefix=config.prefix,
        publishes_keys=publishes_keys,
        electric=Upstream.at(at.electric, "--electric"),
        app=Upstream.at(at.app, "--app") if at.app else None,
        shape_patterns=_shape_patterns(config),
        own_headers=sorted({*config.own_headers, *at.more_headers}),
        stamp_key=stamp.KEY,
        stamp=stamp.make(config, kind, bool(at.app), gatekeeper_routes) if stamped else None,
        collector=_collector(at.traces) if at.traces else None,
        system_ca=_CA_BUNDLE,
        electric_ca=at.electric_ca or _CA_BUNDLE,
        key_variable=PROXY_KEY_VARIABLE if listen.proxy_key else None,
        max_body=config.limits.body,
        max_head=max(64 * 1024, 2 * (config.limits.token + config.limits.target)),
        timeout=stamp.timeout_for(config),
        origins=pattern_of(listed) if listed else None,
        each_origin=[pattern_of([origin]) for origin in listed],
        max_age=max_age,
        over_max_age=_numbers_over(max_age or 0),
        any_origin="*" in config.cors.origins,
        vary=Responder(config).vary,
        exposed=EXPOSED_HEADERS,
        methods=SHAPE_METHODS,
        unavailable=json.dumps(_UNAVAILABLE),
    )
