"""Putting a caller to each shape of a policy, through the real decision core."""

import asyncio
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from pydantic import SecretStr

from authz.base.reasons import Refusal
from authz.decision.decider import Decider
from authz.decision.outcomes import Allow, Deny
from authz.electric.query import parse_query
from authz.electric.shape import Grant
from authz.inspection.people import Person
from authz.loader.load import Loaded
from authz.offline.canned import (
    CannedAuthorizer,
    CannedLogin,
    caller_with,
    canned_authorizers,
    request_with,
)
from authz.offline.cases import Case, record_with
from authz.offline.explain import target_of
from authz.policy.authorizers.remote import RemoteAuthorizer
from authz.policy.rules import CompiledShape
from authz.postgres.databases import Databases
from authz.settings.authorizers import PostgresAuthorizer

# What a client sends for a shape's rules to read, such as (("path.project", "p1"),).
Inputs = tuple[tuple[str, str], ...]


@dataclass
class Result:
    outcome: Allow | Deny | None  # None if the policy cannot have this caller, or needs inputs
    message: str = ""

    @property
    def grant(self) -> Grant | None:
        return self.outcome.record.grant if isinstance(self.outcome, Allow) else None

    @property
    def verdict(self) -> str:
        if isinstance(self.outcome, Deny) and self.outcome.status in (401, 403, 414):
            return "denied"
        return "allowed" if self.grant else "unknown"


class _Asked:
    """Gives a person's own answer, or else the real authorizer's, once for each question."""

    is_busy = False

    def __init__(
        self, canned: CannedAuthorizer, real: RemoteAuthorizer | None, is_first: bool
    ) -> None:
        self._canned, self.real, self._is_real_first = canned, real, is_first
        self.forget()

    def forget(self) -> None:
        self._known: dict[str, Any] = {}
        self._outage: Refusal | None = None

    async def ask(self, question: Any) -> Any:
        if not self.real or (self._canned.name in self._canned.answers and not self._is_real_first):
            return await self._canned.ask(question)
        if self._outage:  # each further question would wait as long
            raise self._outage
        if (key := repr(question)) not in self._known:
            try:
                self._known[key] = await self.real.ask(question)
            except Refusal as refusal:
                self._outage = refusal
                raise
        return self._known[key]

    async def ask_coalesced(self, question: Any, prefetch: Callable[[], None]) -> Any:
        return await self.ask(question)


class Survey:
    def __init__(self, loaded: Loaded, database: str | None, asks_others: bool) -> None:
        """`postgres` authorizers run on `database`. With `asks_others`, so do all that can."""
        self.loaded, self.config, self._now = loaded, loaded.config, time.time()
        self._answers: dict[str, Any] = {}
        self._databases, self._login = Databases(2), CannedLogin()
        self._authorizers: dict[str, _Asked] = {}
        self.on_database: set[str] = set()
        for name, canned in canned_authorizers(self.config, self._answers).items():
            settings = self.config.authorizers[name]
            is_usable = asks_others and not any(
                at[:2] == ("authorizers", name) for at in loaded.unset
            )
            if database and isinstance(settings, PostgresAuthorizer):
                settings = settings.model_copy(
                    update={"postgres": SecretStr(database), "timeout": 5}
                )
                self.on_database.add(name)
            is_first = name in self.on_database
            real = (
                RemoteAuthorizer(name, settings, self._databases) if is_usable or is_first else None
            )
            self._authorizers[name] = _Asked(canned, real, is_first)
        self._decider = Decider(self.config, self._login, self._authorizers)
        self.shapes = self._decider.catalog.shapes
        self._turn = asyncio.Lock()

    async def refresh(self) -> None:
        """Call it before each round of decisions."""
        await self._databases.start()
        self._now = time.time()
        for authorizer in self._authorizers.values():
            authorizer.forget()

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

    def inputs_in(self, cases: list[Case]) -> dict[str, list[Inputs]]:
        """By shape."""
        found: dict[str, dict[Inputs, None]] = {}
        catalog = self._decider.catalog
        for case in cases:
            path, _, raw_query = target_of(case.request).partition("?")
            try:
                query = parse_query(raw_query)
                shape = catalog.pick(catalog.route(path), query, anonymous=False)
                given = {
                    "path": shape.captured(path),
                    "query": dict(query.others),
                    "headers": {name.lower(): str(value) for name, value in case.headers.items()},
                    "params": query.stated.params,
                }
            except Refusal:
                continue
            sent = {f"{place}.{k}": v for place, values in given.items() for k, v in values.items()}
            inputs = tuple((key, sent[key]) for key in self.input_names(shape.name) if key in sent)
            found.setdefault(shape.name, {})[inputs] = None
        return {name: list(inputs) for name, inputs in found.items()}

    async def decide(self, person: Person, name: str, inputs: Inputs) -> Result:
        shape = self.shapes[name]
        given: dict[str, dict[str, str]] = {"path": {}, "query": {}, "headers": {}, "params": {}}
        for key, value in inputs:
            place, _, inner = key.partition(".")
            given[place][inner] = value
        if missing := [f"path.{one}" for one in shape.captures if not given["path"].get(one)]:
            return Result(None, f"This shape needs {', '.join(missing)}.")
        try:
            caller = caller_with(self.config, person.claims, person.issuer, person.tenant)
        except ValueError as error:
            return Result(None, f"The policy cannot have this caller: {error}.")
        request = request_with(_target(shape, given), given["headers"], method="GET", now=self._now)
        facts = self.config.facts
        known = {
            k: v
            for k, v in person.facts.items()
            if k in facts and facts[k].authorizer not in self.on_database
        }
        async with self._turn:  # the login and the answers are shared
            self._login.caller = caller
            self._answers.clear()
            self._answers.update(person.answers)
            outcome = await self._decider.decide(request, record_with(known))
        cause = (
            "" if isinstance(outcome, Allow) else outcome.record.learned.failure or outcome.message
        )
        return Result(outcome, cause)

    async def close(self) -> None:
        for authorizer in self._authorizers.values():
            if authorizer.real:
                await authorizer.real.close()
        self._databases.close()


def _target(shape: CompiledShape, given: dict[str, dict[str, str]]) -> str:
    path = re.sub(r"\{(\w+)\}", lambda name: quote(given["path"][name[1]], safe=""), shape.path)
    params = {f"params[{number}]": value for number, value in given["params"].items()}
    query = {**given["query"], **shape.settings.match, **params, "table": str(shape.table)}
    return f"{path}?{urlencode(query)}"
