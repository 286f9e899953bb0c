"""The listener that clients may reach: the gatekeeper and its key set."""

import json
from functools import partial

from authz.base.reasons import Reason, Refusal
from authz.decision.request import RawHeaders, Request, merge_headers
from authz.service.check import Service
from authz.transports.decoding import as_text
from authz.transports.http import Answer, Incoming, header_lines

_KEYS_HEADERS = b"content-type: application/json\r\ncache-control: public, max-age=60\r\n"


class GatekeeperRoutes:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def __call__(self, incoming: Incoming) -> Answer:
        gatekeeper = self._service.runtime.gatekeeper
        wants_keys = gatekeeper and incoming.path == gatekeeper.jwks_path.encode()
        if wants_keys and incoming.method in ("GET", "HEAD") and gatekeeper and gatekeeper.jwks:
            return 200, _KEYS_HEADERS, json.dumps(gatekeeper.jwks).encode()
        headers = merge_headers(incoming.headers)
        outcome = await self._service.check(headers, partial(self._decode, incoming, headers), None)
        return outcome.status, header_lines(outcome.headers), outcome.body

    def _decode(self, incoming: Incoming, headers: RawHeaders) -> Request:
        runtime = self._service.runtime
        if not (runtime.gatekeeper and incoming.path.startswith(runtime.gatekeeper.path.encode())):
            route = f"{runtime.config.prefix}/gatekeeper/NAME"
            message = f"Use POST {route}. Keys are published only with gatekeeper.private_key."
            raise Refusal(Reason.NOT_FOUND, message)
        target = as_text(incoming.target)
        return Request(incoming.method, target, headers, incoming.body, is_for_gatekeeper=True)
