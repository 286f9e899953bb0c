"""The decision. The client's query is never forwarded: the URL is rebuilt from the grant."""

from typing import Protocol

from authz.decision import grants, subsets
from authz.decision.admission import Admission
from authz.decision.outcomes import Allow, Deny, Record
from authz.decision.request import Request
from authz.decision.responder import Responder
from authz.electric import query as queries
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.policy.catalog import Catalog
from authz.policy.revocation import Revocations
from authz.policy.rules import Authorizers
from authz.reasons import Reason, Refusal
from authz.settings.model import Config, reveal


class Identifier(Protocol):
    async def authenticate(self, request: Request) -> Caller: ...


class Decider:
    def __init__(
        self,
        config: Config,
        identifier: Identifier,
        authorizers: Authorizers,
        admission: Admission | None = None,  # offline, there is none
    ) -> None:
        self.config = config
        self.identifier = identifier
        self.catalog = Catalog(config, authorizers)
        self.responder = Responder(config)
        self._revocations = Revocations(config, authorizers)
        self._admission = admission
        electric = config.electric
        self._passed = queries.PROTOCOL_PARAMS | set(electric.pass_params)
        self._credentials = queries.credentials_suffix(electric.source_id, reveal(electric.secret))

    async def decide(self, request: Request) -> Allow | Deny:
        record, unchanged = Record(), request.forwarded_unchanged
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
            query = queries.parse_query(raw_query, self._passed)

            # 3. Authenticate.
            caller = await self.authenticate(request, record)

            # 4. Find the grant.
            if caller.has_shape_token:
                grant = grants.from_token(caller, route, query, record)
            else:
                shape = self.catalog.pick(route, query.stated.table, caller.is_anonymous)
                asked = grants.Asked(query.stated, shape.captured(path), query.others)
                grant = await grants.from_policy(shape, caller, request, asked, record)

            # 5. Check the subset.
            if query.has_subset or request.method == "POST" or unchanged:
                await subsets.check(request, query, grant, self.config)

            # 6. Count a new shape, and confirm the handle.
            shape_target = (queries.stated_target if unchanged else queries.shape_target)(grant)
            self._check_length(shape_target)
            if self._admission:
                await self._admission.admit(caller, shape_target, query, unchanged)

            # 7. Rebuild the URL.
            target = queries.upstream_target(shape_target, query.protocol, self._credentials)
            self._check_length(target)
            return Allow(target, self.responder.headers(request.origin), record)
        except Exception as error:
            return self.responder.deny(request.origin, error, record)

    async def authenticate(self, request: Request, record: Record) -> Caller:
        caller = await self.identifier.authenticate(request)
        record.issuer, record.subject = caller.issuer, caller.subject
        if caller.issuer in self._revocations.questions:
            await self._revocations.check(caller.issuer, caller.claims)
        return caller

    def check_fits(self, grant: Grant) -> None:
        self._check_length(queries.shape_target(grant) + self._credentials)

    def _check_length(self, target: str, times: int = 1) -> None:
        if len(target) > times * (limit := self.config.limits.target):
            raise Refusal(
                Reason.TARGET_TOO_LONG,
                f"The URL for Electric would be over {limit} bytes (limits.target). "
                "Send a long subset by POST; replace a long list of IDs in a rule with a subquery.",
            )
