"""The HTTP routes for proxies. Each path says what the proxy promises to do with an allow."""

import base64
from functools import lru_cache
from time import perf_counter

from authz.decision.outcomes import Allow, Deny, Headers
from authz.decision.request import Request
from authz.electric.body import too_large
from authz.electric.query import SHAPE_PATH
from authz.reasons import Reason, Refusal
from authz.servers import asgi
from authz.servers.service import (
    PROXY_KEY,
    RawHeaders,
    Service,
    body_from_envoy,
    merge_headers,
    read_request,
)

UNCHANGED = b"/forward-auth"
REWRITE = b"/forward-auth/rewrite"
REWRITE_WITH_BODY = b"/forward-auth/rewrite-with-body"
ENVOY = b"/ext-authz"

_PROXY_KEY = PROXY_KEY.encode()
_encoded = lru_cache(256)(asgi.encode)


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

    async def __call__(self, scope: asgi.Scope, receive: asgi.Receive, send: asgi.Send) -> None:
        service, started, route = self._service, perf_counter(), scope["raw_path"]
        if route == b"/healthz":  # fails while draining, so that proxies turn to another replica
            status, text = (503, "draining") if service.draining else (200, "ok")
            return await asgi.respond_text(send, status, text)
        headers = merge_headers(scope["headers"])
        try:
            service.check_proxy_key(headers.get(_PROXY_KEY, b""))
            request = await self._read(route, scope, headers, receive)
            outcome = await service.runtime.decider.decide(request)
        except Exception as error:
            outcome = service.refuse(headers, error)
        service.record(outcome, headers, started)
        if not isinstance(outcome, Allow):
            answer = asgi.encode((*outcome.headers, *_for_nginx(route, outcome)))
            return await asgi.respond(send, outcome.status, answer, outcome.body)
        answer = _encoded(outcome.headers)
        if route != UNCHANGED:
            answer = [*answer, (b"x-electric-uri", outcome.target.encode())]
        await asgi.respond(send, 200, answer)

    async def _read(
        self, route: bytes, scope: asgi.Scope, headers: RawHeaders, receive: asgi.Receive
    ) -> Request:
        limit, body = self._service.runtime.config.limits.body, None
        if route.startswith(ENVOY + b"/"):
            method = scope["method"]
            if method == "POST" and (sent := await asgi.read_body(receive, limit)) is not None:
                body = body_from_envoy(headers, sent, limit)
            return read_request(method, asgi.target_of(scope)[len(ENVOY) :], headers, body)
        if route not in (REWRITE_WITH_BODY, REWRITE, UNCHANGED):
            raise Refusal(Reason.NOT_FOUND, "The proxy asked an unknown route of electric-authz.")
        method = headers.get(b"x-forwarded-method", b"").decode("latin-1")
        target = headers.get(b"x-forwarded-uri")
        if not method or not target:
            message = "The proxy must send X-Forwarded-Method and X-Forwarded-Uri."
            raise Refusal(Reason.INVALID_FORWARD_REQUEST, message)
        if method == "POST" and route == REWRITE_WITH_BODY:
            body = _body_from_header(headers, limit)
        elif method == "POST" and route == UNCHANGED:
            # An empty body here may just as well be one that the proxy kept back.
            body = await asgi.read_body(receive, limit) or None
        request = read_request(method, target, headers, body)
        request.forwarded_unchanged = route == UNCHANGED
        return request


def _for_nginx(route: bytes, outcome: Deny) -> Headers:
    """auth_request drops a denial's body, and forwards a preflight because 204 is a success."""
    if route not in (REWRITE, REWRITE_WITH_BODY):
        return ()
    if outcome.status == 204:
        return (("x-electric-uri", SHAPE_PATH),)
    return (("x-electric-error", outcome.body.decode()),) if route == REWRITE else ()
