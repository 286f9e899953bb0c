"""What goes into a decision."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from authz.electric.body import whole

# By lower-case name. A repeated one's values are joined by newlines, which none of them can hold.
RawHeaders = dict[bytes, bytes]
# None unless the whole body was seen. A function, if decoding it is best left until it is needed.
Body = bytes | Callable[[], bytes | None] | None


class Proxy(NamedTuple):
    """What the proxy that asks can do. None of it comes from a header, as a client could send
    that."""

    can_rewrite: bool = True  # otherwise it forwards the client's URL unchanged
    can_route: bool = False  # it chooses among Electrics
    default_keys: tuple[str, ...] = ()  # each `address_key` by which it knows its default Electric
    keeps_statuses: bool = True  # it passes a 203 or a 409 on to the client


PLAIN_PROXY = Proxy()  # it rewrites, and says nothing of its Electrics


@dataclass(slots=True)
class Request:
    method: str
    target: str  # path and query as sent; raw bytes as surrogate escapes
    headers: RawHeaders = field(default_factory=dict, repr=False)
    body: Body = None
    proxy: Proxy = PLAIN_PROXY
    is_for_gatekeeper: bool = False
    ignored_cookies: tuple[str, ...] = ()  # by name; they were refused, and count as none
    now: float = field(default_factory=lambda: time.time())  # one time for the whole decision

    def whole_body(self, limit: int) -> bytes:
        return whole(self.body() if callable(self.body) else self.body, limit)

    @property
    def is_preflight(self) -> bool:
        asks = self.headers.get(b"access-control-request-method")
        return self.method == "OPTIONS" and bool(self.headers.get(b"origin") and asks)


def merge_headers(pairs: Sequence[tuple[bytes, bytes]]) -> RawHeaders:
    headers = dict(pairs)
    if len(headers) < len(pairs):
        values: dict[bytes, list[bytes]] = {}
        for name, value in pairs:
            values.setdefault(name, []).append(value)
        headers = {name: b"\n".join(parts) for name, parts in values.items()}
    return headers
