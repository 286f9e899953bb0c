"""What the transports share in turning a proxy's question into a request."""

from collections.abc import Sequence

from authz.base.cache import cached
from authz.decision.request import Body, Proxy, Request

RawHeaders = dict[bytes, bytes]

PROXY_KEY = b"x-electric-authz-key"


def merge_headers(pairs: Sequence[tuple[bytes, bytes]]) -> RawHeaders:
    """A repeated header's values are joined by newlines, which none of them can hold."""
    headers = dict(pairs)
    if len(headers) < len(pairs):
        values: dict[bytes, list[bytes]] = {}
        for name, value in pairs:
            values.setdefault(name, []).append(value)
        headers = {name: b"\n".join(parts) for name, parts in values.items()}
    return headers


def read_request(
    method: str, target: bytes, headers: RawHeaders, body: Body, proxy: Proxy
) -> Request:
    return Request(
        method,
        target.decode("utf-8", "surrogateescape"),
        headers.get(b"authorization", b"").decode("latin-1"),
        headers.get(b"cookie", b"").decode("latin-1"),
        headers.get(b"origin", b"").decode("latin-1"),
        body,
        headers,
        proxy,
    )


@cached
def rewriting_proxy(can_route: bool, keys: str) -> Proxy:
    """`keys` are those of its default Electric, joined by hyphens."""
    return Proxy(can_route=can_route, default_keys=tuple(filter(None, keys.split("-"))))


def body_from_envoy(headers: RawHeaders, body: bytes, limit: int) -> bytes | None:
    """Envoy may send part of a body, or none. One over the limit is refused either way."""
    whole = headers.get(b"x-envoy-auth-partial-body") == b"false"
    return body if whole or len(body) > limit else None
