"""Mistakes that no single value shows."""

import re

from authz.loader import authorizer_checks, fact_checks, issuer_checks, shape_checks
from authz.outbound.egress import is_loopback
from authz.settings.findings import Problems, authority, under
from authz.settings.model import Config, Listen
from authz.settings.section import reveal


def problems(config: Config) -> Problems:
    if not (config.issuers or config.shapes or config.gatekeeper):
        yield ("issuers",), "nothing could ever be allowed; add an issuer"
    if "*" in config.cors.origins and len(config.cors.origins) > 1:
        yield ("cors", "origins"), "use either * or a list of origins"
    yield from authority(("electric", "ca"), config.electric.ca)
    for name, electric in config.electrics.items():
        yield from authority(("electrics", name, "ca"), electric.ca)
        if not electric.url:
            yield ("electrics", name), "needs a url, by which the proxy reaches it too"
    yield from under(("listen",), _listen(config.listen))
    yield from issuer_checks.problems(config)
    for name, authorizer in config.authorizers.items():
        yield from under(("authorizers", name), authorizer_checks.problems(authorizer))
    yield from fact_checks.problems(config)
    yield from shape_checks.problems(config)


def _listen(listen: Listen) -> Problems:
    guarded = listen.proxy_key or (listen.tls and listen.tls.client_ca) or listen.insecure_open
    for name, address in (("grpc", listen.grpc), ("http", listen.http)):
        if address and not is_loopback(address.host) and not guarded:
            yield (
                (name,),
                "its answers hold Electric's secret, so off loopback it needs listen.proxy_key "
                "or listen.tls.client_ca (or listen.insecure_open: true)",
            )
    if not (listen.grpc or listen.http):
        yield (), "turn on the grpc listener, the http one, or both"
    ports = [one.port for one in (listen.grpc, listen.http, listen.admin, listen.public) if one]
    if len(set(ports)) < len(ports):
        yield (), "two listeners share a port; give each its own"
    key = reveal(listen.proxy_key)
    if key and not re.fullmatch(r"[\w+/=.~-]{16,}", key, re.ASCII):
        yield ("proxy_key",), "needs 16 or more letters and digits; try `openssl rand -hex 32`"
