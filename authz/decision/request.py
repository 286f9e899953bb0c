"""What goes into a decision."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from authz.electric.body import whole

# None unless the whole body was seen. A function, if decoding it is best left until it is needed.
Body = bytes | Callable[[], bytes | None] | None


class Proxy(NamedTuple):
    """What the proxy that asks can do. None of it comes from a header, as a client could send
    that."""

    can_rewrite: bool = True  # otherwise it forwards the client's URL unchanged
    can_route: bool = False  # it chooses among Electrics
    default_keys: tuple[str, ...] = ()  # each `address_key` by which it knows its default Electric


PLAIN_PROXY = Proxy()  # it rewrites, and says nothing of its Electrics


@dataclass(slots=True)
class Request:
    method: str
    target: str  # path and query as sent; raw bytes as surrogate escapes
    authorization: str = field(default="", repr=False)
    cookie: str = field(default="", repr=False)
    origin: str = ""
    body: Body = None
    # By lower-case name. The values of a repeated one are joined by newlines.
    headers: Mapping[bytes, bytes] = field(default_factory=dict, repr=False)
    proxy: Proxy = PLAIN_PROXY
    is_for_gatekeeper: bool = False
    ignored_cookies: tuple[str, ...] = ()  # by name; they were refused, and count as none
    now: float = field(default_factory=lambda: time.time())  # one time for the whole decision

    def whole_body(self, limit: int) -> bytes:
        return whole(self.body() if callable(self.body) else self.body, limit)

    @property
    def is_preflight(self) -> bool:
        asks = self.headers.get(b"access-control-request-method")
        return self.method == "OPTIONS" and bool(self.origin and asks)
