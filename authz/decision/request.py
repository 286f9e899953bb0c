"""What goes into a decision."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(slots=True)
class Request:
    method: str
    target: str  # path and query as sent; raw bytes as surrogate escapes
    authorization: str = field(default="", repr=False)
    cookie: str = field(default="", repr=False)
    origin: str = ""
    body: bytes | None = None  # None unless the whole body was seen
    # By lower-case name. The values of a repeated one are joined by newlines.
    headers: Mapping[bytes, bytes] = field(default_factory=dict, repr=False)
    forwarded_unchanged: bool = False  # the proxy will not rewrite the URL

    @property
    def is_preflight(self) -> bool:
        asks = self.headers.get(b"access-control-request-method")
        return self.method == "OPTIONS" and bool(self.origin and asks)
