"""One process that makes decisions. The supervisor gives it its configuration."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import socket
import sys
import time

import grpc
import uvloop
from grpc_health.v1 import health_pb2, health_pb2_grpc

from authz import telemetry, tracing
from authz.runtime import Runtime
from authz.servers import ext_authz
from authz.servers.certificates import Certificates, CurrentTls
from authz.servers.channel import DRAIN, Channel, Report
from authz.servers.forward_auth import ForwardAuth
from authz.servers.listener import Listener
from authz.servers.public import Public
from authz.servers.service import Service
from authz.settings.model import Config

_REPORT_SECONDS = 0.1


class Worker:
    def __init__(
        self, channel: Channel, generation: int, config: Config, certificates: Certificates | None
    ) -> None:
        self._channel = channel
        self._tls = CurrentTls(certificates) if certificates else None
        self._generation = generation
        self._service = Service(Runtime(config))
        self._health = ext_authz.Health(self._service)
        self._grpc: grpc.aio.Server | None = None
        self._listeners: list[Listener] = []

    async def run(self) -> None:
        await self._service.runtime.start()
        await self._listen(self._service.runtime.config)
        gc.freeze()  # keeps the modules out of every later collection
        sys.setswitchinterval(0.0005)  # how long the loop waits for the thread that checks long SQL
        async with asyncio.TaskGroup() as tasks:
            background = {tasks.create_task(self._keep_reporting())}
            while message := await self._channel.receive():
                if message == DRAIN:
                    self._service.draining = True
                    await self._health.enter_graceful_shutdown()
                elif isinstance(message, Certificates) and self._tls:
                    self._tls.renew(message)
                else:
                    retiring = tasks.create_task(_retire(await self._reload(*message)))
                    background.add(retiring)
                    retiring.add_done_callback(background.discard)
            await self._finish_open_checks()
            for task in background:
                task.cancel()
        with contextlib.suppress(ConnectionError, RuntimeError):  # the supervisor may be gone
            await self._report()

    async def _listen(self, config: Config) -> None:
        listen, tls = config.listen, self._tls
        if listen.grpc:
            check = ext_authz.Authorization(self._service).check
            self._grpc = ext_authz.make_server(
                check, listen.grpc, tls.for_grpc() if tls else None, config.limits.body
            )
            health_pb2_grpc.add_HealthServicer_to_server(self._health, self._grpc)
            await self._health.set(ext_authz.SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
            await self._grpc.start()
        if listen.http:
            handler, context = (
                ForwardAuth(self._service),
                tls.for_http(mutual=True) if tls else None,
            )
            max_head = config.limits.body * 4 // 3 + 1024 * 1024  # X-Electric-Body is base64
            self._listeners.append(
                Listener(handler, listen.http, context, config.limits.body, max_head)
            )
        if listen.public and config.gatekeeper:
            context = tls.for_http(mutual=False) if tls else None
            max_body = max(config.limits.token, 256 * 1024)
            self._listeners.append(
                Listener(Public(self._service), listen.public, context, max_body)
            )
        await asyncio.gather(*(listener.start() for listener in self._listeners))

    async def _reload(self, generation: int, config: Config) -> Runtime:
        old, new = self._service.runtime, Runtime(config)
        await new.start(old)
        self._service.runtime, self._generation = new, generation
        return old

    async def _finish_open_checks(self) -> None:
        grace = self._service.runtime.config.longest_decision + 2
        stops = [listener.stop(grace) for listener in self._listeners]
        await asyncio.gather(*stops, *([self._grpc.stop(grace)] if self._grpc else []))

    async def _keep_reporting(self) -> None:
        with contextlib.suppress(ConnectionError, RuntimeError):
            while True:
                await self._report()
                await asyncio.sleep(_REPORT_SECONDS)

    async def _report(self) -> None:
        runtime = self._service.runtime
        handles = runtime.admission.handles
        gauges: dict[telemetry.Series, float] = {
            ("cache_entries", "token"): len(runtime.authenticator.signatures.verified),
            ("cache_entries", "handle"): len(handles.confirmed) if handles else 0,
        }
        waiting = []
        for key_set in runtime.authenticator.key_sets:
            if key_set.fetched_at:
                gauges["key_age_seconds", key_set.settings.name] = time.time() - key_set.fetched_at
            else:
                waiting.append(key_set.settings.name)
        outdated = self._service.proxy_files.outdated(runtime.config)
        self._channel.send(Report(*telemetry.take(), gauges, self._generation, waiting, outdated))
        await self._channel.flush()


async def _retire(runtime: Runtime) -> None:
    await asyncio.sleep(runtime.config.longest_decision + 1)  # for decisions under way
    await runtime.close()


async def _main(descriptor: int) -> None:
    channel = await Channel.open(socket.socket(fileno=descriptor))
    if first := await channel.receive():
        await Worker(channel, *first).run()


if __name__ == "__main__":
    # These often go to the whole process group; the supervisor decides what follows.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    logging.basicConfig(level=logging.ERROR, handlers=[telemetry.LibraryLog()])
    tracing.start()
    uvloop.run(_main(int(sys.argv[1])))
    tracing.flush()
    os._exit(0)  # native threads of the servers must not run into the interpreter's shutdown
