"""Policy tests: a YAML file of cases, run through the real decision core."""

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import Field, model_validator

from authz.config import validation
from authz.config.document import ConfigError, Document, Location, read_document
from authz.decision.decider import Decider
from authz.decision.outcomes import Allow, Deny
from authz.decision.request import Request
from authz.electric.identifiers import parse_table
from authz.electric.query import parse_query
from authz.identity.caller import Caller
from authz.policy.shape_claim import read_params
from authz.settings.model import Config, Section
from authz.tools.canned import CannedLogin, caller_with, canned_authorizers, request_with
from authz.tools.explain import describe, target_of


class ExpectedShape(Section):
    """Only the keys given are compared. `null` expects no filter, or every column."""

    table: str | None = None
    where: str | None = None
    params: list[Any] | dict[str, Any] = []
    columns: list[str] | None = None
    queryable_columns: list[str] | None = None


class Expected(Section):
    status: int | None = None
    reason: str | None = None
    rule: int | None = None
    shape: ExpectedShape | None = None

    @model_validator(mode="after")
    def _expects_something(self) -> "Expected":
        if not (self.status or self.reason or self.rule or self.shape):
            raise ValueError("give a status, reason, rule or shape")
        return self


class Case(Section):
    name: str
    request: str
    method: str = "GET"
    headers: dict[str, str | int] = {}
    body: dict[str, Any] | None = None
    claims: dict[str, Any] | None = None
    issuer: str | None = None
    answers: dict[str, Any] = {}
    expect: Expected


class Cases(Section):
    version: Annotated[int, Field(ge=1, le=1)] = 1
    cases: Annotated[list[Case], Field(min_length=1)]


@dataclass
class Result:
    name: str
    line: int | None
    failures: list[str]
    notes: list[str] = field(default_factory=list)
    rows: dict[str, Any] | None = None  # if they were compared with a database's


# Adds to a result, given the case's caller, request and canned answers.
Compare = Callable[[Result, Caller, Request, dict[str, Any]], Awaitable[None]]


def _as_in_json(_: Document, __: Location, node: yaml.ScalarNode) -> Any:
    """Claims come from JSON, so only JSON's numbers, booleans and null are not text: `no` is."""
    try:
        return node.value if node.style else json.loads(node.value or "null", parse_constant=str)
    except ValueError:
        return node.value


def _wanted(expect: Expected) -> dict[str, Any]:
    wanted = expect.model_dump(exclude_none=True, exclude={"shape"})
    if not (expect.status or expect.reason):
        wanted["status"] = 200
    for key, value in expect.shape.model_dump(exclude_unset=True).items() if expect.shape else ():
        if key == "params":
            value = {str(number): text for number, text in enumerate(read_params(value), 1)}
        elif value and key != "where":
            value = str(parse_table(value)) if key == "table" else sorted(value)
        wanted[key] = value
    return wanted


def _failures(wanted: dict[str, Any], outcome: Allow | Deny) -> list[str]:
    if isinstance(outcome, Allow):
        sent = describe(parse_query(outcome.target.partition("?")[2]).stated)
        sent["where"] = outcome.record.grant and outcome.record.grant.where  # as the rule has it
        got = {"status": 200, "reason": "allowed", "rule": outcome.record.rule, **sent}
    else:
        got = {"status": outcome.status, "reason": outcome.reason, "rule": outcome.record.rule}
    failures = [
        f"{key}: expected {json.dumps(value)}, got {json.dumps(got.get(key, 'no shape'))}"
        for key, value in wanted.items()
        if key not in got or got[key] != value
    ]
    return [*failures, outcome.message] if failures and isinstance(outcome, Deny) else failures


async def run_cases(
    config: Config, path: Path, compare: Compare | None = None
) -> tuple[list[Result], list[tuple[str, int]]]:
    """Each case's result, and the (shape, rule number) of the rules whose `when` no case passed."""
    document = read_document(path, _as_in_json)
    file, errors = validation.validate(Cases, document.data)
    for error in errors:
        validation.report(document, Cases, error)
    if file is None:
        raise ConfigError(document.problems)

    login = CannedLogin()
    answers: dict[str, Any] = {}
    decider = Decider(config, login, canned_authorizers(config, answers))
    results, reached = [], set()
    for index, case in enumerate(file.cases):
        at = ("cases", index)
        try:
            login.caller = caller_with(config, case.claims, case.issuer)
            wanted = _wanted(case.expect)
            if unknown := case.answers.keys() - config.authorizers.keys():
                raise ValueError(f"answers names no authorizer of the policy: {', '.join(unknown)}")
        except ValueError as error:
            document.report(at, str(error))
            continue
        answers.clear()
        answers.update(case.answers)
        body = b"" if case.body is None else json.dumps(case.body).encode()
        headers = {name: str(value) for name, value in case.headers.items()}
        request = request_with(target_of(case.request), headers, method=case.method, body=body)
        outcome = await decider.decide(request)
        results.append(Result(case.name, document.lines.get(at), _failures(wanted, outcome)))
        if compare:
            await compare(results[-1], login.caller, request, answers)
        tried = enumerate(outcome.record.outcomes, 1)
        reached |= {(outcome.record.shape, n) for n, result in tried if result != "when is false"}
    document.raise_problems()
    rules = [
        (name, n + 1) for name, shape in config.shapes.items() for n in range(len(shape.rules))
    ]
    return results, [rule for rule in rules if rule not in reached]
