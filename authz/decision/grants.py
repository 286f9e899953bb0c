"""Finding a caller's grant, in their token or by the policy, and holding the request against it."""

from dataclasses import dataclass

from authz.decision import inputs, long_work
from authz.decision.outcomes import Record
from authz.decision.request import Request
from authz.electric.narrowing import narrowed
from authz.electric.query import Query
from authz.electric.shape import Grant, Stated, contradictions, differences
from authz.identity.caller import Caller
from authz.policy.catalog import Route
from authz.policy.rules import Shape
from authz.policy.shape_claim import read_claim
from authz.reasons import Reason, Refusal, no_credentials
from authz.recent import Recent

SHAPE_TOKEN = "(shape token)"  # stands for the shape's name in logs and metrics

_narrowed: Recent[tuple[object, ...], Grant] = Recent(10_000)


@dataclass(slots=True)
class Asked:
    """What a request's URL, or a gatekeeper's body, says of the shape that it wants."""

    stated: Stated
    captures: dict[str, str]
    other_parameters: list[tuple[str, str]]


def from_token(caller: Caller, route: Route, query: Query, record: Record) -> Grant:
    record.shape = SHAPE_TOKEN
    if not route.is_shape_path:
        message = "A shape token is good only for its own shape, on /v1/shape."
        raise Refusal(Reason.SHAPE_TOKEN_SCOPE, message)
    try:
        grant = record.grant = read_claim(caller.claims["shape"])
    except ValueError as error:
        message = f"The token's shape claim is not valid: {error}."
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


async def from_policy(
    shape: Shape, caller: Caller, request: Request, asked: Asked, record: Record
) -> Grant:
    record.shape, settings, stated = shape.name, shape.settings, asked.stated
    if caller.is_anonymous and not settings.anonymous:
        raise no_credentials()
    query, headers = settings.query, settings.headers
    variables = {
        "claims": caller.claims,
        "issuer": caller.issuer,
        "path": asked.captures,
        "params": stated.params,
        "query": inputs.read_query(query, asked.other_parameters) if query else {},
        "headers": inputs.read_headers(headers, request.headers) if headers else {},
    }
    try:
        grant = record.grant = await shape.grant(variables, record.outcomes)
    except Refusal as refusal:
        if caller.is_anonymous and refusal.reason.status == 403:
            raise no_credentials() from None
        raise
    return await _as_stated(grant, stated, settings.client_where, record) if any(stated) else grant


async def _as_stated(grant: Grant, stated: Stated, client_where: str, record: Record) -> Grant:
    wrong = contradictions(stated, grant)
    has_own_filter = "where" in wrong or "params" in wrong
    if client_where != "refuse":
        wrong = [name for name in wrong if name not in ("where", "params")]
    if wrong:
        raise Refusal(
            Reason.SHAPE_MISMATCH,
            f"The request differs from what the policy grants in: {', '.join(wrong)}. "
            "Leave that out; the service fills it in.",
        )
    if client_where == "narrow" and has_own_filter and stated.where:
        grant = record.grant = await _narrow(grant, stated.where, stated)
    return grant._replace(columns=stated.columns) if stated.columns else grant


async def _narrow(grant: Grant, where: str, stated: Stated) -> Grant:
    key = (grant, where, *stated.params.items())
    result = _narrowed.get(key)
    if result is None:
        result = await long_work.run(3 * len(where), lambda: narrowed(grant, where, stated.params))
        if len(where) + len(result.where or "") + sum(60 + len(p) for p in result.params) < 1500:
            _narrowed.put(key, result)
    return result
