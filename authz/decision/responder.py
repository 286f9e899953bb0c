"""Making each outcome, with the headers that the client gets."""

import re

from authz.base.reasons import Reason, Refusal
from authz.decision.outcomes import Allow, Deny, Headers, Record, Reply
from authz.decision.request import RawHeaders, Request
from authz.settings.model import Config
from authz.settings.origins import pattern_of
from authz.telemetry import log

# By name: browsers ignore `*` here when credentials are in use.
EXPOSED_HEADERS = (
    "electric-cursor,electric-handle,electric-has-data,electric-offset,electric-schema,"
    "electric-snapshot,electric-up-to-date,electric-internal-known-error,retry-after,etag"
)
SHAPE_METHODS = "GET, HEAD, POST, OPTIONS"
EMPTY_SHAPE_STATUS = 203  # clients take any 2xx, but to Envoy and Caddy a 200 is an allow
EMPTY_SHAPE_HEADERS = (
    ("electric-offset", "0_0"),
    ("electric-schema", "{}"),
    ("electric-up-to-date", "true"),
)
_SEES_NO_TRANSACTION = {"xmin": "0", "xmax": "0", "xip_list": [], "snapshot_mark": 0}
_HEADER_NAME = re.compile(r"[a-z0-9_-]{1,64}")


def vary_on(cookies: bool, own_headers: list[str]) -> str:
    return ", ".join(["Authorization", *(["Cookie"] if cookies else []), "Origin", *own_headers])


def _ways_to_sign_in(config: Config) -> str:
    issuers = config.all_issuers
    ways = [f"the header {issuer.header}" for issuer in issuers if issuer.header]
    if not issuers or any(issuer.takes_bearer for issuer in issuers):
        ways.append("a token in the Authorization header, after Bearer")
    ways += [f"the cookie {issuer.cookie}" for issuer in issuers if issuer.cookie]
    return ", or ".join(dict.fromkeys(ways))


class Responder:
    def __init__(self, config: Config) -> None:
        self._own_headers = tuple(config.own_headers)
        self._may_be_reused = config.max_age != 0
        self._no_credentials = Refusal(
            Reason.MISSING_CREDENTIALS, f"Send {_ways_to_sign_in(config)}."
        )
        base: Headers = (("vary", vary_on(config.uses_cookies, config.own_headers)),)
        exposed = ("access-control-expose-headers", EXPOSED_HEADERS)
        listed = [origin for origin in config.cors.origins if origin != "*"]
        self._is_listed = re.compile(pattern_of(listed)).fullmatch
        self._for_listed = (*base, ("access-control-allow-credentials", "true"), exposed)
        any_origin = (*base, ("access-control-allow-origin", "*"), exposed)
        self._for_others = any_origin if "*" in config.cors.origins else base

    def headers(self, sent: RawHeaders) -> Headers:
        """Those of every answer to a request that sent these."""
        origin = sent.get(b"origin", b"").decode("latin-1")
        if origin and self._is_listed(origin):
            return (*self._for_listed, ("access-control-allow-origin", origin))
        return self._for_others

    def allow(self, sent: RawHeaders, target: str, route: str, record: Record) -> Allow:
        headers = self.headers(sent)
        return Allow(target, headers, record, route, self._own_headers, self._may_be_reused)

    def preflight(self, request: Request, methods: str = SHAPE_METHODS) -> Reply:
        listed = request.headers.get(b"access-control-request-headers", b"").decode("latin-1")
        asked = (name.strip() for name in listed.lower().replace("\n", ",").split(",")[:32])
        names = ["authorization", "content-type", *self._own_headers]
        names += filter(_HEADER_NAME.fullmatch, asked)
        headers = (
            *self.headers(request.headers),
            ("access-control-allow-methods", methods),
            ("access-control-allow-headers", ", ".join(dict.fromkeys(names))),
            ("access-control-max-age", "7200"),
            ("cache-control", "no-store"),
        )
        return Reply(204, "preflight", headers, Record())

    def redirect(self, sent: RawHeaders, location: str, record: Record) -> Reply:
        """Hands over the renewed cookies. After a 307, a client keeps its method and body."""
        headers = (("location", location), ("cache-control", "no-store"), *self.headers(sent))
        return Reply(307, "session_renewed", (*headers, *record.set_cookies), record)

    def empty_shape(
        self, sent: RawHeaders, handle: str, lsn: str, is_subset: bool, record: Record
    ) -> Reply:
        """A whole shape, or a subset, with no row and no column."""
        headers = (
            ("content-type", "application/json"),
            ("cache-control", "no-store"),
            ("electric-handle", handle),
            *EMPTY_SHAPE_HEADERS,
            *self.headers(sent),
            *record.set_cookies,
        )
        up_to_date = {"headers": {"control": "up-to-date", "global_last_seen_lsn": lsn}}
        subset = {"metadata": {**_SEES_NO_TRANSACTION, "database_lsn": lsn}, "data": []}
        return Reply(
            EMPTY_SHAPE_STATUS,
            "empty_shape",
            headers,
            record,
            subset if is_subset else [up_to_date],
        )

    def deny(
        self, sent: RawHeaders, error: Exception, record: Record, methods: str = SHAPE_METHODS
    ) -> Deny:
        """Any exception becomes a denial."""
        if not isinstance(error, Refusal):
            log.bug(error)
            error = Refusal(Reason.INTERNAL_ERROR, "The decision failed; see the service's log.")
        error = error.without_frames()
        if error.reason is Reason.MISSING_CREDENTIALS:
            error = record.stale_cookie or self._no_credentials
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
        all_headers = (*headers, *error.headers, *self.headers(sent), *record.set_cookies)
        return Deny(reason.status, reason.code, error.message, all_headers, record)
