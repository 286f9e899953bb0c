"""The decision. The client's query is never forwarded: the URL is rebuilt from the grant."""

import contextlib

from authz.base.reasons import Reason, Refusal
from authz.decision.callers import renewal
from authz.decision.callers.identify import Callers, Identifier
from authz.decision.grants import find as grants
from authz.decision.grants import subsets
from authz.decision.grants.closed import Closed, check_is_open, shape_tokens_of
from authz.decision.outcomes import Allow, Deny, Record
from authz.decision.request import Request
from authz.decision.responder import Responder
from authz.decision.upstream import history
from authz.decision.upstream.admission import Admission
from authz.decision.upstream.electrics import Destination
from authz.electric import query as queries
from authz.electric.query import Query
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.policy.asking import Authorizers, RequestCache
from authz.policy.catalog import Route, ShapeCatalog
from authz.policy.facts import Facts
from authz.policy.revocation import Revocations
from authz.policy.rules import CompiledShape
from authz.settings.model import Config


class Decider:
    def __init__(
        self,
        config: Config,
        identifier: Identifier,
        authorizers: Authorizers,
        admission: Admission | None = None,  # offline, there is none
        closed: Closed | None = None,
    ) -> None:
        self.config = config
        self.closed = closed or {}
        facts = Facts(config, authorizers)
        self.catalog = ShapeCatalog(config, authorizers, facts)
        self.responder = Responder(config)
        self.callers = Callers(config, identifier, Revocations(config, authorizers, facts))
        self._history = history.History(config)
        self._admission = admission
        self._destinations = {name: Destination(name, config) for name in config.all_electrics}
        passed = (one.pass_params for one in config.all_electrics.values())
        self.passed = queries.PROTOCOL_PARAMS.union(*passed)

    async def decide(self, request: Request, record: Record | None = None) -> Allow | Deny:
        """A test may begin with a `record` in which some facts are known."""
        record, unchanged = record or Record(), request.forwarded_unchanged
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
            self._check_length(request.target, times=4)
            query = queries.parse_query(raw_query, self.passed)

            # 3. Authenticate.
            caller = await self.callers.identify(
                request, record, lambda: self._ignores_stale_cookie(route, query)
            )
            if renewal.needs_redirect(query, record):
                return self.responder.redirect(request.origin, renewal.location(raw_query), record)

            # 4. Find the grant. One that reads `sync_start` is another for each period.
            by_period = None
            if caller.has_shape_token:
                record.shape = grants.SHAPE_TOKEN
                check_is_open(self.closed, shape_tokens_of(caller.issuer))
                grant = await grants.from_token(caller, route, query, record)
            else:
                shape = self.catalog.pick(route, query, caller.is_anonymous)
                record.shape = shape.name
                check_is_open(self.closed, shape.name)
                asked = grants.Asked(query.stated, shape.captured(path), query.others)
                grant = await grants.from_policy(shape, caller, request, asked, record)
                if shape.reads_sync_start:
                    by_period = await self._earlier(shape, caller, request, asked, query, record)
            to = self._destination(grant, request)
            for name in to.foreign_params:
                query.protocol.pop(name, None)

            # 5. Check the subset.
            if query.has_subset or request.method == "POST" or unchanged:
                await subsets.check(caller, request, query, grant, self.config)

            # 6. Pick the period of its history, count a new shape, and confirm the handle.
            targets = self._history.targets(grant, query, request, by_period)
            shape_target = targets.current
            self._check_length(shape_target)
            if self._admission:
                shape_target = await self._admission.admit(
                    caller, grant.electric, targets, query, unchanged
                )

            # 7. Rebuild the URL.
            target = queries.upstream_target(shape_target, query.protocol, to.credentials)
            self._check_length(target)
            return Allow(target, self.responder.headers(request.origin), record, to.route)
        except Exception as error:
            return self.responder.deny(request.origin, error, record)

    def _destination(self, grant: Grant, request: Request) -> Destination:
        if grant.electric not in self._destinations:  # a rule's has been checked
            message = "The token's shape claim is not valid: its electric is not in electrics."
            raise Refusal(Reason.INVALID_SHAPE_CLAIM, message)
        destination = self._destinations[grant.electric]
        if self._admission:  # no proxy acts on a decision that is offline, or a shadow's
            destination.check_proxy(request)
        return destination

    def _ignores_stale_cookie(self, route: Route, query: Query) -> bool:
        with contextlib.suppress(Refusal):
            return self.catalog.pick(route, query, True).settings.stale_cookie == "ignore"
        return False

    async def _earlier(
        self,
        shape: CompiledShape,
        caller: Caller,
        request: Request,
        asked: grants.Asked,
        query: Query,
        record: Record,
    ) -> dict[int, Grant]:
        """Steps 4 and 5 again, for each earlier period that the handle points to."""
        found = {}
        for period in history.earlier_periods(query, shape.history, request.now):
            again = Record(learned=RequestCache(reusable=record.learned.exchanges))
            try:
                grant = await grants.from_policy(shape, caller, request, asked, again, period)
                if query.has_subset or request.method == "POST":
                    await subsets.check(caller, request, query, grant, self.config)
                found[period] = grant
            except Refusal as refusal:  # with no grant for its period, the sync starts afresh
                if refusal.reason.status >= 500:
                    raise
        return found

    def check_fits(self, grant: Grant, request: Request) -> None:
        targets = self._history.targets(grant, queries.parse_query(""), request)
        self._check_length(targets.current + self._destinations[grant.electric].credentials)

    def _check_length(self, target: str, times: int = 1) -> None:
        if len(target) > times * (limit := self.config.limits.target):
            raise Refusal(
                Reason.TARGET_TOO_LONG,
                f"The URL for Electric would be over {limit} bytes (limits.target). "
                "Send a long subset by POST; replace a long list of IDs in a rule with a subquery.",
            )
