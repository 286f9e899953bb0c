"""How long a check may take, and how long a proxy must wait for it."""

import math

from authz.settings.issuers import RemoteIssuer
from authz.settings.model import Config
from authz.settings.shapes import Ask

_SECONDS_TO_ANSWER = 0.5


def deadline(config: Config) -> float:
    """It comes just before the proxy gives up, so that the client gets the cause."""
    return proxy_timeout(config) - _SECONDS_TO_ANSWER


def proxy_timeout(config: Config) -> int:
    waiting = _identifying(config) + _granting(config) + _confirming(config)
    return math.ceil(max(waiting, 3)) + 2


def _asking(config: Config, ask: Ask | None) -> float:
    return config.authorizers[ask.authorizer].timeout if ask else 0


def _identifying(config: Config) -> float:
    each = (
        _asking(config, issuer.ask) + (issuer.timeout if isinstance(issuer, RemoteIssuer) else 0)
        for issuer in config.all_issuers
    )
    return max(each, default=0)


def _granting(config: Config) -> float:
    asks = (sum(_asking(config, rule.ask) for rule in s.rules) for s in config.shapes.values())
    of_facts = (
        config.authorizers[f.authorizer].timeout for f in config.facts.values() if f.authorizer
    )
    # This is enough for two facts in turn, each of which may wait behind a call that is under way.
    return max(asks, default=0) + 4 * max(of_facts, default=0)


def _confirming(config: Config) -> float:
    calls = 2 if config.limits.shapes_per_minute else 1  # the limit may ask first
    return calls * max(0 if one.is_off else one.timeout for one in config.all_electrics.values())
