"""The floor: the service's own servers, answering one constant allow without reading anything."""

import asyncio
import sys

import uvloop

from authz.decision.outcomes import Allow, Record
from authz.decision.responder import Responder
from authz.service.check import Service
from authz.service.runtime import Runtime
from authz.settings.model import Config
from authz.settings.values import parse_address
from authz.transports import ext_authz, grpc_health, grpc_server, http
from authz.transports.grpc_calls import Metadata, Methods
from authz.transports.listener import Listener
from bench.common import ELECTRIC_SECRET, SIGNED_TARGET

_ALLOW = Allow(
    f"{SIGNED_TARGET.format(0, 'org0')}&secret={ELECTRIC_SECRET}",
    Responder(Config()).headers({}),
    Record(),
)
_CHECK_RESPONSE = ext_authz.allow_response(_ALLOW, {})
_HEADERS = http.header_lines([*_ALLOW.headers, ("x-electric-uri", _ALLOW.target)])


async def _check(_: bytes, __: Metadata) -> bytes:
    return _CHECK_RESPONSE


async def _forward_auth(_: http.Incoming) -> http.Answer:
    return 200, _HEADERS, b""


async def _main(grpc_address: str, http_address: str) -> None:
    health = grpc_health.Health(Service(Runtime(Config())))
    methods = Methods({ext_authz.CHECK: _check, grpc_health.CHECK: health.check})
    await grpc_server.start(methods, parse_address(grpc_address), None, 2**20)
    await Listener(_forward_auth, parse_address(http_address), max_body=2**20).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_main(*sys.argv[1:]))
