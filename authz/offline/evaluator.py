"""The service's own decider and authorizers, with a scenario in place of what cannot be asked."""

import contextlib
import time
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Self

from authz.base.reasons import Reason, Refusal
from authz.decision.callers import renewal
from authz.decision.decider import Decider
from authz.decision.grants.closed import Closed
from authz.decision.outcomes import Outcome, Record
from authz.decision.request import Request
from authz.identity.caller import Caller
from authz.offline.scenario import Scenario
from authz.policy.asking import Authorizers, RequestCache
from authz.policy.authorizers.remote import RemoteAuthorizer, backend_for
from authz.policy.authorizers.values import as_json
from authz.policy.expressions import Expression, Failed, MissingInput, Variables
from authz.policy.facts import Expected, Facts
from authz.postgres.databases import Databases, RowSource
from authz.service.runtime import Runtime
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.model import Config

# The page of `inspect` has several decisions under way at once, each in a task of its own.
_scenario = ContextVar[Scenario]("scenario")


class OneDatabase(Databases):
    """Runs every statement at one URL, whichever its authorizer names."""

    def __init__(self, url: str) -> None:
        super().__init__(pool_size=2)
        self._url = url

    def statement(self, url: str, sql: str, timeout: float, max_answer: int) -> RowSource:
        return super().statement(self._url, sql, timeout, max_answer)


class _NoAnswer(Refusal):
    """The scenario has none for an authorizer that cannot be asked."""


class OfflineAuthorizer:
    """Gives the scenario's answer, or else the real authorizer's, once for each question."""

    is_busy = False

    def __init__(self, name: str, config: Config, real: RemoteAuthorizer | None) -> None:
        self._name, self._settings, self._real = name, config.authorizers[name], real
        self._backend = backend_for(self._settings, Databases(1))  # which is never called
        self.forget()

    def forget(self) -> None:
        self._known: dict[str, Any] = {}
        self._timeout: Refusal | None = None
        self.has_failed = False

    async def ask(self, question: Any) -> Any:
        answers = _scenario.get().answers
        if self._real and self._name not in answers:
            return await self._ask_once(self._real, question)
        # A question that the real one would refuse must fail here too.
        as_json(question)
        self._backend.prepare(question)
        if self._name not in answers:
            message = f"The authorizer {self._name} was asked. Give the test case facts or answers."
            raise _NoAnswer(Reason.AUTHORIZER_UNAVAILABLE, message)
        return answers[self._name]

    async def ask_coalesced(self, question: Any, prefetch: Callable[[], None]) -> Any:
        return await self.ask(question)

    async def _ask_once(self, real: RemoteAuthorizer, question: Any) -> Any:
        key, started = repr(question), time.monotonic()
        if key not in self._known and not self._timeout:
            try:
                self._known[key] = await real.ask(question)
            except Refusal as refusal:
                self._known[key], self.has_failed = refusal, True
                if time.monotonic() - started >= self._settings.timeout:
                    self._timeout = refusal  # as each further question would wait as long
        answer = self._known.get(key, self._timeout)
        if isinstance(answer, Refusal):
            raise answer
        return answer


class _ScenarioFacts(Facts):
    """With a database, a given value never stands in for a statement, nor for CEL that can be
    worked out. A wrong one could hide a leak."""

    def __init__(
        self, config: Config, authorizers: Authorizers, on_database: set[str] | None
    ) -> None:
        """`on_database` is None if there is no database."""
        super().__init__(config, authorizers)
        self._settings, self._on_database = config.facts, on_database

    def known_from(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """A decision starts with these, so that `a || b` needs no `a` where `b` is true."""
        return {
            name: given[name] for name in given if name in self._settings and self._stands(name)
        }

    async def work_out(
        self, name: str, variables: Variables, cache: RequestCache, expected: Expected
    ) -> None:
        given = _scenario.get().facts
        if name not in given or self._rests_on_database(name):
            return await super().work_out(name, variables, cache, expected)
        if not self._stands(name):
            with contextlib.suppress(_NoAnswer, Failed, MissingInput):  # an input is not given
                return await super().work_out(name, variables, cache, expected)
        cache.facts[name] = given[name]

    def _stands(self, name: str) -> bool:
        if self._on_database is None:
            return True
        return bool(self._settings[name].authorizer) and not self._rests_on_database(name)

    def _rests_on_database(self, name: str) -> bool:
        fact = self._settings[name]
        if fact.authorizer in (self._on_database or ()):
            return True
        return any(map(self._rests_on_database, Expression(fact.value, answered=True).facts))


class Evaluator:
    def __init__(
        self,
        config: Config,
        *,
        live: Collection[str] = (),
        database: Databases | None = None,
        closed: Closed | None = None,
    ) -> None:
        """Authorizers in `live` are really asked, where a scenario has no answer of theirs.

        With `database`, every `postgres` authorizer is asked there, whatever a scenario says.
        """
        self.config = config
        self.on_database = {
            name
            for name, settings in config.authorizers.items()
            if database and isinstance(settings, PostgresAuthorizer)
        }
        databases = database or Databases(config.limits.database_connections)
        self._resources = databases.resources
        real = {
            name: RemoteAuthorizer(name, config.authorizers[name], databases)
            for name in self.on_database.union(live)
        }
        self._authorizers = {
            name: OfflineAuthorizer(name, config, real.get(name)) for name in config.authorizers
        }
        self._runtime: Runtime | None = None  # only a real credential needs keys and lookups
        self._facts = _ScenarioFacts(
            config, self._authorizers, self.on_database if database else None
        )
        self._decider = Decider(config, self, self._authorizers, closed=closed, facts=self._facts)
        self.catalog, self.passed_params = self._decider.catalog, self._decider.passed

    async def __aenter__(self) -> Self:
        await self.refresh()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def refresh(self) -> None:
        """Connects, and forgets what the real authorizers have answered."""
        await self._resources.start()
        for authorizer in self._authorizers.values():
            authorizer.forget()

    @property
    def has_outage(self) -> bool:
        """Whether a real authorizer has been unavailable since the last refresh."""
        return any(authorizer.has_failed for authorizer in self._authorizers.values())

    async def close(self) -> None:
        if self._runtime:
            await self._runtime.close()
        await self._resources.close()

    async def decide(self, request: Request, scenario: Scenario) -> Outcome:
        if not scenario.caller:  # no cookie is kept here, so go past the redirect that renews one
            request = replace(request, target=f"{request.target}&{renewal.MARK}")
        answers = {k: v for k, v in scenario.answers.items() if k not in self.on_database}
        facts = self._facts.known_from(scenario.facts)
        _scenario.set(replace(scenario, answers=answers))
        return await self._decider.decide(request, Record(learned=RequestCache(facts)))

    async def verify(self, request: Request) -> Caller:
        """The holder of the request's credential. Raises Refusal."""
        if not self._runtime:
            self._runtime = Runtime(self.config)
            await self._runtime.start()
        return await self._runtime.authenticator.authenticate(request)

    # These two are the decider's `Identifier`.

    async def authenticate(self, request: Request) -> Caller:
        scenario = _scenario.get()
        if scenario.refused and not request.ignored_cookies:
            raise Refusal(scenario.refused.reason, "The case's credential is refused.")
        return scenario.caller or await self.verify(request)

    def deciding_cookie(self, request: Request) -> str | None:
        scenario = _scenario.get()
        if self._runtime and not scenario.caller:
            return self._runtime.authenticator.deciding_cookie(request)
        return scenario.refused.cookie if scenario.refused and not request.ignored_cookies else None
