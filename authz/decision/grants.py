"""Finding a caller's grant, in their token or by the policy, and holding the request against it."""

from collections.abc import Iterable

from authz.decision import inputs
from authz.decision.outcomes import Record
from authz.decision.request import Request
from authz.electric.narrowing import narrowed
from authz.electric.shape import Grant, Stated, contradictions, differences
from authz.identity.caller import ANONYMOUS, Caller
from authz.policy.rules import Shape
from authz.policy.shape_claim import read_claim
from authz.reasons import Reason, Refusal, no_credentials
from authz.recent import Recent

SHAPE_TOKEN = "(shape token)"  # stands for the shape's name in logs and metrics

_narrowed: Recent[tuple[object, ...], Grant] = Recent(10_000)


def from_token(caller: Caller, stated: Stated, record: Record) -> Grant:
    try:
        grant = record.grant = read_claim(caller.claims["shape"])
    except ValueError as error:
        message = f"The token's shape claim is not valid: {error}."
        raise Refusal(Reason.INVALID_SHAPE_CLAIM, message) from None
    if wrong := differences(stated, grant):
        raise not_the_signed_shape(wrong)
    return grant


def not_the_signed_shape(wrong: list[str]) -> Refusal:
    return Refusal(
        Reason.SHAPE_MISMATCH,
        f"The request differs from the token's shape in: {', '.join(wrong)}. "
        "State exactly the shape that was signed.",
    )


async def from_policy(
    shape: Shape,
    caller: Caller,
    request: Request,
    stated: Stated,
    captures: dict[str, str],
    other_parameters: Iterable[tuple[str, str]],
    record: Record,
) -> Grant:
    record.shape, settings = shape.name, shape.settings
    if caller is ANONYMOUS and not settings.anonymous:
        raise no_credentials()
    variables = {
        "claims": caller.claims,
        "issuer": caller.issuer,
        "path": captures,
        "params": stated.params,
        "query": inputs.read_query(settings.query, other_parameters) if settings.query else {},
        "headers": inputs.read_headers(settings.headers, request.headers)
        if settings.headers
        else {},
    }
    try:
        grant = record.grant = await shape.grant(variables, record.outcomes)
    except Refusal as refusal:
        if caller is ANONYMOUS and refusal.reason.status == 403:
            raise no_credentials() from None
        raise
    return grant if stated.is_empty else _as_stated(grant, stated, settings.client_where, record)


def _as_stated(grant: Grant, stated: Stated, client_where: str, record: Record) -> Grant:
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
        grant = record.grant = _narrow(grant, stated.where, stated)
    return grant._replace(columns=stated.columns) if stated.columns else grant


def _narrow(grant: Grant, where: str, stated: Stated) -> Grant:
    key = (grant, where, *stated.params.items())
    result = _narrowed.get(key)
    if result is None:
        result = narrowed(grant, where, stated.params)
        if len(where) + len(result.where or "") + sum(60 + len(p) for p in result.params) < 1500:
            _narrowed.put(key, result)
    return result
