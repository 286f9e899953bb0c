"""The floor: the service's own servers, answering one constant allow without reading anything."""

import asyncio
import sys

import uvloop
from grpc_health.v1 import health, health_pb2_grpc

from authz.decision.outcomes import Allow, Record
from authz.decision.responder import Responder
from authz.runtime import Runtime
from authz.servers import ext_authz, http
from authz.servers.listener import Listener
from authz.settings.model import Config
from authz.settings.values import parse_address
from bench.common import ELECTRIC_SECRET, SIGNED_TARGET

_ALLOW = Allow(
    f"{SIGNED_TARGET.format(0, 'org0')}&secret={ELECTRIC_SECRET}",
    Responder(Config()).headers(""),
    Record(),
)
_CHECK_RESPONSE = ext_authz.allow_response(_ALLOW, {}, Runtime(Config()))
_HEADERS = http.header_lines([*_ALLOW.headers, ("x-electric-uri", _ALLOW.target)])


async def _check(_: bytes, __: ext_authz.Context) -> bytes:
    return _CHECK_RESPONSE


async def _forward_auth(_: http.Incoming) -> http.Answer:
    return 200, _HEADERS, b""


async def _main(grpc_address: str, http_address: str) -> None:
    server = ext_authz.make_server(_check, parse_address(grpc_address), None, 2**20)
    health_pb2_grpc.add_HealthServicer_to_server(health.aio.HealthServicer(), server)
    await server.start()
    await Listener(_forward_auth, parse_address(http_address)).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_main(*sys.argv[1:]))
