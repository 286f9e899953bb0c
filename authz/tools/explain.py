"""One decision by the real core, with each step that it took."""

from typing import Any
from urllib.parse import urlsplit

from authz.decision.decider import Decider
from authz.decision.grants import SHAPE_TOKEN
from authz.decision.outcomes import Allow
from authz.decision.request import Request
from authz.electric.query import PROTOCOL_PARAMS, encode, parse_query
from authz.electric.shape import Grant, Stated, contradictions, differences
from authz.identity.caller import Caller
from authz.policy.rules import Authorizer
from authz.runtime import Runtime
from authz.settings.model import Config, reveal
from authz.tools.canned import CannedLogin, canned_authorizers


def target_of(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.path}?{parts.query}"


def describe(shape: Grant | Stated) -> dict[str, Any]:
    return {
        "table": str(shape.table) if shape.table else None,
        "where": shape.where,
        "params": shape.numbered_params if isinstance(shape, Grant) else dict(shape.params),
        "columns": sorted(shape.columns or ()) or None,
        "queryable_columns": sorted(shape.queryable_columns or ()) or None,
    }


async def explain(
    config: Config, request: Request, caller: Caller | None, answers: dict[str, Any]
) -> dict[str, Any]:
    """Without `caller` the credential is verified. Authorizers not in `answers` are asked."""
    runtime = Runtime(config)
    canned = {k: v for k, v in canned_authorizers(config, answers).items() if k in answers}
    authorizers: dict[str, Authorizer] = {**runtime.authorizers, **canned}
    login = CannedLogin(caller) if caller else runtime.authenticator
    try:
        outcome = await Decider(config, login, authorizers).decide(request)
    finally:
        await runtime.close()

    record = outcome.record
    report: dict[str, Any] = {
        "allowed": isinstance(outcome, Allow),
        "issuer": record.issuer,
        "subject": record.subject,
        "shape": record.shape or None,
        "rules": [],
        "grant": describe(record.grant) if record.grant else None,
        "differences": {},
        "dropped": [],
    }
    if record.shape in config.shapes:
        outcomes = iter(record.outcomes)
        report["rules"] = [
            {"rule": number, "when": rule.when, "result": next(outcomes, "not tried")}
            for number, rule in enumerate(config.shapes[record.shape].rules, 1)
        ]
    if record.grant:
        passed = PROTOCOL_PARAMS | set(config.electric.pass_params)
        query = parse_query(request.target.partition("?")[2], passed)
        shape, stated = config.shapes.get(record.shape), query.stated
        report["dropped"] = [
            name for name, _ in query.others if not (shape and name in shape.query)
        ]
        if shape and shape.client_where != "refuse":
            if shape.client_where == "ignore" or not stated.where:
                report["dropped"] += ["where"] * bool(stated.where)
                report["dropped"] += [f"params[{number}]" for number in stated.params]
            stated = stated._replace(where=None, params={})
        compare = differences if record.shape == SHAPE_TOKEN else contradictions
        report["differences"] = {
            name: {"granted": report["grant"][name], "requested": describe(stated)[name]}
            for name in compare(stated, record.grant)
        }
    if not isinstance(outcome, Allow):
        return report | {
            "status": outcome.status,
            "reason": outcome.reason,
            "message": outcome.message,
        }
    secret = reveal(config.electric.secret)
    masked = outcome.target.removesuffix(encode(secret)) + "***" if secret else outcome.target
    return report | {"status": 200, "reason": "allowed", "upstream": masked}
