"""What goes into a decision, what comes out, and the headers that clients get."""

import json
import re
from dataclasses import dataclass, field
from functools import cached_property

from authz import telemetry
from authz.config.model import Config
from authz.electric.shape import Grant
from authz.policy.rules import Trail
from authz.reasons import Reason, Refusal

Headers = tuple[tuple[str, str], ...]

# By name: browsers ignore `*` here when credentials are in use.
EXPOSED_HEADERS = (
    "electric-cursor,electric-handle,electric-has-data,electric-offset,electric-schema,"
    "electric-snapshot,electric-up-to-date,electric-internal-known-error,retry-after,etag"
)
SHAPE_METHODS = "GET, HEAD, POST, OPTIONS"
_HEADER_NAME = re.compile(r"[a-z0-9_-]{1,64}")


@dataclass(slots=True)
class Request:
    method: str
    target: str  # path and query as sent; raw bytes as surrogate escapes
    authorization: str = field(default="", repr=False)
    cookie: str = field(default="", repr=False)
    origin: str = ""
    body: bytes | None = None  # None unless the whole body was seen
    preflight_method: str = ""
    preflight_headers: str = ""
    forwarded_unchanged: bool = False  # the proxy will not rewrite the URL

    @property
    def is_preflight(self) -> bool:
        return self.method == "OPTIONS" and bool(self.origin and self.preflight_method)


@dataclass
class About:
    """Who asked for what, as far as the decision got."""

    issuer: str | None = None
    subject: str | None = None
    shape: str = ""
    grant: Grant | None = None
    trail: Trail = field(default_factory=Trail)

    @property
    def rule(self) -> int | None:
        """The number of the rule that granted or failed, from 1."""
        outcomes = self.trail.outcomes
        return len(outcomes) if outcomes and outcomes[-1] in ("granted", "failed") else None

    @cached_property
    def log_members(self) -> str:
        return telemetry.members(
            issuer=self.issuer or None,
            subject=self.subject,
            shape=self.shape,
            table=str(self.grant.table) if self.grant else None,
            rule=self.rule,
        )


@dataclass(slots=True)
class Allow:
    target: str = field(repr=False)  # holds Electric's secret
    headers: Headers  # to add to Electric's response
    about: About


@dataclass(slots=True)
class Deny:
    """The client gets this and Electric gets nothing: a refusal, or a preflight's answer."""

    status: int
    reason: str
    message: str
    headers: Headers
    about: About

    @property
    def body(self) -> bytes:
        if self.status == 409:  # as Electric words it
            return b'[{"headers":{"control":"must-refetch"}}]'
        document = {"error": self.reason, "message": self.message}
        return b"" if self.status == 204 else json.dumps(document).encode()


class Answers:
    def __init__(self, config: Config) -> None:
        vary = "Authorization, Cookie, Origin" if config.uses_cookies else "Authorization, Origin"
        base: Headers = (("vary", vary),)
        exposed = ("access-control-expose-headers", EXPOSED_HEADERS)
        credentials = ("access-control-allow-credentials", "true")
        self._listed = {
            origin: (*base, ("access-control-allow-origin", origin), credentials, exposed)
            for origin in config.cors.origins
            if origin != "*"
        }
        any_origin = (*base, ("access-control-allow-origin", "*"), exposed)
        self._others = any_origin if "*" in config.cors.origins else base

    def headers(self, origin: str) -> Headers:
        return self._listed.get(origin, self._others)

    def preflight(self, request: Request, methods: str = SHAPE_METHODS) -> Deny:
        asked = (name.strip() for name in request.preflight_headers.lower().split(",")[:32])
        names = ["authorization", "content-type", *filter(_HEADER_NAME.fullmatch, asked)]
        headers = (
            *self.headers(request.origin),
            ("access-control-allow-methods", methods),
            ("access-control-allow-headers", ", ".join(dict.fromkeys(names))),
            ("access-control-max-age", "7200"),
            ("cache-control", "no-store"),
        )
        return Deny(204, "preflight", "", headers, About())

    def deny(
        self,
        origin: str,
        error: Exception,
        about: About | None = None,
        methods: str = SHAPE_METHODS,
    ) -> Deny:
        """Any exception becomes a denial."""
        if not isinstance(error, Refusal):
            telemetry.bug(error)
            error = Refusal(Reason.INTERNAL_ERROR, "The decision failed; see the service's log.")
        reason = error.reason
        headers = [("content-type", "application/json"), ("cache-control", "no-store")]
        if reason is Reason.MISSING_CREDENTIALS:
            headers.append(("www-authenticate", "Bearer"))
        elif reason.status == 401:
            headers.append(("www-authenticate", 'Bearer error="invalid_token"'))
        elif reason.status == 405:
            headers.append(("allow", methods))
        elif reason.status == 503:
            headers.append(("retry-after", "1"))
        all_headers = (*headers, *error.headers, *self.headers(origin))
        return Deny(reason.status, reason.code, error.message, all_headers, about or About())
