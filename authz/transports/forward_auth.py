"""The HTTP routes for proxies. Each path says what the proxy promises to do with an allow."""

import base64
import re
from functools import partial
from urllib.parse import parse_qsl

from authz.base.cache import cached
from authz.base.reasons import Reason, Refusal
from authz.decision.outcomes import Allow, Deny, Headers, Record, Reply
from authz.decision.refused_syncs import lsn_of_empty_shape, stale_subset
from authz.decision.request import PLAIN_PROXY, Body, Proxy, RawHeaders, Request, merge_headers
from authz.decision.responder import EMPTY_SHAPE_STATUS
from authz.electric.body import too_large
from authz.electric.query import SHAPE_PATH
from authz.proxies import rendering, stamp
from authz.service.check import Service
from authz.transports.decoding import PROXY_KEY, as_text, body_from_envoy, rewriting_proxy
from authz.transports.http import Answer, Incoming, header_lines, text_answer

UNCHANGED = b"/forward-auth"
REWRITE = b"/forward-auth/rewrite"
REWRITE_WITH_BODY = b"/forward-auth/rewrite-with-body"
ENVOY = b"/ext-authz"
# Before a route that rewrites: whether the proxy chooses among Electrics, and its default one.
ROUTE_PREFIX = re.compile(rb"/(routing|default)((?:-[0-9a-f]+)*)")
# Where a proxy gets its answer to an error of Electric's. These give nothing away, so need no key.
REFUSED = rendering.SECRET_REFUSED_ROUTE.encode()
FAILED = rendering.FAILED_ROUTE.encode()
STALE = rendering.STALE_SUBSET_ROUTE.encode()
_FOR_ERRORS = (REFUSED, FAILED, STALE)
EMPTY_SHAPE = rendering.EMPTY_SHAPE_ROUTE.encode()

# Envoy drops the body of a 5xx. A file that sends this turns our 424 back into a 503.
_OUTAGE_STATUS = b"electric-authz-outage"
_STAMPED = tuple(
    b"%b?%b=" % (route, stamp.KEY.encode())
    for route in (b"/healthz", REWRITE, REWRITE_WITH_BODY, UNCHANGED)
)
_recall_lines = cached(header_lines)


def _body_from_header(headers: RawHeaders, limit: int) -> bytes | None:
    text = headers.get(b"x-electric-body")
    if text is None:
        return None
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        # Caddy sends an error sentence for an oversize body, and before 2.11 the placeholder.
        if b"too large" in text:
            raise too_large(limit) from None
        return None


class ForwardAuth:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def __call__(self, incoming: Incoming) -> Answer:
        service, proxy = self._service, PLAIN_PROXY
        if prefix := ROUTE_PREFIX.match(incoming.target):
            incoming.target = incoming.target[prefix.end() :]
            proxy = rewriting_proxy(prefix[1] == b"routing", prefix[2].decode())
        if incoming.target.startswith(_STAMPED):
            service.proxy_files.note(incoming.target.partition(b"=")[2].decode("latin-1"))
        route = incoming.path
        if route == b"/healthz":  # fails while draining, so that proxies turn to another replica
            return text_answer(503, "draining") if service.draining else text_answer(200, "ok")
        headers = merge_headers(incoming.headers)
        if route == EMPTY_SHAPE:
            return self._empty_shape(incoming, headers)
        key = None if route in _FOR_ERRORS else headers.get(PROXY_KEY, b"")
        decode = partial(self._decode, route, incoming, headers, proxy)
        outcome = await service.check(headers, decode, key)
        if isinstance(outcome, Allow):
            return _allow_answer(route, incoming, outcome)
        for_nginx = (*_for_nginx(route, outcome), *_numbered_cookies(route, outcome.record))
        is_masked = outcome.status == 503 and headers.get(_OUTAGE_STATUS) == b"424"
        status = 424 if is_masked and route.startswith(ENVOY) else outcome.status
        return status, header_lines((*outcome.headers, *for_nginx)), outcome.body

    def _empty_shape(self, incoming: Incoming, headers: RawHeaders) -> Answer:
        """For Traefik, to which any 2xx of the check is an allow. It needs no decision."""
        handle = _parameter(incoming, "handle")
        is_subset = incoming.method == "POST" or b"subset__" in incoming.target
        if not (lsn := lsn_of_empty_shape(handle, is_subset)):
            return text_answer(404, "not found")
        responder = self._service.runtime.decider.responder
        reply = responder.empty_shape(headers, handle, lsn, is_subset, Record())
        return reply.status, header_lines(reply.headers), reply.body

    def _decode(
        self, route: bytes, incoming: Incoming, headers: RawHeaders, proxy: Proxy
    ) -> Request:
        limit = self._service.runtime.config.limits.body
        body: Body = None
        if route.startswith(ENVOY + b"/"):
            if incoming.method == "POST" and incoming.body is not None:
                body = body_from_envoy(headers, incoming.body, limit)
            target = incoming.target[len(ENVOY) :]
            return Request(incoming.method, as_text(target), headers, body, proxy)
        if route in _FOR_ERRORS:
            raise _in_place_of_electrics_error(route, incoming)
        if route not in (REWRITE_WITH_BODY, REWRITE, UNCHANGED):
            raise Refusal(Reason.NOT_FOUND, "The proxy asked an unknown route of electric-authz.")
        method = headers.get(b"x-forwarded-method", b"").decode("latin-1")
        target = headers.get(b"x-forwarded-uri", b"")
        if not method or not target:
            message = "The proxy must send X-Forwarded-Method and X-Forwarded-Uri."
            raise Refusal(Reason.INVALID_FORWARD_REQUEST, message)
        if route == UNCHANGED:
            proxy = Proxy(can_rewrite=False)
            # An empty body here may just as well be one that the proxy kept back.
            body = incoming.body or None
        elif route == REWRITE_WITH_BODY:
            body = partial(_body_from_header, headers, limit)
        elif incoming.target.startswith(_STAMPED) and b".version-" not in incoming.target:
            proxy = proxy._replace(keeps_statuses=False)  # nginx's first file makes each a 503
        return Request(method, as_text(target), headers, body if method == "POST" else None, proxy)


def _parameter(incoming: Incoming, name: str) -> str:
    return dict(parse_qsl(incoming.target.partition(b"?")[2].decode("latin-1"))).get(name, "")


def _in_place_of_electrics_error(route: bytes, incoming: Incoming) -> Refusal:
    if route == STALE:
        return stale_subset()
    if route == REFUSED:
        return Refusal(Reason.ELECTRIC_UNAVAILABLE, rendering.SECRET_REFUSED)
    given = _parameter(incoming, "status")
    status = given if re.fullmatch("5[0-9][0-9]", given) else "5xx"
    return Refusal(Reason.ELECTRIC_UNAVAILABLE, rendering.ELECTRIC_FAILED % status)


def _allow_answer(route: bytes, incoming: Incoming, outcome: Allow) -> Answer:
    lines = _recall_lines(outcome.headers)
    # Traefik copies our headers to Electric, unless its file was printed for renewed cookies.
    if outcome.record.renewed and (route != UNCHANGED or b"renewed-" in incoming.target):
        cookies = (*outcome.record.set_cookies, *_numbered_cookies(route, outcome.record))
        lines += header_lines((*cookies, ("cache-control", "no-store")))
    if route != UNCHANGED:
        lines += b"x-electric-uri: %b\r\n" % (outcome.route + outcome.target).encode()
    return 200, lines, b""


def _for_nginx(route: bytes, outcome: Deny | Reply) -> Headers:
    """auth_request drops a denial's body, and takes any 2xx for an allow."""
    if route not in (REWRITE, REWRITE_WITH_BODY):
        return ()
    if outcome.status == 204:
        return (("x-electric-uri", SHAPE_PATH),)
    body = (("x-electric-error", outcome.body.decode()),) if route == REWRITE else ()
    if outcome.status == EMPTY_SHAPE_STATUS:
        # With none, a proxy that takes this for an allow might use a client's header of that name.
        return (("x-electric-uri", "/"), *body)
    return body


def _numbered_cookies(route: bytes, record: Record) -> Headers:
    """nginx cannot copy a header that is repeated."""
    cookies = enumerate(record.renewed if route == REWRITE else (), 1)
    return tuple((f"x-electric-cookie-{number}", text) for number, text in cookies)
