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
from collections.abc import Coroutine
from typing import Any

import uvloop

from authz.identity.key_set import KeySet
from authz.identity.tenant_keys import TenantKeys
from authz.service.check import Service
from authz.service.runtime import Runtime
from authz.service.shadow import Shadow
from authz.settings.model import Config
from authz.supervision.channel import Channel, Drain, Serve, ServeShadow, Stop, WorkerReport
from authz.telemetry import log, metrics, tracing
from authz.transports import ext_authz, grpc_calls, grpc_health, grpc_server
from authz.transports.certificates import Certificates, CurrentTls
from authz.transports.forward_auth import ForwardAuth
from authz.transports.gatekeeper import GatekeeperRoutes
from authz.transports.listener import Listener

_REPORT_SECONDS = 0.1


class Worker:
    def __init__(self, channel: Channel, first: Serve) -> None:
        self._channel = channel
        self._tls = CurrentTls(first.certificates) if first.certificates else None
        self._generation = first.generation
        self._service = Service(Runtime(first.config, closed=first.closed))
        self._grpc: grpc_calls.Server | None = None
        self._listeners: list[Listener] = []
        self._background: set[asyncio.Task[None]] = set()
        self._changing_shadow = asyncio.Lock()

    async def run(self) -> None:
        await self._service.runtime.start()
        await self._listen(self._service.runtime.config)
        gc.freeze()  # keeps the modules out of every later collection
        sys.setswitchinterval(0.0005)  # how long the loop waits for the thread that checks long SQL
        async with asyncio.TaskGroup() as tasks:
            self._in_background(tasks, self._keep_reporting())
            while (command := await self._channel.receive()) and not isinstance(command, Stop):
                if isinstance(command, Drain):
                    self._service.draining = True
                    for listener in self._listeners:
                        listener.drain_connections()
                elif isinstance(command, Certificates) and self._tls:
                    self._tls.renew(command)
                elif isinstance(command, ServeShadow):
                    self._in_background(tasks, self._replace_shadow(command))
                else:
                    replaced = await self._reload(command)
                    self._in_background(tasks, replaced.close())
            await self._finish_open_checks()
            for task in self._background:
                task.cancel()
        with contextlib.suppress(ConnectionError, RuntimeError):  # the supervisor may be gone
            await self._report()

    def _in_background(self, tasks: asyncio.TaskGroup, work: Coroutine[Any, Any, None]) -> None:
        self._background.add(task := tasks.create_task(work))
        task.add_done_callback(self._background.discard)

    async def _listen(self, config: Config) -> None:
        listen, tls = config.listen, self._tls
        if listen.grpc:
            check = ext_authz.Authorization(self._service).check
            health = grpc_health.Health(self._service)
            methods = grpc_calls.Methods(
                {ext_authz.CHECK: check, grpc_health.CHECK: health.check},
                {grpc_health.WATCH: health.watch},
            )
            credentials = tls.for_grpc() if tls else None
            self._grpc = await grpc_server.start(
                methods, listen.grpc, credentials, config.limits.body
            )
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
                Listener(GatekeeperRoutes(self._service), listen.public, context, max_body)
            )
        await asyncio.gather(*(listener.start() for listener in self._listeners))

    async def _reload(self, command: Serve) -> Runtime:
        old = self._service.runtime
        new = Runtime(command.config, old, command.closed)
        await new.start()
        self._service.runtime, self._generation = new, command.generation
        return old

    async def _replace_shadow(self, command: ServeShadow) -> None:
        """Runs in the background and raises nothing, so that the live policy never waits."""
        try:
            async with self._changing_shadow:
                old, self._service.shadow = self._service.shadow, None
                new = Shadow(command.config, command.share, self._service.runtime.config, old)
                await new.start()
                self._service.shadow = new
                if old:
                    await old.close()
        except Exception as error:
            log.bug(error)

    async def _finish_open_checks(self) -> None:
        grace = self._service.runtime.checks.deadline + 0.5
        stops = [listener.stop(grace) for listener in self._listeners]
        await asyncio.gather(*stops, *([self._grpc.stop(grace)] if self._grpc else []))

    async def _keep_reporting(self) -> None:
        with contextlib.suppress(ConnectionError, RuntimeError):
            while True:
                await self._report()
                await asyncio.sleep(_REPORT_SECONDS)

    async def _report(self) -> None:
        runtime = self._service.runtime
        authenticator, decider = runtime.authenticator, runtime.decider
        gauges: dict[metrics.Series, float] = {
            metrics.CACHE_ENTRIES.series("token"): len(authenticator.signatures.verified),
            metrics.CACHE_ENTRIES.series("handle"): len(decider.shapes.confirmed),
            metrics.CLOSED_SHAPES.series(): len(decider.guard.closed_shapes.union(decider.closed)),
        }
        waiting = []
        for key_set in authenticator.key_sets:
            if key_set.fetched.at:
                age = time.time() - key_set.fetched.at
                gauges[metrics.KEY_AGE.series(key_set.settings.name)] = age
            else:
                waiting.append(key_set.settings.name)
        if len(waiting) < len(runtime.config.issuers):  # one that works is enough to be ready
            waiting = []
        fetching: list[KeySet | TenantKeys] = [*authenticator.key_sets, *authenticator.tenant_keys]
        gauges |= {metrics.ISSUER_DOWN.series(one.settings.name): one.is_down for one in fetching}
        outdated = self._service.proxy_files.outdated(runtime.config)
        self._channel.send(
            WorkerReport(metrics.take(), log.take(), gauges, self._generation, waiting, outdated)
        )
        await self._channel.flush()


async def _main(descriptor: int) -> None:
    channel = await Channel.open(socket.socket(fileno=descriptor))
    if isinstance(first := await channel.receive(), Serve):
        await Worker(channel, first).run()


if __name__ == "__main__":
    # These often go to the whole process group; the supervisor decides what follows.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    logging.basicConfig(level=logging.ERROR, handlers=[log.LibraryLog()])
    tracing.start()
    uvloop.run(_main(int(sys.argv[1])))
    tracing.flush()
    os._exit(0)  # native threads of the servers must not run into the interpreter's shutdown
