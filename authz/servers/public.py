"""The listener that clients may reach: the gatekeeper and its key set."""

import json
from time import perf_counter

from authz.decision.gatekeeper import Issued
from authz.decision.outcomes import Deny
from authz.reasons import Reason, Refusal
from authz.servers import asgi
from authz.servers.service import Service, merge_headers, read_request

_JSON = (b"content-type", b"application/json")


class Public:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def __call__(self, scope: asgi.Scope, receive: asgi.Receive, send: asgi.Send) -> None:
        service, started = self._service, perf_counter()
        gatekeeper, method, path = service.runtime.gatekeeper, scope["method"], scope["raw_path"]
        wants_keys = gatekeeper and path == gatekeeper.jwks_path.encode()
        if wants_keys and method in ("GET", "HEAD") and gatekeeper and gatekeeper.jwks:
            answer = [_JSON, (b"cache-control", b"public, max-age=60")]
            return await asgi.respond(send, 200, answer, json.dumps(gatekeeper.jwks).encode())
        headers = merge_headers(scope["headers"])
        outcome: Issued | Deny
        if gatekeeper and path.startswith(gatekeeper.path.encode()):
            body = await asgi.read_body(receive, service.runtime.config.limits.token)
            outcome = await gatekeeper.issue(
                read_request(method, asgi.target_of(scope), headers, body)
            )
        else:
            route = f"{service.runtime.config.prefix}/gatekeeper/NAME"
            message = f"Use POST {route}. Keys are published only with gatekeeper.private_key."
            outcome = service.refuse(headers, Refusal(Reason.NOT_FOUND, message))
        service.record(outcome, headers, started)
        answer = asgi.encode(outcome.headers)
        if isinstance(outcome, Deny):
            return await asgi.respond(send, outcome.status, answer, outcome.body)
        await asgi.respond(send, 200, [*answer, _JSON], json.dumps(outcome.document).encode())
