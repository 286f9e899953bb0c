"""The decision. The client's query is never forwarded: the URL is rebuilt from the grant."""

import contextlib

from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.decision.callers import renewal
from authz.decision.callers.identify import Callers, Identifier
from authz.decision.grants import find, subsets
from authz.decision.grants.closed import Closed, check_is_open, shape_tokens_of
from authz.decision.grants.schemas.guard import FilterGuard
from authz.decision.outcomes import Outcome, Record
from authz.decision.refused_syncs import RefusedSyncs, check_subset_handle
from authz.decision.request import Request
from authz.decision.responder import Responder
from authz.decision.upstream.choice import ShapeChooser
from authz.decision.upstream.electrics import Destination
from authz.decision.upstream.history import earlier_periods
from authz.electric.query import PROTOCOL_PARAMS, Query, check_length, parse_query
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.policy.asking import Authorizers, RequestCache
from authz.policy.catalog import Route, ShapeCatalog
from authz.policy.facts import Facts
from authz.policy.revocation import Revocations
from authz.settings.model import Config


class Decider:
    def __init__(
        self,
        config: Config,
        identifier: Identifier,
        authorizers: Authorizers,
        resources: Resources | None = None,  # none, if no proxy acts on the decisions
        closed: Closed | None = None,
        facts: Facts | None = None,  # if they are not worked out in the usual way
    ) -> None:
        self.config = config
        self.closed = closed or {}
        facts = facts or Facts(config, authorizers)
        self.catalog = ShapeCatalog(config, authorizers, facts)
        self.responder = Responder(config)
        self._refused_syncs = RefusedSyncs(config, self.responder, resources)
        self.callers = Callers(config, identifier, Revocations(config, authorizers, facts))
        self.guard = FilterGuard(config, resources)
        self.shapes = ShapeChooser(config, resources)
        self._is_live = resources is not None
        self._destinations = {name: Destination(name, config) for name in config.all_electrics}
        passed = (one.pass_params for one in config.all_electrics.values())
        self.passed = PROTOCOL_PARAMS.union(*passed)

    async def decide(self, request: Request, record: Record | None = None) -> Outcome:
        """A test may begin with a `record` in which some facts are known."""
        record, max_target = record or Record(), self.config.limits.target
        try:
            # 1. Route.
            path, _, raw_query = request.target.partition("?")
            route = self.catalog.route(path)
            record.shape = route.name
            if request.method not in ("GET", "HEAD", "POST"):
                if request.is_preflight:
                    return self.responder.preflight(request)
                raise Refusal(Reason.METHOD_NOT_ALLOWED, "Use GET, HEAD or POST.")

            # 2. Parse the query.
            check_length(request.target, max_target, times=4)
            query = parse_query(raw_query, self.passed)

            # 3. Authenticate.
            caller = await self.callers.identify(
                request, record, lambda: self._ignores_stale_cookie(route, query)
            )
            if renewal.was_redirected(query):
                query, record.renewed = renewal.without_mark(query), ()
            elif record.renewed and renewal.is_poll(query):
                return self.responder.redirect(request.headers, renewal.location(raw_query), record)

            # 4. Find the grant, and hold it against its tables' schemas.
            # One that reads `sync_start` is another for each period.
            earlier = None
            if caller.has_shape_token:
                record.shape = find.SHAPE_TOKEN
                check_is_open(self.closed, shape_tokens_of(caller.issuer))
                grant = await find.from_token(caller, route, query, record, self.guard)
            else:
                shape = self.catalog.pick(route, query, caller.is_anonymous)
                record.shape = shape.name
                check_is_open(self.closed, shape.name)
                captures = shape.captured(path)
                asked = find.RequestedShape(shape, request, query, captures)
                grant = await find.from_policy(asked, caller, record, self.guard)
                if shape.reads_sync_start:
                    earlier = await self._earlier(asked, caller, query, record)
            electric = self._destination(grant, request)
            query = electric.own_part_of(query)

            # 5. Check the subset.
            if subsets.needs_check(request, query):
                await subsets.check(caller, request, query, grant, record.schemas, self.config)

            # 6. Pick the caller's or the period's shape, count a new one, and confirm the handle.
            chosen = await self.shapes.choose(
                record.holder_for(caller), grant, query, request, earlier
            )
            check_subset_handle(request, query, chosen.has_wrong_handle)

            # 7. Rebuild the URL.
            target = electric.target(chosen, query)
            check_length(target, max_target)
            return self.responder.allow(request.headers, target, electric.route, record)
        except Exception as error:
            denial = self.responder.deny(request.headers, error, record)
        return await self._refused_syncs.answer(request, denial)

    def _destination(self, grant: Grant, request: Request) -> Destination:
        if grant.electric not in self._destinations:  # a rule's has been checked
            message = "The token's shape claim is not valid: its electric is not in electrics."
            raise Refusal(Reason.INVALID_SHAPE_CLAIM, message)
        destination = self._destinations[grant.electric]
        if self._is_live:
            destination.check_proxy(request.proxy)
        return destination

    def _ignores_stale_cookie(self, route: Route, query: Query) -> bool:
        with contextlib.suppress(Refusal):
            return self.catalog.pick(route, query, True).settings.stale_cookie == "ignore"
        return False

    async def _earlier(
        self, requested: find.RequestedShape, caller: Caller, query: Query, record: Record
    ) -> dict[int, Grant]:
        """Steps 4 and 5 again, for each earlier period that the handle points to."""
        found, request = {}, requested.request
        for period in earlier_periods(query.resumed_handle, requested.shape.history, request.now):
            again = Record(learned=RequestCache(reusable=record.learned.exchanges))
            try:
                grant = await find.from_policy(requested, caller, again, self.guard, period)
                await subsets.check(caller, request, query, grant, again.schemas, self.config)
                found[period] = grant
            except Refusal as refusal:  # with no grant for its period, the sync starts afresh
                if refusal.reason.status >= 500:
                    raise
        return found

    def check_fits(self, caller: Caller, grant: Grant, request: Request) -> None:
        credentials = self._destinations[grant.electric].credentials
        target = self.shapes.new_target(caller, grant, request) + credentials
        check_length(target, self.config.limits.target)
