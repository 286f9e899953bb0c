"""Judging the form of a grant: its table, filter and columns, whatever its values."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from authz.base.digests import Digests, digest_of
from authz.base.resources import Resources
from authz.decision.grants import sql_queue
from authz.decision.grants.schemas import risks
from authz.decision.grants.schemas.databases import PolicyDatabases
from authz.decision.grants.schemas.known import KnownSchemas
from authz.decision.grants.schemas.risks import GrantRisk
from authz.electric.filters import column_names
from authz.electric.identifiers import Table
from authz.electric.review import Review, tables_read
from authz.electric.schema import TableSchema
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.outbound.client import within
from authz.outbound.single_flight import SingleFlight
from authz.settings.model import Electric

REFUSED = "refused_by_electric"  # stands where a risk's code does, but cannot be accepted
_TO_MEND_A_REFUSAL = "run the migration that the shape needs, or correct the shape"


@dataclass(slots=True)
class Verdict:
    schemas: Mapping[Table, TableSchema] = field(default_factory=dict)
    fault: GrantRisk | None = None
    review: Review | None = None  # unless it changes nothing
    identity: bytes = b""  # of all that it rests on
    asked_at: float = math.inf  # of its oldest schema
    good_until: float = math.inf  # for a sync that is running


class Judge:
    """For the grants of one Electric."""

    def __init__(
        self, electric: Electric, database_urls: list[str], capacity: int, resources: Resources
    ) -> None:
        self._timeout, self._url = electric.timeout, electric.url
        databases = resources.keep(
            ("catalogs", database_urls), lambda: PolicyDatabases(database_urls)
        )
        make = partial(KnownSchemas, electric, databases)
        self._known = resources.keep(("schemas", electric, database_urls), make)
        self._calls = resources.own(SingleFlight[bytes, str]())
        # Shape tokens may each have a filter of their own, and so more than a `Cache` can hold.
        self._harmless = resources.keep(("harmless", capacity), lambda: Digests(capacity))

    async def verdict(
        self,
        grant: Grant,
        caller: Caller,
        accepted: Collection[str],
        earlier: Verdict | None,
        since: float,
    ) -> Verdict:
        """Raises Unavailable, or ValueError for a value that is denied. Schemas from before
        `since` are learned again."""
        schemas: dict[Table, TableSchema] = {}
        verdict, identities = Verdict(schemas), []
        for table in tables_read(grant.table, grant.where):
            known = await self._known.of(table, partial(_names_in, grant), since)
            server, schema, refusal = known.description
            verdict.asked_at = min(verdict.asked_at, known.asked_at)
            verdict.fault = next(risks.of_electric(server, accepted), None)
            if verdict.fault or not schema:
                return replace(verdict, fault=verdict.fault or _refused(refusal))
            schemas[table] = schema
            identities.append(known.identity)
        form = (self._url, grant.table, grant.where, grant.columns, grant.queryable_columns)
        verdict.identity = digest_of(ascii((form, accepted, identities)).encode())
        if earlier and earlier.identity == verdict.identity and not earlier.fault:
            verdict.review = earlier.review
        elif verdict.identity not in self._harmless:
            await self._examine(verdict, grant, caller, accepted)
        return verdict

    async def _examine(
        self, verdict: Verdict, grant: Grant, caller: Caller, accepted: Collection[str]
    ) -> None:
        def work() -> tuple[Review, list[GrantRisk]]:
            review = Review(grant.table, grant.where, verdict.schemas, accepted)
            found = [*map(risks.from_misread, review.risks), *risks.of_tags(grant, accepted)]
            return review, found

        review, found = await sql_queue.run(caller, 3 * len(grant.where or ""), work)
        verdict.review = None if review.changes_nothing else review
        # Electric's own words say best what is wrong with a form that is not known here.
        if not found or found[0].code == "unknown_form":
            ask = partial(self._known.probe.refusal_of_form, review.applied_to(grant).for_electric)
            if refusal := await within(self._timeout, self._calls.run(verdict.identity, ask)):
                found = [_refused(refusal)]
        if found:
            verdict.fault = found[0]
        elif review.changes_nothing:
            self._harmless.add(verdict.identity)


def _refused(refusal: str) -> GrantRisk:
    return GrantRisk(REFUSED, _TO_MEND_A_REFUSAL, f"Electric says: {refusal}")


def _names_in(grant: Grant) -> frozenset[str]:
    return frozenset(column_names(grant.where)).union(grant.queryable_columns or ())
