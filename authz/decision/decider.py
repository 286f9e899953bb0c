"""The decision. The client's query is never forwarded: the URL is rebuilt from the grant."""

from typing import Protocol

from authz.decision import grants
from authz.decision.handles import Handles
from authz.decision.outcomes import Allow, Deny, Record
from authz.decision.quota import Quota
from authz.decision.request import Request
from authz.decision.responder import Responder
from authz.decision.unchanged import check_safe_unchanged
from authz.electric import body as bodies
from authz.electric import query as queries
from authz.electric.query import Query
from authz.electric.shape import Grant
from authz.electric.subset import check_subset
from authz.identity.caller import ANONYMOUS, Caller
from authz.policy.catalog import ByTable, Catalog
from authz.policy.revocation import Revocations
from authz.policy.routes import raw_captures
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
        handles: Handles | None = None,
        quota: Quota | None = None,
    ) -> None:
        self.limits = config.limits
        self.identifier = identifier
        self.catalog = Catalog(config, authorizers)
        self.responder = Responder(config)
        self._revocations = Revocations(config, authorizers)
        self._handles = handles
        self._quota = quota
        electric = config.electric
        self._passed = queries.PROTOCOL_PARAMS | set(electric.pass_params)
        self._checks_subsets = not electric.unchecked_subsets
        self._credentials = queries.credentials_suffix(electric.source_id, reveal(electric.secret))

    async def decide(self, request: Request) -> Allow | Deny:
        record = Record()
        try:
            # 1. Route.
            path, _, raw_query = request.target.partition("?")
            shapes = self.catalog.at(path)
            record.shape = self.catalog.name_at(path, shapes)
            if request.method not in ("GET", "HEAD", "POST"):
                if request.is_preflight:
                    return self.responder.preflight(request)
                raise Refusal(Reason.METHOD_NOT_ALLOWED, "Use GET, HEAD or POST.")

            # 2. Parse the query, and make sure of having the whole body.
            self._check_length(request.target, times=4)
            query = queries.parse_query(raw_query, self._passed)
            body = bodies.whole(request.body, self.limits.body) if request.method == "POST" else b""

            # 3. Authenticate.
            caller = await self.authenticate(request, record)

            # 4. Find the grant.
            grant = await self._find_grant(caller, request, path, shapes, query, record)

            # 5. Check the subset.
            if body or query.has_subset or request.forwarded_unchanged:
                self._check_subset(request, query, body, grant)

            # 6. Count a new shape, and confirm the handle.
            unchanged = request.forwarded_unchanged
            shape_target = (queries.stated_target if unchanged else queries.shape_target)(grant)
            self._check_length(shape_target)
            await self._admit(caller, shape_target, query, unchanged)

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

    async def _find_grant(
        self,
        caller: Caller,
        request: Request,
        path: str,
        shapes: ByTable,
        query: Query,
        record: Record,
    ) -> Grant:
        stated, shape_path = query.stated, self.catalog.shape_path
        if caller.has_shape_token:
            record.shape = grants.SHAPE_TOKEN
            if path != shape_path:
                message = f"A shape token is good only for its own shape, on {shape_path}."
                raise Refusal(Reason.SHAPE_TOKEN_SCOPE, message)
            grant = grants.from_token(caller, stated, record)
            if grant.replica and (query.encoded("replica") or "default") != grant.replica:
                raise grants.not_the_signed_shape(["replica"])
            return grant
        shape = self.catalog.pick(path, shapes, stated.table, caller is ANONYMOUS)
        raw = raw_captures(shape.path, path) if shape.captures else {}
        captures = {name: queries.decode(value) for name, value in raw.items()}
        return await grants.from_policy(
            shape, caller, request, stated, captures, query.others, record
        )

    def _check_subset(self, request: Request, query: Query, body: bytes, grant: Grant) -> None:
        posted = bodies.read_subset(body)
        has_subset = query.has_subset or bool(posted)
        if has_subset and not grant.subsets:
            raise Refusal(Reason.SUBSETS_NOT_ALLOWED, "This shape does not allow subsets.")
        if request.forwarded_unchanged:
            check_safe_unchanged(request.target, query, grant, has_subset)
        if has_subset:
            check_subset(query.protocol, posted, grant, self._checks_subsets and bool(grant.where))

    async def _admit(self, caller: Caller, target: str, query: Query, unchanged: bool) -> None:
        if not (self._quota or self._handles):
            return
        shape, claimed = queries.identity(target, query.protocol), query.encoded("handle")
        if self._quota:
            await self._quota.admit(caller, shape, claimed)
        if self._handles and claimed:
            current = await self._handles.current(shape, claimed)
            if current != claimed and unchanged:
                named = [("electric-handle", current)] if current else []
                raise Refusal(Reason.WRONG_HANDLE, "The handle is not this shape's.", *named)
            if current != claimed:
                query.protocol["handle"] = queries.NO_SUCH_HANDLE

    def check_fits(self, grant: Grant) -> None:
        self._check_length(queries.shape_target(grant) + self._credentials)

    def _check_length(self, target: str, times: int = 1) -> None:
        if len(target) > times * self.limits.target:
            raise Refusal(
                Reason.TARGET_TOO_LONG,
                f"The URL for Electric would be over {self.limits.target} bytes (limits.target). "
                "Send a long subset by POST; replace a long list of IDs in a rule with a subquery.",
            )
