"""What a generated file took from the policy, so that the service can tell when it is stale.

The proxy sends the stamp back with its health checks, or else with each question.
"""

import hashlib
import math

from authz.settings.model import Config

KEY = "electric-authz-file"


def timeout_for(config: Config) -> int:
    return math.ceil(max(config.longest_decision, 3)) + 2


def _digests(config: Config) -> dict[str, str]:
    """These must stay equal."""
    limits = config.limits
    values = {
        "origins": sorted(config.cors.origins),
        "headers": config.own_headers,
        "limits": [limits.body, limits.token + limits.target],
        "max_age": config.max_age if config.max_age is None else int(config.max_age),
        "prefix": config.prefix,
        "paths": sorted({config.shape_path, *map(config.path_of, config.shapes)}),
        "cookies": config.uses_cookies,
    }
    return {name: hashlib.sha256(repr(v).encode()).hexdigest()[:6] for name, v in values.items()}


def _amounts(config: Config) -> dict[str, int]:
    """Of these, a file may have more than the policy needs."""
    gatekeeper = config.gatekeeper
    return {
        "timeouts": timeout_for(config),
        "gatekeeper": bool(gatekeeper) + bool(gatekeeper and gatekeeper.private_key),
        "proxy_key": int(bool(config.listen.proxy_key)),
    }


def make(config: Config, kind: str, beside_app: bool, gatekeeper_routes: int) -> str:
    parts = {**_digests(config), **_amounts(config), "gatekeeper": gatekeeper_routes}
    if not beside_app:
        del parts["paths"]
    if not gatekeeper_routes and kind != "traefik":
        del parts["prefix"]
    for unused in ("timeouts", "max_age") if kind == "traefik" else ("cookies",):
        del parts[unused]
    return ".".join(f"{name}-{value}" for name, value in parts.items())


def outdated(stamp: str, config: Config) -> list[str]:
    """The names of the parts that no longer fit. Parts that this version lacks are passed over."""
    parts = {name: value for name, _, value in (p.partition("-") for p in stamp.split("."))}
    changed = [name for name, value in _digests(config).items() if parts.get(name, value) != value]
    too_small = [
        name
        for name, needed in _amounts(config).items()
        if parts.get(name, "").isdecimal() and int(parts[name]) < needed
    ]
    return changed + too_small
