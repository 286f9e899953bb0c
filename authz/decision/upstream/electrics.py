"""The Electrics that a grant can name, and whether a proxy would reach the right one."""

import hashlib

from authz.base.reasons import Reason, Refusal
from authz.decision.request import Proxy
from authz.decision.upstream.choice import ChosenShape
from authz.electric.query import NO_SUCH_HANDLE, Query, credentials_suffix, upstream_target
from authz.settings.model import Config, Electric
from authz.settings.section import reveal

ROUTED = "/.electric/"  # starts the target of an allow for any Electric but the default one


def route_key(name: str, settings: Electric) -> str:
    """Made of the URL too, so that a proxy's file with an earlier address has no route for it."""
    return hashlib.sha256(f"{name} {settings.url}".encode()).hexdigest()[:16]


def address_key(url: str | None) -> str:
    return hashlib.sha256((url or "").rstrip("/").encode()).hexdigest()[:16]


def other_address_keys(config: Config) -> set[str]:
    """Of the Electrics that must not get the default one's secret."""
    named = {address_key(one.url) for one in config.electrics.values()}
    return named - {address_key(config.electric.url)}


class Destination:
    def __init__(self, name: str | None, config: Config) -> None:
        settings = config.all_electrics[name]
        self.credentials = credentials_suffix(settings.source_id, reveal(settings.secret))
        self.route = ROUTED + route_key(name, settings) if name else ""
        everyones = {param for one in config.all_electrics.values() for param in one.pass_params}
        self._foreign_params = everyones - set(settings.pass_params)
        self._key, self._other_keys = address_key(settings.url), other_address_keys(config)

    def own_part_of(self, query: Query) -> Query:
        """The query without the parameters that only other Electrics take."""
        if not self._foreign_params:
            return query
        known = {k: pair for k, pair in query.protocol.items() if k not in self._foreign_params}
        return query._replace(protocol=known)

    def target(self, shape: ChosenShape, query: Query) -> str:
        protocol = query.protocol
        if shape.has_wrong_handle:
            protocol = protocol | {"handle": NO_SUCH_HANDLE}
        return upstream_target(shape.target, protocol, self.credentials)

    def check_proxy(self, proxy: Proxy) -> None:
        """Refuses a proxy that might send this Electric's secret to another."""
        known_as = proxy.default_keys
        if self.route and not proxy.can_route:
            cause = "This proxy cannot choose among Electrics."
        elif self.route or not proxy.can_rewrite:  # the second is given no secret
            return
        elif known_as and (self._key not in known_as or not self._other_keys.isdisjoint(known_as)):
            cause = "This proxy was set up for another Electric than electric.url."
        elif self._other_keys and not (known_as or proxy.can_route):
            cause = "This proxy does not say which of the Electrics it reaches."
        else:
            return
        remedy = (
            "Print its file with `proxy-config -c`, with the service's own variables; "
            "for Istio or Envoy Gateway, set electric_url in its routing."
        )
        raise Refusal(Reason.ELECTRIC_UNAVAILABLE, f"{cause} {remedy}")
