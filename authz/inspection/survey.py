"""Putting a caller to each shape of a policy, through the real decision core."""

import re
import time
from dataclasses import dataclass, replace
from urllib.parse import quote, urlencode

from authz.base.reasons import Refusal
from authz.decision.outcomes import Allow, Deny, Outcome
from authz.electric.query import parse_query
from authz.electric.shape import Grant
from authz.inspection.people import Person
from authz.loader.load import Loaded
from authz.offline.cases import PolicyCase, request_of
from authz.offline.evaluator import Evaluator, OneDatabase
from authz.offline.explain import cause_of
from authz.offline.scenario import Scenario, caller_with, request_with
from authz.policy.rules import CompiledShape

# What a client sends for a shape's rules to read, such as (("path.project", "p1"),).
Inputs = tuple[tuple[str, str], ...]


@dataclass
class ShapeResult:
    outcome: Outcome | None  # None if the policy cannot have this caller, or needs inputs
    message: str = ""

    @property
    def grant(self) -> Grant | None:
        return self.outcome.record.grant if isinstance(self.outcome, Allow) else None

    @property
    def rule(self) -> int | None:
        return self.outcome.record.rule if self.outcome else None

    @property
    def verdict(self) -> str:
        if isinstance(self.outcome, Deny) and self.outcome.status in (401, 403, 414):
            return "denied"
        return "allowed" if self.grant else "unknown"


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
        found: dict[str, dict[Inputs, None]] = {}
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
            found.setdefault(shape.name, {})[inputs] = None
        return {name: list(inputs) for name, inputs in found.items()}

    async def decide(self, person: Person, name: str, inputs: Inputs) -> ShapeResult:
        shape = self.shapes[name]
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
        return ShapeResult(outcome, cause_of(outcome) if isinstance(outcome, Deny) else "")


def _target(shape: CompiledShape, given: dict[str, dict[str, str]]) -> str:
    path = re.sub(r"\{(\w+)\}", lambda name: quote(given["path"][name[1]], safe=""), shape.path)
    params = {f"params[{number}]": value for number, value in given["params"].items()}
    query = {**given["query"], **shape.settings.match, **params, "table": str(shape.table)}
    return f"{path}?{urlencode(query)}"
