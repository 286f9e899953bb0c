"""Where a proxy finds things."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from authz.base import roots
from authz.electric.query import SHAPE_PATH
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
