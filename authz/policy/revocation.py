"""An issuer's `ask`: whether a credential that is valid in itself still stands."""

from typing import Any

from authz.policy.expressions import Failed
from authz.policy.rules import Authorizers, Question
from authz.reasons import Reason, Refusal
from authz.settings import model


class Revocations:
    def __init__(self, config: model.Config, authorizers: Authorizers) -> None:
        self.questions = {i.name: Question(i.ask, authorizers) for i in config.all_issuers if i.ask}

    async def check(self, issuer: str, claims: dict[str, Any]) -> None:
        try:
            stands = await self.questions[issuer].answered({"claims": claims, "issuer": issuer})
        except Failed as error:
            message = f"The ask of issuer {issuer} failed for this caller, in {error}."
            raise Refusal(Reason.EXPRESSION_FAILED, message) from None
        if not stands:
            raise Refusal(Reason.TOKEN_REVOKED, "The credential has been revoked; sign in again.")
