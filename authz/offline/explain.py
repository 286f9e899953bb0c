"""One decision by the real core, with each step that it took."""

import json
from dataclasses import replace
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

from authz.decision.callers import renewal
from authz.decision.decider import Decider
from authz.decision.grants.closed import Closed
from authz.decision.grants.find import SHAPE_TOKEN
from authz.decision.outcomes import Allow, Deny
from authz.decision.request import Request
from authz.electric.identifiers import parse_table
from authz.electric.literals import time_text
from authz.electric.query import encode, parse_query
from authz.electric.shape import ClientShape, Grant, contradictions, differences
from authz.identity.caller import Caller
from authz.offline.canned import CannedLogin, canned_authorizers
from authz.policy.asking import UNANSWERED, AuthorizerClient
from authz.service.runtime import Runtime
from authz.settings.model import Config
from authz.settings.section import reveal


def target_of(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.path}?{parts.query}"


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


def rules_tried(config: Config, outcome: Allow | Deny) -> list[dict[str, Any]]:
    record, rules = outcome.record, []
    results = iter(record.outcomes)
    for number, rule in enumerate(config.shapes[record.shape].rules, 1):
        result = next(results, "not tried")
        shown: dict[str, Any] = {"rule": number, "when": rule.when, "result": result}
        has_asked = result not in ("not tried", "when is false")
        key = (rule.ask.authorizer, rule.ask.input) if rule.ask else None
        if key and has_asked and (exchange := record.learned.exchanges.get(key)):
            has_settings = config.authorizers[key[0]].extra_inputs
            parts = dict(exchange.question) if has_settings else {"input": exchange.question}
            if exchange.answer is not UNANSWERED:
                parts["answer"] = exchange.answer
            shown["ask"] = as_plain({"authorizer": key[0], **parts})
        if result == "failed" and isinstance(outcome, Deny):
            # A caller with no credentials is told only to sign in.
            shown["cause"] = record.learned.failure or outcome.message
        rules.append(shown)
    return rules


async def explain(
    config: Config, closed: Closed, request: Request, caller: Caller | None, answers: dict[str, Any]
) -> dict[str, Any]:
    """Without `caller` the credential is verified. Authorizers not in `answers` are asked."""
    runtime = Runtime(config)
    canned = {k: v for k, v in canned_authorizers(config, answers).items() if k in answers}
    authorizers: dict[str, AuthorizerClient] = {**runtime.authorizers, **canned}
    login = CannedLogin(caller) if caller else runtime.authenticator
    path, _, raw_query = request.target.partition("?")
    redirected = replace(request, target=f"{path}?{raw_query}&{renewal.MARK}")  # no cookie is kept
    try:
        if not caller or config.authorizers.keys() - answers.keys():
            await runtime.databases.start()
        outcome = await Decider(config, login, authorizers, closed=closed).decide(redirected)
    finally:
        await runtime.close()

    record = outcome.record
    tried = runtime.decider.catalog.shapes[record.shape] if record.outcomes else None
    report: dict[str, Any] = {
        "allowed": isinstance(outcome, Allow),
        "issuer": record.issuer,
        "subject": record.subject,
        "stale_cookie": record.stale_cookie.message if record.stale_cookie else None,
        "shape": record.shape or None,
        "path": tried.captured(path) if tried else {},
        "facts": as_plain(record.learned.facts),
        "rules": rules_tried(config, outcome) if record.shape in config.shapes else [],
        "grant": describe(record.grant) if record.grant else None,
        "electric": record.grant.electric if record.grant else None,
        "differences": {},
        "dropped": [],
    }
    if record.grant:
        passed = runtime.decider.passed
        query = parse_query(raw_query, passed)
        shape, stated = config.shapes.get(record.shape), query.stated
        read = [*shape.query, *shape.match] if shape else []
        report["dropped"] = [name for name, _ in query.others if name not in read]
        if shape and shape.client_columns == "ignore" and stated.columns:
            report["dropped"].append("columns")
            stated = stated._replace(columns=None)
        if shape and shape.client_where != "refuse":
            if shape.client_where == "ignore" or not stated.where:
                report["dropped"] += ["where"] if stated.where else []
                report["dropped"] += [f"params[{number}]" for number in stated.params]
            stated = stated._replace(where=None, params={})
        if shape and stated.table == parse_table(shape.table):
            stated = stated._replace(table=None)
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
    secret = reveal(config.all_electrics[report["electric"]].secret)
    masked = outcome.target.removesuffix(encode(secret)) + "***" if secret else outcome.target
    return report | {"status": 200, "reason": "allowed", "upstream": masked}
