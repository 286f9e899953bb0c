"""gRPC's health service. It fails while draining, so that proxies turn to another replica."""

import asyncio
from collections.abc import AsyncIterator

from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from authz.proxies import stamp
from authz.service.check import Service
from authz.transports.ext_authz import SERVICE_NAME
from authz.transports.grpc_calls import Metadata, NotFound

CHECK, WATCH = "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"


class Health:
    def __init__(self, service: Service) -> None:
        self._service = service

    def _status(self, message: bytes) -> HealthCheckResponse:
        if HealthCheckRequest.FromString(message).service not in ("", SERVICE_NAME):
            return HealthCheckResponse(status="SERVICE_UNKNOWN")
        return HealthCheckResponse(status="NOT_SERVING" if self._service.draining else "SERVING")

    async def check(self, message: bytes, metadata: Metadata) -> bytes:
        self._service.proxy_files.note(dict(metadata).get(stamp.KEY, ""))
        answer = self._status(message)
        if answer.status == answer.SERVICE_UNKNOWN:
            raise NotFound
        return answer.SerializeToString()

    async def watch(self, message: bytes, _: Metadata) -> AsyncIterator[bytes]:
        while True:
            yield (said := self._status(message)).SerializeToString()
            while self._status(message) == said:
                await asyncio.sleep(0.2)
