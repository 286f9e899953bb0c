"""Refuses a deployment that a proxy cannot serve safely."""

from authz.decision.upstream.electrics import address_key, other_address_keys
from authz.proxies.deployment import Deployment
from authz.settings.model import Config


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
        "history": config.has_history,
        "--app": at.app,
    }
    if names := [name for name, is_used in used.items() if is_used]:
        raise ValueError(f"Traefik cannot rewrite a query, so it cannot serve {', '.join(names)}")
