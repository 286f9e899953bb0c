"""Facts: named values about the caller, each worked out when an expression first needs it.

CEL cannot wait. So an expression that needs a fact raises `NeedsFact`, the fact is worked out here,
and the expression is tried again.
"""

import contextlib
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from authz.policy.asking import Authorizers, Call, RequestCache
from authz.policy.expressions import Expression, Failed, MissingInput, NeedsFact, Variables
from authz.settings.authorizers import PostgresAuthorizer
from authz.settings.model import Config
from authz.settings.shapes import Fact

T = TypeVar("T")
# The names of the facts that the request may yet read.
Expected = Callable[[], Iterable[str]]


class _Fact:
    def __init__(self, fact: Fact, config: Config, authorizers: Authorizers) -> None:
        name = fact.authorizer
        self.call = Call(name, fact.input, config, authorizers) if name else None
        self.value = Expression(fact.value, answered=bool(name))
        self.is_from_postgres = isinstance(config.authorizers.get(name or ""), PostgresAuthorizer)
        self.expressions = [self.value, *(self.call.expressions if self.call else ())]
        self.reads = facts_in(self.expressions)


def facts_in(expressions: Iterable[Expression]) -> list[str]:
    return [name for expression in expressions for name in expression.facts]


class Facts:
    def __init__(self, config: Config, authorizers: Authorizers) -> None:
        self._facts = {name: _Fact(one, config, authorizers) for name, one in config.facts.items()}

    def with_their_facts(self, expressions: Iterable[Expression]) -> list[Expression]:
        """These, and those of each fact that they read, however indirectly."""
        found, seen = list(expressions), set[str]()
        for expression in found:  # which grows
            for name in set(expression.facts) - seen:
                seen.add(name)
                found += self._facts[name].expressions
        return found

    async def retry(
        self,
        attempt: Callable[[], Awaitable[T]],
        needed: str,
        variables: Variables,
        cache: RequestCache,
        expected: Expected,
    ) -> T:
        """Gives `attempt` the fact that it needed, and any others that it then needs."""
        while True:
            await self.work_out(needed, variables, cache, expected)
            try:
                return await attempt()
            except NeedsFact as more:
                needed = more.args[0]

    async def work_out(
        self, name: str, variables: Variables, cache: RequestCache, expected: Expected
    ) -> None:
        fact = self._facts[name]

        def ask_ahead() -> None:
            self._ask_ahead([name, *expected()], variables, cache)

        while name not in cache.facts:
            try:
                seen = variables
                if fact.call:
                    answer = await fact.call.answer(variables, cache, ask_ahead)
                    seen = {**variables, "answer": answer}
                cache.facts[name] = fact.value.value(seen)
            except NeedsFact as other:
                await self.work_out(other.args[0], variables, cache, expected)
            except (Failed, ValueError) as error:
                raise Failed(error, f"the fact {name}") from None

    def _ask_ahead(self, names: list[str], variables: Variables, cache: RequestCache) -> None:
        """So that a request waits for the database once. A statement only reads, so one that
        turns out to be needless does no harm."""
        seen = set(cache.facts)
        while names:
            if (name := names.pop()) in seen:
                continue
            seen.add(name)
            fact = self._facts[name]
            names += fact.reads
            if fact.call and fact.is_from_postgres:
                with contextlib.suppress(NeedsFact, Failed, MissingInput):  # until it is read
                    fact.call.ask_ahead(variables, cache)
