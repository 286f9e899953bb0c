"""Holding each grant against its tables' schemas, before Electric gets it."""

import math
import time
from collections.abc import Collection
from typing import NamedTuple

from cachetools import TTLCache

from authz.base.cache import Cache, size_of
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.decision.grants import sql_queue
from authz.decision.grants.closed import shape_tokens_of
from authz.decision.grants.schemas import databases, risks
from authz.decision.grants.schemas.judge import REFUSED, Judge, Verdict
from authz.decision.grants.schemas.risks import GrantRisk
from authz.electric.identifiers import Table, parse_table
from authz.electric.query import Query, check_length, shape_target
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.outbound.client import Unavailable
from authz.settings.issuers import GATEKEEPER_ISSUER
from authz.settings.model import Config
from authz.telemetry import log

SECONDS_OPEN = 30  # for which a verdict stands for a running sync
SECONDS_FRESH = 1  # and for a new one, or if it is a refusal
PACE = 0.1  # seconds between two renewals for running syncs, however many tables they have
_SECONDS_REPORTED = 60  # for which a shape counts as closed after its last refusal

_Form = tuple[object, ...]


class _Closure(NamedTuple):
    name: str
    table: Table
    code: str


class FilterGuard:
    def __init__(self, config: Config, resources: Resources | None) -> None:
        """With no `resources`, or no `url` for Electric, it checks only what needs no schema."""
        self._config, self._is_live = config, resources is not None
        self._verdicts: Cache[_Form, Verdict] = Cache()
        self._closures: TTLCache[_Closure, None] = TTLCache(10_000, _SECONDS_REPORTED)
        self._next_for_a_poll = 0.0
        urls, capacity = databases.urls_in(config), config.limits.cached_handles
        self._judges = {
            name: Judge(electric, urls, capacity, resources)
            for name, electric in config.all_electrics.items()
            if resources and electric.url
        }

    @property
    def closed_shapes(self) -> set[str]:
        return {closure.name for closure in self._closures}

    async def check(self, name: str, grant: Grant, caller: Caller, query: Query) -> Verdict:
        """Raises Refusal. `name` is a shape's, or `shape_tokens_of` an issuer."""
        columns = grant.columns, grant.queryable_columns
        form = (name, grant.table, grant.where, columns, grant.electric)
        verdict = self._verdicts.get(form)
        if not verdict or _is_out_of_date(verdict, query):
            earlier, verdict = verdict, await self._judged(name, grant, caller, query, verdict)
            if earlier and earlier.fault and not verdict.fault:
                self._closures.pop(_Closure(name, grant.table, earlier.fault.code), None)
            if earlier or verdict.fault or verdict.review or self._verdicts.wants_more():
                self._verdicts.put(form, verdict, size_of(form, verdict.fault, verdict.review))
        if verdict.fault:
            raise self._refusal(name, grant, verdict.fault)
        return verdict

    async def _judged(
        self, name: str, grant: Grant, caller: Caller, query: Query, earlier: Verdict | None
    ) -> Verdict:
        accepted, judge = self.accepted(name, grant.table), self._judges.get(grant.electric)
        if not judge:
            if earlier or name in self._config.shapes:  # a rule has had these checks at load
                return earlier or Verdict()
            found = risks.without_schema(grant, accepted)
            size = 3 * len(grant.where or "")
            return Verdict(fault=await sql_queue.run(caller, size, lambda: next(found, None)))
        check_length(shape_target(grant.for_electric), self._config.limits.target)
        now = time.monotonic()
        if (earlier and earlier.fault) or not query.resumed_handle:
            since = now if query.is_restart else now - SECONDS_FRESH
        elif now >= self._next_for_a_poll:
            since, self._next_for_a_poll = now - SECONDS_OPEN, now + PACE
        else:
            since = -math.inf
        try:
            verdict = await judge.verdict(grant, caller, accepted, earlier, since)
        except databases.DatabaseUnavailable as error:
            message = f"To check the table, the service {error}."
            raise Refusal(Reason.AUTHORIZER_UNAVAILABLE, message) from None
        except Unavailable as error:
            message = f"Electric could not describe the table: {error}. Try again shortly."
            raise Refusal(Reason.ELECTRIC_UNAVAILABLE, message) from None
        # If a schema could not be learned again just now, a later request soon tries.
        until = 0 if verdict.fault else verdict.asked_at + SECONDS_OPEN
        verdict.good_until = max(until, now + SECONDS_FRESH)
        return verdict

    def accepted(self, name: str, table: Table) -> Collection[str]:
        shapes = self._config.shapes
        if name in shapes:
            return shapes[name].accept
        issuer = next(i for i in self._config.all_issuers if shape_tokens_of(i.name) == name)
        if issuer.issuer != GATEKEEPER_ISSUER:
            return issuer.accept
        # A gatekeeper's token does not say of which shape it is. It was checked as that one's.
        alike = (one for one in shapes.values() if parse_table(one.table).name == table.name)
        return [*issuer.accept, *(code for shape in alike for code in shape.accept)]

    def _refusal(self, name: str, grant: Grant, fault: GrantRisk) -> Refusal:
        closure, is_risk = _Closure(name, grant.table, fault.code), fault.code != REFUSED
        reason = Reason.UNSAFE_POLICY if is_risk else Reason.SHAPE_UNAVAILABLE
        if self._is_live and closure not in self._closures:
            code, message = fault.code if is_risk else None, fault.message
            fields = {"closed": [name], "table": str(grant.table), "electric": grant.electric}
            log.event("error", reason.code, risk=code, **fields, message=message)
        self._closures[closure] = None
        cause = f"The risk {fault.code}" if is_risk else "Electric refuses the shape, which"
        message = f"{cause} closes: {name}. To open it, {fault.remedy}. The log has the cause."
        return Refusal(reason, message)


def _is_out_of_date(verdict: Verdict, query: Query) -> bool:
    now = time.monotonic()
    if now > verdict.good_until:
        return True
    if query.resumed_handle:
        return False
    # Electric answers a change of schema with 409, so a restart must not go by the old schema.
    return query.is_restart or now > verdict.asked_at + SECONDS_FRESH
