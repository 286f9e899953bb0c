"""What comes out of a decision."""

import json
from dataclasses import dataclass, field

from authz.base.reasons import Refusal
from authz.electric.shape import Grant
from authz.identity.caller import Caller
from authz.policy.asking import RequestCache

Headers = tuple[tuple[str, str], ...]


@dataclass(slots=True)
class Record:
    """Who asked for what, as far as the decision got. For logs, `explain` and `test`."""

    issuer: str | None = None
    subject: str | None = None
    caller: Caller | None = field(default=None, repr=False)
    shape: str = ""
    grant: Grant | None = None
    outcomes: list[str] = field(default_factory=list)  # one for each rule tried, in order
    learned: RequestCache = field(default_factory=RequestCache, repr=False)
    stale_cookie: Refusal | None = None  # why a cookie was ignored
    renewed: tuple[str, ...] = field(default=(), repr=False)  # Set-Cookie values for this caller

    @property
    def set_cookies(self) -> Headers:
        return tuple(("set-cookie", text) for text in self.renewed)

    @property
    def rule(self) -> int | None:
        """The number of the rule that granted or failed, from 1."""
        outcomes = self.outcomes
        return len(outcomes) if outcomes and outcomes[-1] in ("granted", "failed") else None


@dataclass(slots=True)
class Allow:
    target: str = field(repr=False)  # holds Electric's secret
    headers: Headers  # to add to Electric's response
    record: Record
    route: str = ""  # goes before the target, to tell the proxy which Electric it is for


@dataclass(slots=True)
class Deny:
    """The client gets this and Electric gets nothing: a refusal, redirect or preflight answer."""

    status: int
    reason: str
    message: str
    headers: Headers = field(repr=False)  # may hold a renewed cookie
    record: Record

    @property
    def body(self) -> bytes:
        if self.status == 409:  # as Electric words it
            return b'[{"headers":{"control":"must-refetch"}}]'
        document = {"error": self.reason, "message": self.message}
        return b"" if self.status < 400 else json.dumps(document).encode()
