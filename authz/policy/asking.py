"""Putting a question to an authorizer, once for each request."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from authz.policy.expressions import Expression, Failed, Variables
from authz.settings.model import Config
from authz.settings.shapes import Ask

UNANSWERED = object()


class AuthorizerClient(Protocol):
    @property
    def is_busy(self) -> bool:
        """Whether one more call would have to wait its turn."""

    async def ask(self, question: Any) -> Any:
        """The answer. Raises Refusal if there is none, and Failed for an unusable question."""

    async def ask_coalesced(self, question: Any, prefetch: Callable[[], None]) -> Any:
        """As `ask`, sharing a call with other requests. It runs `prefetch` before it waits."""


Authorizers = Mapping[str, AuthorizerClient]


@dataclass(slots=True)
class Exchange:
    question: Any
    answer: Any = UNANSWERED
    call: asyncio.Future[Any] | None = None  # if it was asked ahead of need


@dataclass(slots=True)
class RequestCache:
    """What one request has found out so far."""

    facts: dict[str, Any] = field(default_factory=dict)
    exchanges: dict[tuple[str, str], Exchange] = field(default_factory=dict)  # by `Call.key`
    failure: str = ""  # why a rule failed
    # When a request is decided again for another `sync_start`: the first time's exchanges.
    reusable: Mapping[tuple[str, str], Exchange] | None = None


class Call:
    """An authorizer, with the expression for its input."""

    def __init__(self, name: str, source: str, config: Config, authorizers: Authorizers) -> None:
        self.key = name, source
        self._authorizer = authorizers[name]
        self._input = Expression(source)
        settings = config.authorizers[name].extra_inputs
        self._settings = {setting: Expression(text) for setting, text in settings.items()}
        self.expressions = [self._input, *self._settings.values()]

    def question(self, variables: Variables) -> Any:
        given = self._input.value(variables)
        if self._settings:  # a part of the question, and so of each cache's key
            return {"input": given, "settings": self._values(variables)}
        return given

    def _exchange(self, variables: Variables, cache: RequestCache) -> Exchange:
        exchange = cache.exchanges.get(self.key)
        if exchange is None:
            question = self.question(variables)
            exchange = cache.reusable.get(self.key) if cache.reusable else None
            if not exchange or repr(exchange.question) != repr(question):
                exchange = Exchange(question)
            cache.exchanges[self.key] = exchange
        return exchange

    def _values(self, variables: Variables) -> dict[str, Any]:
        values = {}
        for name, expression in self._settings.items():
            try:
                # All of the claims go as they came, with any number that CEL could not hold.
                is_claims = expression.source == "claims"
                values[name] = variables["claims"] if is_claims else expression.value(variables)
            except Failed as error:
                raise Failed(f"{error}, for the setting {name}") from None
        return values

    async def answer(
        self, variables: Variables, cache: RequestCache, prefetch: Callable[[], None] | None = None
    ) -> Any:
        """With `prefetch`, the call is shared with other requests."""
        exchange = self._exchange(variables, cache)
        if exchange.call and exchange.answer is UNANSWERED:
            exchange.answer = await exchange.call
        if exchange.answer is not UNANSWERED:
            return exchange.answer
        if prefetch:
            exchange.answer = await self._authorizer.ask_coalesced(exchange.question, prefetch)
        else:
            exchange.answer = await self._authorizer.ask(exchange.question)
        return exchange.answer

    def ask_ahead(self, variables: Variables, cache: RequestCache) -> None:
        if self.key not in cache.exchanges:
            exchange = self._exchange(variables, cache)
            if exchange.call or exchange.answer is not UNANSWERED:
                return
            exchange.call = asyncio.ensure_future(self._unless_busy(exchange.question))
            # Its failure counts only if its answer comes to be read.
            exchange.call.add_done_callback(lambda call: call.cancelled() or call.exception())

    async def _unless_busy(self, question: Any) -> Any:
        """No request waits for a call that it does not need, so those must never pile up."""
        if self._authorizer.is_busy:
            return UNANSWERED
        return await self._authorizer.ask_coalesced(question, lambda: None)


class CompiledAsk:
    """An `ask`."""

    def __init__(self, ask: Ask, config: Config, authorizers: Authorizers) -> None:
        self._call = Call(ask.authorizer, ask.input, config, authorizers)
        self._allow = Expression(ask.allow, answered=True) if ask.allow else None
        self.expressions = [*self._call.expressions, *filter(None, [self._allow])]

    async def answered(self, variables: Variables, cache: RequestCache) -> Variables | None:
        """The variables with `answer` among them, or None if `allow` is false."""
        part = "input"
        try:
            answer = await self._call.answer(variables, cache)
            part, variables = "allow", {**variables, "answer": answer}
            return variables if not self._allow or self._allow.holds(variables) else None
        except (Failed, ValueError) as error:
            raise Failed(error, part) from None
