"""The parent process: it runs the workers and the proxy, reloads them, and serves `admin`."""

import asyncio
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from pathlib import Path

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from authz.base.tasks import first_of
from authz.decision.deadline import deadline
from authz.loader import risks
from authz.loader.load import Loaded
from authz.loader.risks.risk import Risk
from authz.managed_proxy.driver import ProxyRefused
from authz.managed_proxy.proxy import ManagedProxy
from authz.settings.model import Config
from authz.supervision.channel import Command, Drain, Serve, ServeShadow, Stop, WorkerReport
from authz.supervision.pool import WorkerPool
from authz.supervision.watch import PolicyWatch, Watch, problems_of
from authz.telemetry import log, metrics, tracing
from authz.telemetry.exposition import Snapshot
from authz.telemetry.log_writer import LogWriter
from authz.transports import startup
from authz.transports.certificates import CurrentTls
from authz.transports.http import Answer, Incoming, header_lines, text_answer
from authz.transports.listener import Listener

_WATCH_SECONDS = 0.5
_HEARTBEAT_SECONDS = 30
_HANDLES_NOT_CONFIRMED = (
    "electric.url: is off, so handles are not confirmed: a caller who knows another shape's "
    "handle may be able to read its changes"
)
_NOTHING_TO_SHARE = (
    "--cache: has little to share, as with no history each caller has a shape of their own; "
    "set history on the shapes that have a large audience, or leave --cache out"
)
_RESTARTS = {
    "worker": metrics.WORKER_RESTARTS,
    "proxy": metrics.PROXY_RESTARTS,
    "cache": metrics.CACHE_RESTARTS,
}


async def _is_set_within(event: asyncio.Event, seconds: float) -> bool:
    await first_of(event.wait(), asyncio.sleep(seconds))
    return event.is_set()


class Supervisor:
    def __init__(
        self,
        path: Path | None,
        workers: int,
        proxy: ManagedProxy | None = None,
        shadow: Path | None = None,
        shadow_share: float = 1,
        electric_url: str | None = None,  # for a policy that has none
    ) -> None:
        self._proxy = proxy
        self._shadow_watch = PolicyWatch(shadow, [], None) if shadow else None
        self._shadow_share = shadow_share
        self._shadow: ServeShadow | None = None  # the last good one
        self._caches = proxy.caches if proxy else {}
        self._worker_count = workers
        self._watch = PolicyWatch(path, proxy.files if proxy else [], electric_url)
        loaded = self._with_proxy_key(self._watch.load_once_finished())
        self._config, self._generation, self._stale = loaded.config, 1, False
        self._risks = self._risks_of(loaded)
        for name, address in startup.listeners(self._config).items():
            startup.check_is_free(f"listen.{name}", address)
        certificates, tls = startup.read_certificates(self._config), self._config.listen.tls
        self._tls = CurrentTls(certificates) if certificates else None
        self._tls_watch = Watch(
            [Path(p) for p in (tls.cert, tls.key, tls.client_ca) if p] if tls else []
        )
        self._pool = WorkerPool(
            self._first_commands,
            lambda: _HEARTBEAT_SECONDS + deadline(self._config),
            self._on_report,
        )
        self._log = LogWriter(sys.stdout.fileno())
        self._warn(loaded)
        if proxy and proxy.has_cache and not self._config.shares_shapes:
            self._event("warning", "config_warning", message=_NOTHING_TO_SHARE)
        if tracing.is_asked_for() and (obstacle := tracing.obstacle()):
            self._event("warning", "config_warning", message=f"There are no traces: {obstacle}.")
        self._stopping, self._reloading = asyncio.Event(), asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._logged_outdated: set[str] = set()
        self._started = self._has_launched_proxy = self._had_keys = self._failed = False

    def _with_proxy_key(self, loaded: Loaded) -> Loaded:
        if self._proxy:
            loaded.config = self._proxy.with_key(loaded.config)
        return loaded

    async def run(self) -> int:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, lambda: self._spawn(self._reload()))
        loop.add_signal_handler(signal.SIGTERM, self._stopping.set)
        loop.add_signal_handler(signal.SIGINT, self._stopping.set)
        await first_of(self._prepare_proxy(), self._stopping.wait())
        if self._stopping.is_set():
            return 0
        self._start_new_caches()
        listeners = self._listeners()
        for listener in listeners:
            await listener.start()
        self._reload_shadow()
        for slot in range(self._worker_count):
            run = partial(self._pool.run, slot)
            self._spawn(self._keep_running("worker", run, self._stopping, slot))
        while not await _is_set_within(self._stopping, _WATCH_SECONDS):
            if self._watch.has_settled_on_a_change():
                await self._reload()
            if self._shadow_watch and self._shadow_watch.has_settled_on_a_change():
                self._reload_shadow()
            if self._tls_watch.has_settled_on_a_change():
                self._renew_certificates()
        await self._stop()
        for listener in listeners:
            await listener.stop(1)
        self._log.close()
        return int(self._failed)

    async def _prepare_proxy(self) -> None:
        if problems := await self._configure_proxy(self._config):
            raise startup.StartupError(problems[0])

    def _listeners(self) -> list[Listener]:
        listen = self._config.listen
        listeners = [Listener(self._health, self._proxy.health_socket)] if self._proxy else []
        if listen.admin:
            is_secure = listen.tls and listen.tls.admin
            tls = self._tls.for_http(mutual=False) if self._tls and is_secure else None
            listeners.append(Listener(self._admin, listen.admin, tls))
        return listeners

    def _start_new_caches(self) -> None:
        for cache in self._proxy.update_caches(self._config) if self._proxy else ():
            self._spawn(self._keep_running("cache", cache.run, cache.stopping))

    async def _stop(self) -> None:
        self._event("info", "stopping")
        if not self._proxy:  # our own proxy has no other replica to turn to
            self._pool.broadcast(Drain())
        await asyncio.sleep(self._config.listen.drain if self._started else 0)
        if self._proxy:
            await self._proxy.stop()
        self._pool.broadcast(Stop())
        if not self._pool.reports:  # they are still starting, and have nothing to finish
            self._pool.kill()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=deadline(self._config) + 3)
        self._pool.kill()

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _event(self, level: str, name: str, **fields: object) -> None:
        log.event(level, name, **fields)
        self._log.write(log.take())

    def _risks_of(self, loaded: Loaded) -> list[Risk]:
        return loaded.risks(self._proxy.at.listen if self._proxy else None)

    def _warn(self, loaded: Loaded) -> None:
        warnings = list(map(str, loaded.warnings))
        if not loaded.config.electric.url:
            warnings.append(_HANDLES_NOT_CONFIRMED)
        for message in warnings:
            self._event("warning", "config_warning", message=message)
        for risk in self._risks:
            message = str(loaded.problem_of(risk))
            self._event(
                "error", "unsafe_policy", risk=risk.code, closed=risk.closes, message=message
            )

    async def _reload(self) -> None:
        async with self._reloading:
            try:
                loaded = self._with_proxy_key(self._watch.load())
                found = self._risks_of(loaded)
                problems = startup.needing_restart(self._config, loaded.config)
                new_risks = risks.brought_in(found, self._risks)
                problems += [str(loaded.problem_of(risk)) for risk in new_risks]
                problems = problems or await self._configure_proxy(loaded.config)
            except Exception as error:  # no file may take the running policy down
                problems = problems_of(error)
        self._stale = bool(problems)
        metrics.RELOADS.add("error" if problems else "ok")
        if problems:
            self._event("error", "reload_refused", problems=problems)
            return
        self._config, self._generation = loaded.config, self._generation + 1
        self._risks = found
        self._logged_outdated.clear()
        self._start_new_caches()
        self._pool.broadcast(Serve(self._generation, self._config, risks.closed_by(found), None))
        self._event("info", "reloaded", generation=self._generation)
        self._warn(loaded)
        self._reload_shadow()  # so that it is compared with the new live policy

    def _reload_shadow(self) -> None:
        """No mistake in its file affects the live policy, even at the start."""
        if not self._shadow_watch:
            return
        self._shadow_watch.electric_url = self._config.electric.url or "off"
        try:
            self._shadow = ServeShadow(self._shadow_watch.load().config, self._shadow_share)
        except Exception as error:
            self._event("warning", "shadow_refused", problems=problems_of(error))
        if self._shadow:
            self._pool.broadcast(self._shadow)

    async def _configure_proxy(self, config: Config) -> list[str]:
        if self._proxy:
            try:
                await self._proxy.configure(config)
            except ProxyRefused as error:
                return [f"--proxy {self._proxy.kind}: {error}"]
        return []

    def _renew_certificates(self) -> None:
        self._tls_watch.mark_handled()
        try:
            certificates = startup.read_certificates(self._config)
        except startup.StartupError as error:  # say, a new certificate beside the old key
            self._event("error", "certificate_refused", cause=str(error))
            return
        if self._tls and certificates:
            self._tls.renew(certificates)
            self._pool.broadcast(certificates)
            self._event("info", "certificate_renewed")

    def _expiries(self) -> dict[str, float]:
        return self._tls.certificates.expiries() if self._tls else {}

    def _first_commands(self) -> list[Command]:
        # The policy comes from memory, as its file may be broken by now.
        certificates = self._tls.certificates if self._tls else None
        serve = Serve(self._generation, self._config, risks.closed_by(self._risks), certificates)
        shadow = [self._shadow] if self._shadow else []
        return [Stop()] if self._stopping.is_set() else [serve, *shadow]

    async def _keep_running(
        self,
        what: str,
        run: Callable[[], Awaitable[int]],
        stopping: asyncio.Event,
        slot: int | None = None,
    ) -> None:
        """Runs a process again each time that it ends, with a pause that grows."""
        pause = 0.0
        while True:
            started = time.monotonic()
            try:
                cause = f"exit status {await run()}"
            except OSError as error:
                cause = f"cannot start: {error.strerror}"
            if stopping.is_set():
                return
            self._event("error", f"{what}_died", worker=slot, cause=cause)
            _RESTARTS[what].add()
            if not self._started:
                self._failed = True
                self._stopping.set()
            pause = 0.05 if time.monotonic() - started > 30 else min(pause * 2 + 0.05, 5)
            if await _is_set_within(stopping, pause):
                return

    def _on_report(self, slot: int, report: WorkerReport) -> None:
        self._log.write(log.take() + report.lines)
        for series, count in report.counts.items():
            metrics.counts[series] += count
            if series[0] == metrics.DECISIONS.name:
                metrics.counts[metrics.WORKER_DECISIONS.series(str(slot))] += count
        if report.generation == self._generation and set(report.outdated) - self._logged_outdated:
            self._logged_outdated.update(report.outdated)
            message = "A proxy runs a file that does not fit the policy; run proxy-config again."
            self._event("warning", "proxy_file_stale", changed=report.outdated, message=message)
        if not self._started and len(self._pool.reports) == self._worker_count:
            self._finish_starting()

    def _finish_starting(self) -> None:
        proxy = self._proxy
        # The proxy starts after the workers, so that its first health check finds them.
        if proxy and not self._has_launched_proxy and not self._stopping.is_set():
            self._has_launched_proxy = True
            self._spawn(self._keep_running("proxy", proxy.run, self._stopping))
        if all(part.is_ready for part in (proxy, self._caches.get("")) if part):
            self._started = True
            addresses = {name: str(a) for name, a in startup.listeners(self._config).items()}
            addresses |= {"proxy": str(proxy.at.listen)} if proxy else {}
            self._event("info", "started", workers=self._worker_count, **addresses)

    def _why_not_ready(self) -> str | None:
        if self._stopping.is_set():
            return "draining"
        if self._proxy and not self._proxy.is_ready:
            return "waiting for the proxy"
        if self._caches and not any(cache.is_ready for cache in self._caches.values()):
            return "waiting for the cache"
        if not self._started or not self._pool.reports:
            return "waiting for workers"
        if expired := [name for name, at in self._expiries().items() if at <= time.time()]:
            return f"listen.tls.{expired[0]} has expired"
        return self._waiting_for_keys()

    def _waiting_for_keys(self) -> str | None:
        """This counts only until keys first arrive, as a later outage hits every replica."""
        waiting = {name for report in self._pool.reports for name in report.waiting_for_keys}
        self._had_keys = self._had_keys or not waiting
        return None if self._had_keys else f"waiting for the keys of {', '.join(sorted(waiting))}"

    async def _snapshot(self) -> Snapshot:
        of_caches = await asyncio.gather(*(cache.counts() for cache in self._caches.values()))
        reports, values = self._pool.reports, metrics.counts.copy()
        for counts in of_caches:
            values |= counts
        for report in reports:
            for series, value in report.gauges.items():
                values[series] = max(value, values[series])
        for name, expiry in self._expiries().items():
            values[metrics.CERTIFICATE_EXPIRY.series(name)] = expiry
        values[metrics.WORKERS.series()] = len(reports)
        values[metrics.CONFIG_GENERATION.series()] = min((r.generation for r in reports), default=0)
        values[metrics.CONFIG_STALE.series()] = self._stale
        values[metrics.PROXY_FILE_STALE.series()] = any(report.outdated for report in reports)
        values[metrics.LOG_LINES_DROPPED.series()] += self._log.dropped
        return Snapshot(values)

    async def _admin(self, request: Incoming) -> Answer:
        if request.path == b"/metrics":
            lines = header_lines([("content-type", CONTENT_TYPE_PLAIN_0_0_4)])
            return 200, lines, (await self._snapshot()).render()
        return await self._health(request)

    async def _health(self, request: Incoming) -> Answer:
        if request.path == b"/readyz":
            cause = self._why_not_ready()
            return text_answer(503 if cause else 200, cause or "ready")
        if request.path == b"/healthz":
            return text_answer(200, "ok")
        return text_answer(404, "Try /healthz, /readyz or /metrics.")
