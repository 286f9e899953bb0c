"""Noticing that many callers have one grant, each with a shape of their own."""

from cachetools import LRUCache

from authz.electric.shape import Grant
from authz.telemetry import log

LARGE = 100  # callers; Electric applies each change to the shape of every one
_GRANTS = 500  # a large audience starts syncs often, so it stays among the latest
_TABLES = 100


class Audiences:
    def __init__(self) -> None:
        # These hold hashes, as a grant can be large. A collision only moves a hint.
        self._callers = LRUCache[int, set[int]](_GRANTS)
        self._logged: set[str] = set()

    def add(self, grant: Grant, caller: object) -> None:
        """Counts a new sync, and logs once for each table."""
        table = grant.table.name
        if table in self._logged or len(self._logged) >= _TABLES:
            return
        callers = self._callers.setdefault(hash(grant), set())
        callers.add(hash(caller))
        if len(callers) >= LARGE:
            self._logged.add(table)
            message = (
                f"{LARGE} callers have the same grant, and Electric keeps a shape for each. "
                "If a newcomer may see its past, set history on this shape, so that they share one."
            )
            log.event("warning", "large_audience", table=table, message=message)
