"""What comes out of a decision."""

import json
from dataclasses import dataclass, field

from authz.electric.shape import Grant

Headers = tuple[tuple[str, str], ...]


@dataclass(slots=True)
class Record:
    """Who asked for what, as far as the decision got. For logs, `explain` and `test`."""

    issuer: str | None = None
    subject: str | None = None
    shape: str = ""
    grant: Grant | None = None
    outcomes: list[str] = field(default_factory=list)  # one for each rule tried, in order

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


@dataclass(slots=True)
class Deny:
    """The client gets this and Electric gets nothing: a refusal, or a preflight's answer."""

    status: int
    reason: str
    message: str
    headers: Headers
    record: Record

    @property
    def body(self) -> bytes:
        if self.status == 409:  # as Electric words it
            return b'[{"headers":{"control":"must-refetch"}}]'
        document = {"error": self.reason, "message": self.message}
        return b"" if self.status == 204 else json.dumps(document).encode()
