"""Finding a caller's grant, in their token or by the policy, and holding the request against it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from authz.base.cache import Cache
from authz.base.reasons import Reason, Refusal, no_credentials
from authz.decision.grants import sql_queue
from authz.decision.grants.closed import shape_tokens_of
from authz.decision.grants.schemas.guard import FilterGuard
from authz.decision.outcomes import Record
from authz.decision.request import Request
from authz.electric.corrections import Correction
from authz.electric.narrowing import narrowed
from authz.electric.query import Query
from authz.electric.schema import Schemas
from authz.electric.shape import ClientShape, Grant, contradictions, differences
from authz.electric.sql import BadSql, only_compares
from authz.identity.caller import ANONYMOUS, Caller
from authz.policy import inputs
from authz.policy.asking import RequestCache
from authz.policy.catalog import Route
from authz.policy.rules import CompiledShape
from authz.settings.shapes import Shape
from authz.shape_tokens.claim import read_claim

SHAPE_TOKEN = "(shape token)"  # stands for the shape's name in logs and metrics

_narrowed: Cache[tuple[object, ...], Grant] = Cache()
_corrections: Cache[str, Correction] = Cache()  # of shape tokens' filters


@dataclass(slots=True)
class RequestedShape:
    """A shape of the policy, and what a request's URL, or a gatekeeper's body, says of it."""

    shape: CompiledShape
    request: Request
    query: Query
    captures: dict[str, str]


async def from_token(
    caller: Caller, route: Route, query: Query, record: Record, guard: FilterGuard
) -> Grant:
    if not route.is_shape_path:
        message = "A shape token is good only for its own shape, on /v1/shape."
        raise Refusal(Reason.SHAPE_TOKEN_SCOPE, message)
    try:
        grant = record.grant = await _corrected(caller, read_claim(caller.claims["shape"]))
        # This comes before the rest is compared, as a client may state the corrected filter.
        if query.stated.table == grant.table:
            name = shape_tokens_of(caller.issuer)
            grant = await _guarded(guard, name, grant, caller, query, record)
    except ValueError as error:
        cause = f"its where {error}" if isinstance(error, BadSql) else error
        message = f"The token's shape claim is not valid: {cause}."
        raise Refusal(Reason.INVALID_SHAPE_CLAIM, message) from None
    wrong = differences(query.stated, grant)
    if grant.replica and (query.encoded("replica") or "default") != grant.replica:
        wrong.append("replica")
    if wrong:
        raise Refusal(
            Reason.SHAPE_MISMATCH,
            f"The request differs from the token's shape in: {', '.join(wrong)}. "
            "State exactly the shape that was signed.",
        )
    return grant


async def _guarded(
    guard: FilterGuard, name: str, grant: Grant, caller: Caller, query: Query, record: Record
) -> Grant:
    """With the corrections that need its tables' schemas. Raises ValueError for a denied value."""
    record.grant = grant
    verdict = await guard.check(name, grant, caller, query)
    record.schemas = verdict.schemas
    if verdict.review:
        grant = record.grant = verdict.review.applied_to(grant)
    return grant


async def _corrected(caller: Caller, grant: Grant) -> Grant:
    where = grant.where
    if not where or (len(where) < 1000 and only_compares(where, len(grant.params))):
        return grant
    correction = _corrections.get(where)
    if correction is None:
        correction = await sql_queue.run(caller, 3 * len(where), lambda: Correction(where))
        _corrections[where] = correction
    correction.check(grant.params)
    return correction.applied_to(grant)


async def from_policy(
    requested: RequestedShape,
    caller: Caller,
    record: Record,
    guard: FilterGuard,
    period: int | None = None,
) -> Grant:
    """`period` is that in which the sync began, if it is not this one."""
    shape, settings, stated = requested.shape, requested.shape.settings, requested.query.stated
    if caller.is_anonymous and not settings.anonymous:
        raise no_credentials()
    grant = await _by_rules(requested, caller, record, period)
    # A credential that names nobody may be public, as Supabase's anon key is. So having one is not
    # enough: it counts only for a rule that looks at what it says.
    names_nobody = not (caller.subject or caller.is_anonymous)
    if names_nobody and not shape.reads_any_of(caller.claims, len(record.outcomes)):
        if not settings.anonymous:
            record.outcomes[-1] = "reads no claim of this caller, who has no subject"
            raise Refusal(
                Reason.NO_MATCHING_RULE,
                f"The credential has no subject, so rule {len(record.outcomes)} of shape "
                f"{shape.name} must test one of its claims, as in when: has(claims.user_id).",
            )
        record.outcomes, record.learned = [], RequestCache(reusable=record.learned.exchanges)
        record.counts_as_visitor = True
        grant = await _by_rules(requested, ANONYMOUS, record, period)
    try:
        grant = await _guarded(guard, shape.name, grant, caller, requested.query, record)
    except ValueError as error:
        message = f"The policy of shape {shape.name} failed for this caller, in params: {error}."
        raise Refusal(Reason.EXPRESSION_FAILED, message) from None
    if settings.client_columns == "ignore":
        stated = stated._replace(columns=None)
    if shape.has_many_schemas and stated.table == shape.table:  # a client need not know its schema
        stated = stated._replace(table=None)
    if not any(stated):
        return grant
    return await _as_stated(caller, grant, stated, settings, record)


async def _by_rules(
    requested: RequestedShape, caller: Caller, record: Record, period: int | None
) -> Grant:
    shape, request = requested.shape, requested.request
    query, headers = shape.settings.query, shape.settings.headers
    variables = caller.variables | {
        "facts": record.learned.facts,
        "path": requested.captures,
        "params": requested.query.stated.params,
        "query": inputs.read_query(query, requested.query.others) if query else {},
        "headers": inputs.read_headers(headers, request.headers) if headers else {},
    }
    if shape.reads_today:
        variables["today"] = inputs.today(request.now)
    if shape.reads_sync_start:
        period = int(request.now // shape.history) if period is None else period
        variables["sync_start"] = inputs.start_of(period, shape.history)
    try:
        return await shape.grant(variables, record.outcomes, record.learned)
    except Refusal as refusal:
        if caller.is_anonymous and refusal.reason.status == 403:
            raise no_credentials() from None
        raise


async def _as_stated(
    caller: Caller, grant: Grant, stated: ClientShape, settings: Shape, record: Record
) -> Grant:
    wrong = contradictions(stated, grant)
    has_own_filter = "where" in wrong or "params" in wrong
    if settings.client_where != "refuse":
        wrong = [name for name in wrong if name not in ("where", "params")]
    if wrong:
        raise Refusal(
            Reason.SHAPE_MISMATCH,
            f"The request differs from what the policy grants in: {', '.join(wrong)}. "
            "Leave that out; the service fills it in.",
        )
    if settings.client_where == "narrow" and has_own_filter and stated.where:
        grant = record.grant = await _narrow(caller, grant, stated, record.schemas, settings.accept)
    return grant._replace(columns=stated.columns) if stated.columns else grant


async def _narrow(
    caller: Caller, grant: Grant, stated: ClientShape, schemas: Schemas, accepted: Collection[str]
) -> Grant:
    where = stated.where or ""
    key = (grant, where, *stated.params.items(), *schemas.values(), *accepted)
    result = _narrowed.get(key)
    if result is None:
        work = partial(narrowed, grant, where, stated.params, schemas, accepted)
        # Corrections by type write each item of a list out, so a short filter can take long.
        size = 3 * len(where) + 30 * where.count(",") * bool(schemas)
        result = _narrowed[key] = await sql_queue.run(caller, size, work)
    return result
