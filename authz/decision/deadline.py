"""How long a check may take, and how long a proxy must wait for it."""

import math

from authz.settings.model import Config

_SECONDS_TO_ANSWER = 0.5


def proxy_timeout(config: Config) -> int:
    return math.ceil(max(config.longest_decision, 3)) + 2


def deadline(config: Config) -> float:
    """It comes just before the proxy gives up, so that the client gets the cause."""
    return proxy_timeout(config) - _SECONDS_TO_ANSWER
