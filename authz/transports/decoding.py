"""What the transports share in turning a proxy's question into a request."""

from authz.base.cache import cached
from authz.decision.request import Proxy, RawHeaders

PROXY_KEY = b"x-electric-authz-key"


def as_text(target: bytes) -> str:
    return target.decode("utf-8", "surrogateescape")


@cached
def rewriting_proxy(can_route: bool, keys: str) -> Proxy:
    """`keys` are those of its default Electric, joined by hyphens."""
    return Proxy(can_route=can_route, default_keys=tuple(filter(None, keys.split("-"))))


def body_from_envoy(headers: RawHeaders, body: bytes, limit: int) -> bytes | None:
    """Envoy may send part of a body, or none. One over the limit is refused either way."""
    whole = headers.get(b"x-envoy-auth-partial-body") == b"false"
    return body if whole or len(body) > limit else None
