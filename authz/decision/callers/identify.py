"""Who a request is from: its credential, whether that still stands, and what if it does not."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from authz.base.reasons import Refusal
from authz.decision.callers.logins import LoginCheck
from authz.decision.outcomes import Record
from authz.decision.request import Request
from authz.identity.caller import Caller
from authz.policy.asking import RequestCache
from authz.policy.revocation import Revocations
from authz.settings.model import Config
from authz.telemetry import metrics


class Identifier(Protocol):
    async def authenticate(self, request: Request) -> Caller: ...

    def deciding_cookie(self, request: Request) -> str | None: ...


class Callers:
    def __init__(self, config: Config, identifier: Identifier, revocations: Revocations) -> None:
        self._identifier = identifier
        self._logins = {issuer.name: LoginCheck(issuer) for issuer in config.issuers}
        self._revocations = revocations

    async def identify(
        self, request: Request, record: Record, ignores_stale_cookie: Callable[[], bool]
    ) -> Caller:
        try:
            caller = await self._identifier.authenticate(request)
            record.caller, record.issuer, record.subject = caller, caller.issuer, caller.subject
            if login := self._logins.get(caller.issuer):
                login.check(caller)
            if caller.issuer in self._revocations.questions:
                seen, learned = caller.variables, record.learned
                await self._revocations.check(caller.issuer, seen, request.now, learned)
        except Refusal as refusal:
            # Only a 401. An outage is a 503, and must not turn a member into a visitor.
            cookie = refusal.reason.status == 401 and self._identifier.deciding_cookie(request)
            if not (cookie and ignores_stale_cookie()):
                raise
            metrics.STALE_COOKIES.add(refusal.reason.code)
            record.stale_cookie = refusal.without_frames()
            if record.issuer:  # what was learned of a refused caller is not the next one's
                record.issuer, record.subject, record.learned = None, None, RequestCache()
            without = replace(request, ignored_cookies=(*request.ignored_cookies, cookie))
            return await self.identify(without, record, ignores_stale_cookie)
        record.renewed = caller.renewed
        return caller
