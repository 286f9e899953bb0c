"""What comes out of a decision."""

import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

from authz.base.reasons import Refusal
from authz.electric.schema import Schemas
from authz.electric.shape import Grant
from authz.identity.caller import ANONYMOUS, Caller
from authz.policy.asking import RequestCache
from authz.policy.rules import FAILED, GRANTED

Headers = tuple[tuple[str, str], ...]


@dataclass(slots=True)
class Record:
    """Who asked for what, as far as the decision got. For logs, `explain` and `test`."""

    issuer: str | None = None
    subject: str | None = None
    caller: Caller | None = field(default=None, repr=False)
    shape: str = ""
    grant: Grant | None = None
    schemas: Schemas = field(default_factory=dict, repr=False)  # of its tables, if they are known
    outcomes: list[str] = field(default_factory=list)  # one for each rule tried, in order
    learned: RequestCache = field(default_factory=RequestCache, repr=False)
    stale_cookie: Refusal | None = None  # why a cookie was ignored
    renewed: tuple[str, ...] = field(default=(), repr=False)  # Set-Cookie values for this caller
    counts_as_visitor: bool = False  # the credential names nobody, and no rule read it

    def holder_for(self, caller: Caller) -> Caller:
        """Whose grant it is. A credential that may be public tells nobody apart."""
        return ANONYMOUS if self.counts_as_visitor else caller

    @property
    def set_cookies(self) -> Headers:
        return tuple(("set-cookie", text) for text in self.renewed)

    @property
    def rule(self) -> int | None:
        """The number of the rule that granted or failed, from 1."""
        outcomes = self.outcomes
        return len(outcomes) if outcomes and outcomes[-1] in (GRANTED, FAILED) else None


@dataclass(slots=True)
class Allow:
    """The proxy sends `target` to Electric."""

    target: str = field(repr=False)  # holds Electric's secret
    headers: Headers  # to add to Electric's response
    record: Record
    route: str = ""  # goes before the target, to tell the proxy which Electric it is for
    own_headers: tuple[str, ...] = ()  # of the request, which Electric must not get
    may_be_reused: bool = True  # by a browser, without asking again

    status: ClassVar[int] = 200
    reason: ClassVar[str] = "allowed"
    message: ClassVar[str] = ""
    body: ClassVar[bytes] = b""


@dataclass(slots=True)
class Deny:
    """The client gets an error, and Electric gets nothing."""

    status: int
    reason: str
    message: str
    headers: Headers = field(repr=False)  # may hold a renewed cookie
    record: Record

    @property
    def body(self) -> bytes:
        if self.status == 409:  # as Electric words it
            return b'[{"headers":{"control":"must-refetch"}}]'
        return json.dumps({"error": self.reason, "message": self.message}).encode()


@dataclass(slots=True)
class Reply:
    """An answer of the service's own: to a preflight, a redirect, a token, or an empty shape."""

    status: int
    reason: str
    headers: Headers = field(repr=False)
    record: Record
    document: dict[str, Any] | list[Any] = field(default_factory=dict, repr=False)

    message: ClassVar[str] = ""

    @property
    def body(self) -> bytes:
        return json.dumps(self.document).encode() if self.document else b""


Outcome = Allow | Deny | Reply
