"""Remembering what expressions gave, by everything that they read."""

import hashlib
from typing import Any

from authz.base.cache import Cache

MAX_KEY = 600  # characters; an expression that reads more is worked out each time
_SHORT = 100


class _Abridged:
    """Its repr, which is what a key is made of, is a digest of its contents."""

    digest: str

    def __repr__(self) -> str:
        return self.digest


class _List(_Abridged, list[Any]):
    pass


class _Map(_Abridged, dict[Any, Any]):
    pass


def abridged(value: Any) -> Any:
    """An equal value. If it is long, it no longer makes a key too long. It must not change."""
    if type(value) not in (list, dict) or len(text := repr(value)) <= _SHORT:
        return value
    short = _List(value) if isinstance(value, list) else _Map(value)
    short.digest = f"<{hashlib.sha256(text.encode(errors='backslashreplace')).hexdigest()}>"
    return short


# By an expression's source and what it read. The time is one such variable.
results: Cache[tuple[str, str], Any] = Cache()
