"""The decision: a `Request` in, `Allow` or `Deny` out.

The client's query is never forwarded. The upstream URL is rebuilt from the grant.

1. Route.  2. Parse the query.  3. Check a POST body.
4. Authenticate.  5. Find the grant.  6. Check the subset.  7. Confirm the handle.
8. Rebuild the URL.
"""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple, Protocol

from cachetools import FIFOCache

from authz import telemetry
from authz.answers import About, Allow, Answers, Deny, Request
from authz.config.model import Config, reveal
from authz.electric import query as queries
from authz.electric.body import read_subset
from authz.electric.filters import closed
from authz.electric.query import SHAPE_PATH, Query
from authz.electric.shape import Grant, Stated, contradictions, differences
from authz.electric.subset import check_subset
from authz.handles import Handles
from authz.identity.caller import ANONYMOUS, Caller
from authz.policy.routes import raw_captures
from authz.policy.rules import Authorizer, Policy, Shape
from authz.policy.shape_claim import read_claim
from authz.reasons import Reason, Refusal

SHAPE_TOKEN = "(shape token)"  # stands for the shape's name in logs and metrics


class Identifier(Protocol):
    async def authenticate(self, authorization: str, cookie: str) -> Caller: ...


_Key = tuple[Caller, str, str]  # with the path, and the shape as stated


class _Granted(NamedTuple):
    grant: Grant
    target: str
    about: About
    weight: int


class Decider:
    def __init__(
        self,
        config: Config,
        identifier: Identifier,
        authorizers: Mapping[str, Authorizer],
        handles: Handles | None = None,
    ) -> None:
        self.limits = config.limits
        self.identifier = identifier
        self._handles = handles
        self.policy = Policy(config, authorizers)
        self.answers = Answers(config)
        self._passed = queries.PROTOCOL_PARAMS | set(config.electric.pass_params)
        self._checks_subsets = not config.electric.unchecked_subsets
        self._credentials = queries.credentials_suffix(
            config.electric.source_id, reveal(config.electric.secret)
        )
        # Unless an authorizer was asked, step 5 depends on nothing but this cache's key.
        self.grants: FIFOCache[_Key, _Granted] = FIFOCache(
            config.limits.cached_tokens, attrgetter("weight")
        )

    async def decide(self, request: Request) -> Allow | Deny:
        shape = about = None
        try:
            # 1. Route.
            path, _, raw_query = request.target.partition("?")
            shape = None if path == SHAPE_PATH else self._route(path)
            if request.method not in ("GET", "HEAD", "POST"):
                if request.is_preflight:
                    return self.answers.preflight(request)
                raise Refusal(Reason.METHOD_NOT_ALLOWED, "Use GET, HEAD or POST.")

            # 2. Parse the query.
            if len(request.target) > 4 * self.limits.target:
                raise self._too_long()
            query = queries.parse_query(raw_query, self._passed)

            # 3. Check a POST body.
            posted = read_subset(request.body, self.limits.body) if request.method == "POST" else {}

            # 4. Authenticate.
            caller = await self.identifier.authenticate(request.authorization, request.cookie)

            # 5. Find the grant.
            key = (caller, path, query.shape_text)
            try:
                grant, shape_target, about, _ = self.grants[key]
                telemetry.counts["cache", "grant", "hit"] += 1
            except KeyError:
                telemetry.counts["cache", "grant", "miss"] += 1
                about = About(caller.issuer, caller.subject)
                grant = await self._find_grant(caller, shape, path, query.stated, about)
                shape_target = queries.shape_target(grant)
                self._remember(key, grant, shape_target, about)
            if grant.replica:
                _check_replica(grant, query)

            # 6. Check the subset.
            has_subset = query.has_subset or bool(posted)
            if has_subset and not grant.subsets:
                raise Refusal(Reason.SUBSETS_NOT_ALLOWED, "This shape does not allow subsets.")
            if request.forwarded_unchanged:
                _check_safe_unchanged(path, raw_query, query, grant, has_subset)
            if has_subset:
                only_compare = self._checks_subsets and bool(grant.where)
                check_subset(query.protocol, posted, grant, only_compare)

            # 7. Confirm the handle.
            if self._handles and query.protocol.get("handle", "handle=") != "handle=":
                await self._confirm(self._handles, shape_target, query, request.forwarded_unchanged)

            # 8. Rebuild the URL.
            target = queries.upstream_target(shape_target, query.protocol, self._credentials)
            if len(target) > self.limits.target:
                raise self._too_long()
            return Allow(target, self.answers.headers(request.origin), about)
        except Exception as error:
            about = about or About(shape=shape.name if shape else "")
            return self.answers.deny(request.origin, error, about)

    async def _confirm(self, handles: Handles, shape: str, query: Query, unchanged: bool) -> None:
        claimed = query.protocol["handle"].removeprefix("handle=")
        current = await handles.current(queries.identity(shape, query.protocol), claimed)
        if current != claimed and unchanged:
            named = [("electric-handle", current)] if current else []
            raise Refusal(Reason.WRONG_HANDLE, "The handle is not this shape's.", *named)
        if current != claimed:
            query.protocol["handle"] = queries.NO_SUCH_HANDLE

    def _remember(self, key: _Key, grant: Grant, target: str, about: About) -> None:
        size = len(key[1]) + len(key[2]) + 3 * len(target) + 100 * len(grant.columns or ())
        weight = key[0].weight + size // 2048
        if not about.trail.asked and weight <= self.grants.maxsize:
            self.grants[key] = _Granted(grant, target, about, weight)

    def _route(self, path: str) -> Shape:
        shape = self.policy.at_path(path)
        if shape is None:
            raise Refusal(Reason.NOT_FOUND, f"No shape has this path. Try {SHAPE_PATH}.")
        return shape

    async def _find_grant(
        self, caller: Caller, shape: Shape | None, path: str, stated: Stated, about: About
    ) -> Grant:
        if caller.has_shape_token:
            about.shape = SHAPE_TOKEN
            if shape:
                message = f"A shape token is good only for its own shape, on {SHAPE_PATH}."
                raise Refusal(Reason.SHAPE_TOKEN_SCOPE, message)
            return _token_grant(caller, stated, about)
        captures = {}
        if shape:
            captures = {k: queries.decode(v) for k, v in raw_captures(shape.path, path).items()}
        elif caller is ANONYMOUS and not self.policy.is_public(stated.table):
            raise _no_credentials()
        else:
            shape = self.policy.for_table(stated.table, caller is ANONYMOUS)
        return await self.policy_grant(caller, shape, captures, stated, about)

    async def policy_grant(
        self, caller: Caller, shape: Shape, captures: dict[str, str], stated: Stated, about: About
    ) -> Grant:
        about.shape = shape.name
        if caller is ANONYMOUS and not shape.anonymous:
            raise _no_credentials()
        variables = {
            "claims": caller.claims,
            "issuer": caller.issuer,
            "path": captures,
            "params": stated.params,
        }
        try:
            grant = about.grant = await self.policy.grant(shape, variables, about.trail)
        except Refusal as refusal:
            if caller is ANONYMOUS and refusal.reason.status == 403:
                raise _no_credentials() from None
            raise
        if wrong := contradictions(stated, grant):
            raise Refusal(
                Reason.SHAPE_MISMATCH,
                f"The request differs from what the policy grants in: {', '.join(wrong)}. "
                "Leave that out; the service fills it in.",
            )
        return replace(grant, columns=stated.columns) if stated.columns else grant

    def check_length(self, grant: Grant) -> None:
        if len(queries.shape_target(grant) + self._credentials) > self.limits.target:
            raise self._too_long()

    def _too_long(self) -> Refusal:
        return Refusal(
            Reason.TARGET_TOO_LONG,
            f"The URL for Electric would be over {self.limits.target} bytes (limits.target). "
            "Send a long subset by POST; replace a long list of IDs in a rule with a subquery.",
        )


def _no_credentials() -> Refusal:
    message = "Send a token in the Authorization header, after Bearer, or a session cookie."
    return Refusal(Reason.MISSING_CREDENTIALS, message)


def _token_grant(caller: Caller, stated: Stated, about: About) -> Grant:
    try:
        grant = about.grant = read_claim(caller.claims["shape"])
    except ValueError as error:
        message = f"The token's shape claim is not valid: {error}."
        raise Refusal(Reason.INVALID_SHAPE_CLAIM, message) from None
    if wrong := differences(stated, grant):
        raise _not_the_signed_shape(wrong)
    return grant


def _not_the_signed_shape(wrong: list[str]) -> Refusal:
    return Refusal(
        Reason.SHAPE_MISMATCH,
        f"The request differs from the token's shape in: {', '.join(wrong)}. "
        "State exactly the shape that was signed.",
    )


def _check_replica(grant: Grant, query: Query) -> None:
    if (query.protocol.get("replica", "").partition("=")[2] or "default") != grant.replica:
        raise _not_the_signed_shape(["replica"])


def _check_safe_unchanged(
    path: str, raw_query: str, query: Query, grant: Grant, has_subset: bool
) -> None:
    stated = query.stated
    wrong = differences(stated, grant)
    needs_queryable = has_subset or not grant.columns
    if needs_queryable and stated.queryable_columns != grant.queryable_columns:
        wrong.append("queryable_columns")
    if path != SHAPE_PATH:
        advice = f"use {SHAPE_PATH}"
    elif wrong:
        advice = f"state the granted {', '.join(wrong)}"
    elif has_subset and grant.where and closed(grant.where) != grant.where:
        advice = "ask for no subset, unless the grant is rewritten as (a OR b) AND true"
    elif query.dropped:
        advice = "leave out parameters that are not Electric's"
    elif not queries.is_unambiguous(raw_query):
        advice = "percent-encode its special characters"
    else:
        return
    message = f"This proxy forwards the URL unchanged, so the request must {advice}."
    raise Refusal(Reason.REWRITE_REQUIRED, message)
