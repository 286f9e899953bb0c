"""Putting the callers of a test file to each shape of a policy, through the real decision core."""

import json
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, urlencode

from authz.base.reasons import Refusal
from authz.decision.outcomes import Allow, Outcome
from authz.electric.query import parse_query
from authz.electric.shape import Grant, History
from authz.identity.claims import subject_text
from authz.loader.load import Loaded
from authz.offline.cases import PolicyCase, request_of
from authz.offline.evaluator import Evaluator, OneDatabase
from authz.offline.explain import cause_of
from authz.offline.scenario import Scenario, caller_with, request_with
from authz.policy.rules import CompiledShape

VISITOR = "no credentials"
# What a client sends for a shape's rules to read, such as (("path.project", "p1"),).
Inputs = tuple[tuple[str, str], ...]


@dataclass
class Person:
    name: str
    claims: dict[str, Any] | None = None
    issuer: str | None = None
    tenant: str | None = None
    answers: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    cases: list[PolicyCase] = field(default_factory=list)
    header: Mapping[str, Any] | None = None  # of their token, if a real one was verified

    def is_in(self, case: PolicyCase) -> bool:
        """The same claims with other answers are someone else: a member, and one who has left."""
        given = [(self.answers, case.answers), (self.facts, case.facts)]
        agrees = all(
            own.get(key, value) == value for own, its in given for key, value in its.items()
        )
        who = (self.claims, self.issuer, self.tenant)
        return agrees and who == (case.claims, case.issuer, case.tenant)


def name_for(claims: dict[str, Any] | None, others: list[Person]) -> str:
    name = VISITOR if claims is None else subject_text(claims.get("sub")) or json.dumps(claims)[:40]
    name = name.encode(errors="replace").decode()  # it goes into URLs
    taken = {other.name for other in others}
    numbered = (f"{name} ({number})" for number in range(2, len(taken) + 3))
    return next(one for one in (name, *numbered) if one not in taken)


def people_in(cases: list[PolicyCase]) -> list[Person]:
    """A visitor is always among them. The holder of a shape token is not: no rule applies."""
    people: list[Person] = []
    for case in cases:
        if case.refused or "shape" in (case.claims or ()):
            continue
        person = next((one for one in people if one.is_in(case)), None)
        if not person:
            person = Person(name_for(case.claims, people), case.claims, case.issuer, case.tenant)
            people.append(person)
        person.answers |= case.answers
        person.facts |= case.facts
        person.cases.append(case)
    has_visitor = any(person.claims is None for person in people)
    return people if has_visitor else [*people, Person(VISITOR)]


@dataclass
class ShapeResult:
    outcome: Outcome | None  # None if the policy cannot have this caller, or needs inputs
    message: str  # why there is no grant
    history: History | None = None  # the policy's own, for a grant that has none

    @property
    def grant(self) -> Grant | None:
        return self.outcome.record.grant if isinstance(self.outcome, Allow) else None

    @property
    def rule(self) -> int | None:
        return self.outcome.record.rule if self.outcome else None

    @property
    def verdict(self) -> str:
        if self.outcome and self.outcome.status in (401, 403, 414):
            return "denied"
        return "allowed" if self.grant else "unknown"


NO_SHAPE = ShapeResult(None, "there is no such shape")


class Survey:
    def __init__(self, loaded: Loaded, database: str | None, asks_others: bool) -> None:
        """`postgres` authorizers run on `database`. With `asks_others`, so do all that can."""
        self.loaded, self.config, self._now = loaded, loaded.config, time.time()
        unusable = {at[1] for at in loaded.unset if at[0] == "authorizers"}
        self.evaluator = Evaluator(
            self.config,
            live=self.config.authorizers.keys() - unusable if asks_others else (),
            database=OneDatabase(database) if database else None,
        )
        self.shapes = self.evaluator.catalog.shapes

    async def refresh(self) -> None:
        """Call it before each round of decisions."""
        await self.evaluator.refresh()
        self._now = time.time()

    def input_names(self, name: str) -> list[str]:
        shape = self.shapes[name]
        declared = {
            "path": shape.captures,
            "query": shape.settings.query,
            "headers": shape.settings.headers,
        }
        named = [f"{place}.{key}" for place, keys in declared.items() for key in keys]
        return named + sorted(
            f"params.{key}" for place, key in shape.names_read if place == "params"
        )

    def inputs_in(self, cases: list[PolicyCase]) -> dict[str, list[Inputs]]:
        """By shape."""
        found: dict[str, list[Inputs]] = {}
        catalog = self.evaluator.catalog
        for case in cases:
            try:
                path, _, raw_query = request_of(case).target.partition("?")
                query = parse_query(raw_query)
                shape = catalog.pick(catalog.route(path), query, anonymous=False)
                given = {
                    "path": shape.captured(path),
                    "query": dict(query.others),
                    "headers": {name.lower(): str(value) for name, value in case.headers.items()},
                    "params": query.stated.params,
                }
            except (Refusal, ValueError):  # the case asks for no shape
                continue
            sent = {f"{place}.{k}": v for place, values in given.items() for k, v in values.items()}
            inputs = tuple((key, sent[key]) for key in self.input_names(shape.name) if key in sent)
            found.setdefault(shape.name, []).append(inputs)
        return found

    async def decide(self, person: Person, name: str, inputs: Inputs) -> ShapeResult:
        if not (shape := self.shapes.get(name)):
            return NO_SHAPE
        given: dict[str, dict[str, str]] = {"path": {}, "query": {}, "headers": {}, "params": {}}
        for key, value in inputs:
            place, _, inner = key.partition(".")
            given[place][inner] = value
        if missing := [f"path.{one}" for one in shape.captures if not given["path"].get(one)]:
            return ShapeResult(None, f"This shape needs {', '.join(missing)}.")
        try:
            caller = caller_with(self.config, person.claims, person.issuer, person.tenant)
        except ValueError as error:
            return ShapeResult(None, f"The policy cannot have this caller: {error}.")
        if person.header is not None:
            caller = replace(caller, header=person.header)
        request = request_with(_target(shape, given), given["headers"].items(), now=self._now)
        scenario = Scenario(caller, person.answers, person.facts)
        outcome = await self.evaluator.decide(request, scenario)
        return ShapeResult(outcome, cause_of(outcome), self.config.history)


def _target(shape: CompiledShape, given: dict[str, dict[str, str]]) -> str:
    path = re.sub(r"\{(\w+)\}", lambda name: quote(given["path"][name[1]], safe=""), shape.path)
    params = {f"params[{number}]": value for number, value in given["params"].items()}
    query = {**given["query"], **shape.settings.match, **params, "table": str(shape.table)}
    return f"{path}?{urlencode(query)}"
