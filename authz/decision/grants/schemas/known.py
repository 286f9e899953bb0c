"""The schemas of one Electric's tables, learned before their first use and then kept fresh."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakValueDictionary

from cachetools import LRUCache

from authz.base.digests import digest_of
from authz.base.resources import Resource
from authz.decision.grants.schemas.databases import PolicyDatabases
from authz.decision.grants.schemas.probe import Description, Probe
from authz.electric.identifiers import Table
from authz.electric.schema import TableSchema
from authz.outbound.client import Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.settings.model import Electric

_MAX_TABLES = 50_000  # of about 500 bytes each, as equal schemas are held once
_PAUSE = 0.1  # seconds between two questions about one table
_DATABASE_SECONDS = 10  # for which its answer stands, if Electric's has not changed

_Key = tuple[Table, frozenset[str] | None]
_held_once: WeakValueDictionary[bytes, TableSchema] = WeakValueDictionary()


@dataclass(frozen=True, slots=True)
class Known:
    description: Description
    identity: bytes  # it changes when the description does
    asked_at: float
    shown: bytes  # the identity of Electric's part of it
    database_asked_at: float


class KnownSchemas(Resource):
    def __init__(self, settings: Electric, databases: PolicyDatabases) -> None:
        self.probe = Probe(settings)
        self._timeout, self._databases = settings.timeout, databases
        self._known: LRUCache[_Key, Known] = LRUCache(_MAX_TABLES)
        self._calls = SingleFlight[_Key, Known](pause=self._seconds_paused)

    async def of(self, table: Table, names: Callable[[], frozenset[str]], since: float) -> Known:
        """Asks again if the last question was before `since`.

        `names` gives the columns that matter. Raises Unavailable if nothing is known.
        """
        known = await self._of((table, None), since)
        if generated := known.description.generated:
            return await self._of((table, names().union(generated)), since)
        return known

    async def _of(self, key: _Key, since: float) -> Known:
        known, learn = self._known.get(key), partial(self._learn, key)
        if known is None:
            return await within(self._timeout, self._calls.run(key, learn))
        if known.asked_at >= since:
            return known
        try:
            asking = self._calls.run(key, learn, lambda older: older.asked_at >= since)
            return await within(self._timeout, asking)
        except Unavailable:
            if key not in self._known:
                raise
            return known  # an outage changes no schema

    def _seconds_paused(self, key: _Key) -> float:
        known = self._known.get(key)
        return known.asked_at + _PAUSE - time.monotonic() if known else 0

    async def _learn(self, key: _Key) -> Known:
        earlier, now = self._known.get(key), time.monotonic()
        description = await self.probe.describe(*key)
        shown = _identity_of(description)
        if earlier and earlier.shown != shown:
            earlier = None
            self._known.pop(key, None)  # it is wrong, even if the database now gives no answer
        if earlier and now < earlier.database_asked_at + _DATABASE_SECONDS:
            known = replace(earlier, asked_at=now)
        else:
            description = await self._completed(key[0], description)
            known = Known(description, _identity_of(description), now, shown, now)
        self._known[key] = known
        return known

    async def _completed(self, table: Table, description: Description) -> Description:
        if not description.schema:
            return description
        schema = await self._databases.completed(table, description.schema)
        return description._replace(schema=_held_once.setdefault(_identity_of(schema), schema))

    async def close(self) -> None:
        await asyncio.gather(self._calls.close(), self.probe.close())


def _identity_of(value: object) -> bytes:
    return digest_of(ascii(value).encode())
