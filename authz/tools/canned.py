"""Stand-ins for a login and for authorizers, so that the real core can decide offline."""

from dataclasses import dataclass, field
from typing import Any

from authz.decision.request import Request
from authz.identity.caller import ANONYMOUS, Caller, subject_text
from authz.policy.authorizers import Backend, as_json, backend_for
from authz.postgres import Databases
from authz.reasons import Reason, Refusal
from authz.settings.model import Config


@dataclass
class CannedLogin:
    caller: Caller = field(default_factory=lambda: ANONYMOUS)

    async def authenticate(self, request: Request) -> Caller:
        return self.caller


def caller_with(config: Config, claims: dict[str, Any] | None, name: str | None) -> Caller:
    """The caller whose verified token held these claims; from the first issuer by default."""
    if claims is None:
        return ANONYMOUS
    shape_tokens = {issuer.name: issuer.shape_tokens for issuer in config.all_issuers}
    name = name or next(iter(shape_tokens), "")
    if name not in shape_tokens:
        raise ValueError(f"no such issuer (defined: {', '.join(shape_tokens) or 'none'})")
    return Caller(name, claims, subject_text(claims.get("sub")), shape_tokens[name])


@dataclass
class CannedAuthorizer:
    name: str
    backend: Backend  # never called; it only holds the question to its own form
    answers: dict[str, Any]  # by authorizer; one with no entry is out of reach

    async def ask(self, question: Any) -> Any:
        as_json(question)
        self.backend.read(question)
        if self.name not in self.answers:
            message = f"The authorizer {self.name} was asked, and has no canned answer."
            raise Refusal(Reason.AUTHORIZER_UNAVAILABLE, message)
        return self.answers[self.name]


def canned_authorizers(config: Config, answers: dict[str, Any]) -> dict[str, CannedAuthorizer]:
    return {
        name: CannedAuthorizer(name, backend_for(settings, Databases(1)), answers)
        for name, settings in config.authorizers.items()
    }


def request_with(target: str, headers: dict[str, str], **fields: Any) -> Request:
    raw = {name.lower().encode(): value.encode() for name, value in headers.items()}
    return Request(target=target, headers=raw, **fields)
