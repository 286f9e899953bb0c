"""An issuer's `ask`: whether a credential that is valid in itself still stands."""

from functools import partial
from typing import Any

from authz.base.reasons import Reason, Refusal
from authz.policy import inputs
from authz.policy.asking import Authorizers, CompiledAsk, RequestCache
from authz.policy.expressions import Failed, NeedsFact
from authz.policy.facts import Facts, facts_in
from authz.settings import model


class Revocations:
    def __init__(self, config: model.Config, authorizers: Authorizers, facts: Facts) -> None:
        self._facts = facts
        self.questions = {
            issuer.name: CompiledAsk(issuer.ask, config, authorizers)
            for issuer in config.all_issuers
            if issuer.ask
        }

    async def check(
        self, issuer: str, of_caller: dict[str, Any], now: float, cache: RequestCache
    ) -> None:
        question = self.questions[issuer]
        variables = {**of_caller, "facts": cache.facts, "today": inputs.today(now)}
        ask = partial(question.answered, variables, cache)
        try:
            try:
                stands = await ask()
            except NeedsFact as needed:
                expected = partial(facts_in, question.expressions)
                stands = await self._facts.retry(ask, needed.args[0], variables, cache, expected)
        except Failed as error:
            message = f"The ask of issuer {issuer} failed for this caller, in {error}."
            raise Refusal(Reason.EXPRESSION_FAILED, message) from None
        if not stands:
            raise Refusal(Reason.TOKEN_REVOKED, "The credential has been revoked; sign in again.")
