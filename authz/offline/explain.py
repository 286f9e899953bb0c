"""The steps of one decision, as data that JSON can hold."""

import json
from datetime import datetime
from typing import Any

from authz.decision.grants.find import SHAPE_TOKEN
from authz.decision.outcomes import Allow, Outcome, Record
from authz.decision.request import Request
from authz.electric.identifiers import parse_table
from authz.electric.literals import time_text
from authz.electric.query import Query, encode, parse_query
from authz.electric.shape import ClientShape, Grant, contradictions, differences
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import Scenario
from authz.policy.asking import UNANSWERED
from authz.policy.rules import FAILED, WHEN_IS_FALSE
from authz.settings.model import Config
from authz.settings.section import reveal
from authz.settings.shapes import Ask, Shape


def describe(shape: Grant | ClientShape) -> dict[str, Any]:
    return {
        "table": str(shape.table) if shape.table else None,
        "where": shape.where,
        "params": shape.numbered_params if isinstance(shape, Grant) else dict(shape.params),
        "columns": sorted(shape.columns or ()) or None,
        "queryable_columns": sorted(shape.queryable_columns or ()) or None,
    }


def as_plain(value: Any) -> Any:
    """A value of CEL's, as JSON would have it."""
    return json.loads(json.dumps(value, default=_as_text, skipkeys=True))


def _as_text(value: object) -> str:
    return time_text(value) if isinstance(value, datetime) else str(value)


def rules_tried(config: Config, outcome: Outcome) -> list[dict[str, Any]]:
    """Each rule of the shape, if the decision got as far as one of the policy's shapes."""
    record, rules = outcome.record, []
    shape, results = config.shapes.get(record.shape), iter(record.outcomes)
    for number, rule in enumerate(shape.rules if shape else (), 1):
        result = next(results, None)
        shown: dict[str, Any] = {"rule": number, "when": rule.when, "result": result or "not tried"}
        if rule.ask and result not in (None, WHEN_IS_FALSE):
            shown |= _exchange(config, rule.ask, record)
        if result == FAILED:
            shown["cause"] = cause_of(outcome)
        rules.append(shown)
    return rules


def cause_of(denial: Outcome) -> str:
    """The message may hide it, as a caller with no credentials is told only to sign in."""
    return denial.record.learned.failure or denial.message


def _exchange(config: Config, ask: Ask, record: Record) -> dict[str, Any]:
    if not (exchange := record.learned.exchanges.get((ask.authorizer, ask.input))):
        return {}
    has_settings = config.authorizers[ask.authorizer].extra_inputs
    parts = dict(exchange.question) if has_settings else {"input": exchange.question}
    if exchange.answer is not UNANSWERED:
        parts["answer"] = exchange.answer
    return {"ask": as_plain({"authorizer": ask.authorizer, **parts})}


async def explain(evaluator: Evaluator, request: Request, scenario: Scenario) -> dict[str, Any]:
    async with evaluator:
        outcome = await evaluator.decide(request, scenario)
    config, record, grant = evaluator.config, outcome.record, outcome.record.grant
    path, _, raw_query = request.target.partition("?")
    report: dict[str, Any] = {
        "allowed": isinstance(outcome, Allow),
        "issuer": record.issuer,
        "subject": record.subject,
        "stale_cookie": record.stale_cookie.message if record.stale_cookie else None,
        "shape": record.shape or None,
        "path": evaluator.catalog.shapes[record.shape].captured(path) if record.outcomes else {},
        "facts": as_plain(record.learned.facts),
        "rules": rules_tried(config, outcome),
        "grant": describe(grant) if grant else None,
        "electric": grant.electric if grant else None,
        "differences": {},
        "dropped": [],
        "status": outcome.status,
        "reason": outcome.reason,
    }
    if grant:
        query = parse_query(raw_query, evaluator.passed_params)
        stated, report["dropped"] = _without_ignored(query, config.shapes.get(record.shape))
        compare = differences if record.shape == SHAPE_TOKEN else contradictions
        report["differences"] = {
            name: {"granted": report["grant"][name], "requested": describe(stated)[name]}
            for name in compare(stated, grant)
        }
    if not isinstance(outcome, Allow):
        return report | {"message": outcome.message}
    secret = reveal(config.all_electrics[report["electric"]].secret)
    masked = outcome.target.removesuffix(encode(secret)) + "***" if secret else outcome.target
    return report | {"upstream": masked}


def _without_ignored(query: Query, shape: Shape | None) -> tuple[ClientShape, list[str]]:
    """What the request states that must fit the grant, and the parameters that nothing reads."""
    stated, names = query.stated, [name for name, _ in query.others]
    if not shape:
        return stated, names
    dropped = [name for name in names if name not in (*shape.query, *shape.match)]
    if shape.client_columns == "ignore" and stated.columns:
        dropped.append("columns")
        stated = stated._replace(columns=None)
    if shape.client_where != "refuse":
        if shape.client_where == "ignore" or not stated.where:
            dropped += ["where"] if stated.where else []
            dropped += [f"params[{number}]" for number in stated.params]
        stated = stated._replace(where=None, params={})
    if stated.table == parse_table(shape.table):
        stated = stated._replace(table=None)
    return stated, dropped
