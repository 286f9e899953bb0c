"""Policy tests: a YAML file of cases, run through the real decision core."""

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import AwareDatetime, Field, model_validator

from authz.decision.outcomes import Allow, Outcome
from authz.decision.request import Request
from authz.electric.identifiers import parse_table
from authz.electric.literals import array_text
from authz.electric.query import parse_query
from authz.loader import validation
from authz.loader.document import ConfigError, Document, read_document
from authz.offline.evaluator import Evaluator
from authz.offline.explain import as_plain, describe
from authz.offline.scenario import Scenario, bad_credential, caller_with, request_with
from authz.policy.rules import WHEN_IS_FALSE
from authz.settings.findings import Location
from authz.settings.model import Config
from authz.settings.section import Section
from authz.shape_tokens.claim import read_params


class ExpectedShape(Section):
    """Only the keys given are compared. `null` expects no filter, or every column."""

    table: str | None = None
    where: str | None = None
    params: list[Any] | dict[str, Any] = []
    columns: list[str] | None = None
    queryable_columns: list[str] | None = None
    electric: str | None = None


class Expected(Section):
    status: int | None = None
    reason: str | None = None
    rule: int | None = None
    shape: ExpectedShape | None = None
    facts: dict[str, Any] = {}

    @model_validator(mode="after")
    def _expects_something(self) -> "Expected":
        if not (self.status or self.reason or self.rule or self.shape):
            raise ValueError("give a status, reason, rule or shape")
        return self


class PolicyCase(Section):
    name: str
    request: str
    method: str = "GET"
    headers: dict[str, str | int] = {}
    body: dict[str, Any] | None = None
    claims: dict[str, Any] | None = None
    issuer: str | None = None
    tenant: str | None = None
    refused: Literal["bearer", "cookie", "header"] | None = None
    now: AwareDatetime | None = None
    answers: dict[str, Any] = {}
    facts: dict[str, Any] = {}
    expect: Expected

    @model_validator(mode="after")
    def _has_one_credential(self) -> "PolicyCase":
        if self.refused and self.claims is not None:
            raise ValueError("a credential that is refused has no claims; remove one of the two")
        return self


class Cases(Section):
    version: Annotated[int, Field(ge=1, le=1)] = 1
    cases: Annotated[list[PolicyCase], Field(min_length=1)]


@dataclass
class CaseResult:
    name: str
    line: int | None
    failures: list[str]
    notes: list[str] = field(default_factory=list)
    rows: dict[str, Any] | None = None  # if they were compared with a database's
    facts: dict[str, Any] = field(default_factory=dict)


# Decides a case again in a database, and adds to its result. It also gets the first outcome.
Compare = Callable[[CaseResult, Request, Scenario, Outcome], Awaitable[None]]


def _as_in_json(_: Document, __: Location, node: yaml.ScalarNode) -> Any:
    """Claims come from JSON, so only JSON's numbers, booleans and null are not text: `no` is."""
    try:
        return node.value if node.style else json.loads(node.value or "null", parse_constant=str)
    except ValueError:
        return node.value


def _params(given: list[Any] | dict[str, Any]) -> tuple[str, ...]:
    def sent(value: Any) -> Any:
        return array_text(value) if isinstance(value, list) else value

    if isinstance(given, dict):
        return read_params({number: sent(value) for number, value in given.items()})
    return read_params(list(map(sent, given)))


def _wanted(expect: Expected) -> dict[str, Any]:
    wanted = expect.model_dump(exclude_none=True, exclude={"shape", "facts"})
    wanted |= {f"facts.{name}": value for name, value in expect.facts.items()}
    if not (expect.status or expect.reason):
        wanted["status"] = 200
    for key, value in expect.shape.model_dump(exclude_unset=True).items() if expect.shape else ():
        if key == "params":
            value = {str(number): text for number, text in enumerate(_params(value), 1)}
        elif value and key not in ("where", "electric"):
            value = str(parse_table(value)) if key == "table" else sorted(value)
        wanted[key] = value
    return wanted


def _failures(wanted: dict[str, Any], outcome: Outcome) -> list[str]:
    if outcome.status >= 500 and wanted.get("status") == 200:  # the rest would differ as a result
        wanted = {"status": 200}
    got = {"status": outcome.status, "reason": outcome.reason, "rule": outcome.record.rule}
    if isinstance(outcome, Allow) and (grant := outcome.record.grant):
        got |= describe(parse_query(outcome.target.partition("?")[2]).stated)
        # The filter is compared as the rule has it, before any correction.
        got |= {"where": grant.where, "params": grant.numbered_params, "electric": grant.electric}
    got |= {key: "not read" for key in wanted if key.startswith("facts.")}
    got |= {f"facts.{name}": as_plain(v) for name, v in outcome.record.learned.facts.items()}
    failures = [
        f"{key}: expected {json.dumps(value)}, got {json.dumps(got.get(key, 'no shape'))}"
        for key, value in wanted.items()
        if key not in got or got[key] != value
    ]
    return [*failures, outcome.message] if failures and outcome.message else failures


def read_cases(path: Path) -> tuple[list[PolicyCase], Document]:
    document = read_document(path, _as_in_json)
    file, errors = validation.validate(Cases, document.data)
    for error in errors:
        validation.report(document, Cases, error)
    if file is None:
        raise ConfigError(document.problems)
    return file.cases, document


def request_of(case: PolicyCase) -> Request:
    """Raises ValueError."""
    body = b"" if case.body is None else json.dumps(case.body).encode()
    headers = [(name, str(value)) for name, value in case.headers.items()]
    request = request_with(case.request, headers, method=case.method, body=body)
    if case.now:
        request.now = case.now.timestamp()
    return request


def _scenario_of(case: PolicyCase, config: Config) -> Scenario:
    """Raises ValueError."""
    caller = caller_with(config, case.claims, case.issuer, case.tenant)
    refused = bad_credential(config, case.refused, case.issuer) if case.refused else None
    if unknown := case.answers.keys() - config.authorizers.keys():
        raise ValueError(f"answers names no authorizer of the policy: {', '.join(unknown)}")
    if unknown := (case.facts.keys() | case.expect.facts.keys()) - config.facts.keys():
        raise ValueError(f"facts names no fact of the policy: {', '.join(unknown)}")
    return Scenario(caller, case.answers, case.facts, refused)


async def run_cases(
    config: Config, path: Path, compare: Compare | None = None
) -> tuple[list[CaseResult], list[tuple[str, int]]]:
    """Each case's result, and the (shape, rule number) of the rules whose `when` no case passed."""
    cases, document = read_cases(path)
    evaluator, results, reached = Evaluator(config), [], set()
    for index, case in enumerate(cases):
        at = ("cases", index)
        try:
            scenario, request = _scenario_of(case, config), request_of(case)
            wanted = _wanted(case.expect)
        except ValueError as error:
            document.report(at, str(error))
            continue
        outcome = await evaluator.decide(request, scenario)
        facts = as_plain(outcome.record.learned.facts)
        failures = _failures(wanted, outcome)
        results.append(CaseResult(case.name, document.lines.get(at), failures, facts=facts))
        if compare:
            await compare(results[-1], request, scenario, outcome)
        for number, result in enumerate(outcome.record.outcomes):
            if result != WHEN_IS_FALSE:
                reached.add(config.rule_location(outcome.record.shape, number))
    document.raise_problems()
    unreached: dict[Location, tuple[str, int]] = {}  # a rule set's rule under its first shape
    for name, shape in config.shapes.items():
        for number in range(len(shape.rules)):
            if (place := config.rule_location(name, number)) not in reached:
                unreached.setdefault(place, (name, number + 1))
    return results, list(unreached.values())
