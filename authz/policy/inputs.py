"""What expressions see of a request: its time, and the parameters and headers that are declared."""

from collections.abc import Container, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache

from authz.base.reasons import Reason, Refusal

_DAY = 86400


def _twice(name: str) -> Refusal:
    return Refusal(
        Reason.DUPLICATE_PARAMETER, f"The {name} is given twice; send it once, with one value."
    )


def read_query(declared: Container[str], pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """An empty value counts as none, as it does for Electric's own parameters."""
    values: dict[str, str] = {}
    for name, value in pairs:
        if name in values:
            raise _twice(f"query parameter {name}")
        if name in declared:
            values[name] = value
    return {name: value for name, value in values.items() if value}


def read_headers(declared: Sequence[str], headers: Mapping[bytes, bytes]) -> dict[str, str]:
    values = {}
    for name in declared:
        value = headers.get(name.encode(), b"")
        # Envoy joins repeated headers with commas. Only a URL has commas of its own.
        if b"\n" in value or (b"," in value and name != "referer"):
            raise _twice(f"header {name}")
        try:
            values[name] = value.decode()
        except UnicodeError:
            raise Refusal(Reason.INVALID_QUERY, f"The header {name} is not UTF-8.") from None
    return {name: value for name, value in values.items() if value}


def today(now: float) -> datetime:
    return start_of(int(now // _DAY), _DAY)


@lru_cache(64)
def start_of(period: int, length: float) -> datetime:
    """The times that expressions see hold still, as each new value makes another shape."""
    return datetime.fromtimestamp(period * length, UTC)
