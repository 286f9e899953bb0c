"""Where a proxy finds things, and which deployments it cannot serve safely."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from authz.base import roots
from authz.decision.upstream.electrics import address_key, other_address_keys
from authz.electric.query import SHAPE_PATH
from authz.electric.shape import ALL
from authz.settings.model import Config
from authz.settings.values import Address, check_url, parse_address
from authz.telemetry.tracing import Collector


class Supervised(NamedTuple):
    """What Caddy needs when `serve --proxy` runs it."""

    admin: Path  # its socket
    descriptor: int  # of the socket to listen on


@dataclass(frozen=True)
class Deployment:
    """Where things are, as the proxy sees them."""

    listen: Address
    electric: str
    authz: Sequence[Address] = ()  # by default, the configuration's own listener
    gatekeeper: Sequence[Address] = ()
    electric_url: str | None = None  # as the service knows it; by default, the configuration's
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
    supervised: Supervised | None = None
    health: Path | None = None  # a socket that answers /healthz and /readyz for the proxy's port
    caches: Path | None = None  # a directory with a socket through which to reach each Electric
    system_ca: str = roots.DEBIANS


def cache_socket(directory: Path, route_key: str) -> Path:
    return directory / f"{route_key[:8] or 'cache'}.sock"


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


def check_deployment(kind: str, at: Deployment, config: Config) -> None:
    """Raises ValueError for the first problem."""
    _check_tls(at, config)
    if address_key(at.electric) in other_address_keys(config):
        raise ValueError(
            "--electric is the url of one of electrics, which would get the default one's secret; "
            "give the default one's address"
        )
    if kind == "traefik":
        _check_traefik_policy(at, config)
    if at.traces and not kind.startswith(("envoy", "caddy")):
        raise ValueError("--traces is for Envoy and Caddy")
    if kind == "traefik" and len(at.authz) > 1:
        raise ValueError("Traefik's forwardAuth takes one address; give a load balancer's")


def _check_tls(at: Deployment, config: Config) -> None:
    tls = config.listen.tls
    if bool(at.tls_cert) != bool(at.tls_key) or bool(at.client_cert) != bool(at.client_key):
        raise ValueError("give a certificate and its key together")
    if tls and not at.authz_ca:
        raise ValueError("listen.tls is set, so the proxy needs --authz-ca")
    if (tls and tls.client_ca and not at.client_cert) or (at.client_cert and not at.authz_ca):
        raise ValueError("mutual TLS needs --authz-ca, --client-cert and --client-key")


def _check_traefik_policy(at: Deployment, config: Config) -> None:
    if config.electric.secret or config.electric.source_id:
        raise ValueError(
            "Traefik cannot add Electric's secret to a request. Use another proxy, or remove "
            "electric.secret and run Electric without one where only Traefik can reach it"
        )
    shapes = config.shapes.values()
    used = {
        "prefix": config.prefix,
        "query": any(shape.query for shape in shapes),
        "client_where": any(shape.client_where != "refuse" for shape in shapes),
        "client_columns": any(shape.client_columns != "narrow" for shape in shapes),
        "match": any(shape.match for shape in shapes),
        "electrics": config.electrics,
        "--app": at.app,
    }
    if names := [name for name, is_used in used.items() if is_used]:
        raise ValueError(f"Traefik cannot rewrite a query, so it cannot serve {', '.join(names)}")
    histories = [shape.history or config.history for shape in shapes]
    histories += [config.history for issuer in config.issuers if issuer.shape_tokens]
    if any(history != ALL for history in histories):
        raise ValueError(
            "Traefik cannot rewrite a query, so it cannot hide a shape's past from a new caller. "
            "Use another proxy, or set history: all at the top of the policy, and no other history"
        )
