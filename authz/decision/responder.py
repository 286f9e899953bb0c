"""The headers that clients get, and the answers that never reach Electric."""

import re

from authz import telemetry
from authz.decision.outcomes import Deny, Headers, Record
from authz.decision.request import Request
from authz.reasons import Reason, Refusal
from authz.settings.model import Config
from authz.settings.origins import pattern_of

# By name: browsers ignore `*` here when credentials are in use.
EXPOSED_HEADERS = (
    "electric-cursor,electric-handle,electric-has-data,electric-offset,electric-schema,"
    "electric-snapshot,electric-up-to-date,electric-internal-known-error,retry-after,etag"
)
SHAPE_METHODS = "GET, HEAD, POST, OPTIONS"
_HEADER_NAME = re.compile(r"[a-z0-9_-]{1,64}")


class Responder:
    def __init__(self, config: Config) -> None:
        cookie = ["Cookie"] if config.uses_cookies else []
        self.vary = ", ".join(["Authorization", *cookie, "Origin", *config.own_headers])
        self._own_headers = config.own_headers
        base: Headers = (("vary", self.vary),)
        exposed = ("access-control-expose-headers", EXPOSED_HEADERS)
        listed = [origin for origin in config.cors.origins if origin != "*"]
        self._is_listed = re.compile(pattern_of(listed)).fullmatch
        self._for_listed = (*base, ("access-control-allow-credentials", "true"), exposed)
        any_origin = (*base, ("access-control-allow-origin", "*"), exposed)
        self._for_others = any_origin if "*" in config.cors.origins else base

    def headers(self, origin: str) -> Headers:
        if origin and self._is_listed(origin):
            return (*self._for_listed, ("access-control-allow-origin", origin))
        return self._for_others

    def preflight(self, request: Request, methods: str = SHAPE_METHODS) -> Deny:
        listed = request.headers.get(b"access-control-request-headers", b"").decode("latin-1")
        asked = (name.strip() for name in listed.lower().replace("\n", ",").split(",")[:32])
        names = ["authorization", "content-type", *self._own_headers]
        names += filter(_HEADER_NAME.fullmatch, asked)
        headers = (
            *self.headers(request.origin),
            ("access-control-allow-methods", methods),
            ("access-control-allow-headers", ", ".join(dict.fromkeys(names))),
            ("access-control-max-age", "7200"),
            ("cache-control", "no-store"),
        )
        return Deny(204, "preflight", "", headers, Record())

    def deny(
        self,
        origin: str,
        error: Exception,
        record: Record | None = None,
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
        return Deny(reason.status, reason.code, error.message, all_headers, record or Record())
