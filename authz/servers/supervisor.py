"""The parent process: it runs the workers and the proxy, reloads them, and serves `admin`."""

import asyncio
import signal
import sys
import time
from collections.abc import Coroutine
from functools import partial
from pathlib import Path

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from authz import telemetry, tracing
from authz.config.document import ConfigError
from authz.config.load import Loaded, load
from authz.servers import startup
from authz.servers.certificates import CurrentTls
from authz.servers.channel import DRAIN, Report
from authz.servers.http import Answer, Incoming, header_lines, text_answer
from authz.servers.listener import Listener
from authz.servers.log_writer import LogWriter
from authz.servers.managed import ManagedProxy
from authz.servers.managed.driver import Refused
from authz.servers.metrics import Snapshot
from authz.servers.pool import Pool
from authz.servers.restarts import is_set_within, keep_running
from authz.servers.watch import Watch
from authz.settings.model import Config

_WATCH_SECONDS = 0.5
_SILENCE_SECONDS = 30


class Supervisor:
    def __init__(self, path: Path | None, workers: int, proxy: ManagedProxy | None = None) -> None:
        self._path = path
        self._proxy = proxy
        self._worker_count = workers
        self._watch = Watch([*([path] if path else []), *(proxy.files if proxy else [])])
        loaded = load(path)
        self._watch.add(loaded.files)
        self._config, self._generation, self._stale = loaded.config, 1, False
        startup.check_can_listen(self._config)
        certificates, tls = startup.read_certificates(self._config), self._config.listen.tls
        self._tls = CurrentTls(certificates) if certificates else None
        self._tls_watch = Watch(
            [Path(p) for p in (tls.cert, tls.key, tls.client_ca) if p] if tls else []
        )
        self._pool = Pool(
            self._first_message,
            lambda: _SILENCE_SECONDS + self._config.longest_decision,
            self._take,
        )
        self._log = LogWriter(sys.stdout.fileno())
        self._warn(loaded)
        if tracing.is_asked_for() and (obstacle := tracing.obstacle()):
            self._event("warning", "config_warning", message=f"There are no traces: {obstacle}.")
        self._stopping, self._reloading = asyncio.Event(), asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._said_outdated: set[str] = set()
        self._started = self._has_launched_proxy = self._had_keys = self._failed = False

    async def run(self) -> int:
        loop, listen = asyncio.get_running_loop(), self._config.listen
        loop.add_signal_handler(signal.SIGHUP, lambda: self._spawn(self._reload()))
        loop.add_signal_handler(signal.SIGTERM, self._stopping.set)
        loop.add_signal_handler(signal.SIGINT, self._stopping.set)
        if problems := await self._carry_to_proxy(self._config):
            raise startup.StartupError(problems[0])
        admin = None
        if listen.admin:
            is_secure = listen.tls and listen.tls.admin
            tls = self._tls.for_http(mutual=False) if self._tls and is_secure else None
            admin = Listener(self._admin, listen.admin, tls)
            await admin.start()
        for slot in range(self._worker_count):
            died = partial(self._died, "worker", slot)
            self._spawn(keep_running(partial(self._pool.run, slot), died, self._stopping))
        while not await is_set_within(self._stopping, _WATCH_SECONDS):
            if self._watch.has_settled_on_a_change():
                await self._reload()
            if self._tls_watch.has_settled_on_a_change():
                self._renew_certificates()
        await self._stop()
        if admin:
            await admin.stop(1)
        self._log.close()
        return int(self._failed)

    async def _stop(self) -> None:
        self._event("info", "stopping")
        if not self._proxy:  # our own has no other replica to turn to
            self._pool.tell(DRAIN)
        await asyncio.sleep(self._config.listen.drain if self._started else 0)
        if self._proxy:
            await self._proxy.stop()
        self._pool.tell(None)
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=self._config.longest_decision + 5)
        self._pool.kill()

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _event(self, level: str, name: str, **fields: object) -> None:
        telemetry.event(level, name, **fields)
        self._log.write("".join(telemetry.lines))
        telemetry.lines.clear()

    def _warn(self, loaded: Loaded) -> None:
        for warning in loaded.warnings:
            self._event("warning", "config_warning", message=str(warning))

    async def _reload(self) -> None:
        async with self._reloading:
            self._watch.mark_handled()
            try:
                loaded = load(self._path)
                self._watch.add(loaded.files)
                problems = startup.needing_restart(self._config, loaded.config)
                problems = problems or await self._carry_to_proxy(loaded.config)
            except ConfigError as error:
                self._watch.add(error.files)
                problems = [str(problem) for problem in error.problems]
            except Exception as error:  # no file may take the running policy down
                problems = [f"it could not be loaded ({type(error).__name__})"]
        self._stale = bool(problems)
        telemetry.counts["reloads", "error" if problems else "ok"] += 1
        if problems:
            self._event("error", "reload_refused", problems=problems)
            return
        self._config, self._generation = loaded.config, self._generation + 1
        self._said_outdated.clear()
        self._pool.tell((self._generation, self._config))
        self._event("info", "reloaded", generation=self._generation)
        self._warn(loaded)

    async def _carry_to_proxy(self, config: Config) -> list[str]:
        if self._proxy:
            try:
                await self._proxy.follow(config)
            except Refused as error:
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
            self._pool.tell(certificates)
            self._event("info", "certificate_renewed")

    def _expiries(self) -> dict[str, float]:
        return self._tls.certificates.expiries() if self._tls else {}

    def _first_message(self) -> object:
        # From memory, not from the file, which may be broken by now.
        first = (self._generation, self._config, self._tls and self._tls.certificates)
        return None if self._stopping.is_set() else first

    def _died(self, what: str, slot: int | None, cause: str) -> None:
        self._event("error", f"{what}_died", worker=slot, cause=cause)
        telemetry.counts[f"{what}_restarts",] += 1
        if not self._started:
            self._failed = True
            self._stopping.set()

    def _take(self, slot: int, report: Report) -> None:
        self._log.write(report.lines)
        for series, count in report.counts.items():
            telemetry.counts[series] += count
            if series[0] == "decisions":
                telemetry.counts["worker_decisions", str(slot)] += count
        if report.generation == self._generation and set(report.outdated) - self._said_outdated:
            self._said_outdated.update(report.outdated)
            message = "A proxy runs a file that does not fit the policy; run proxy-config again."
            self._event("warning", "proxy_file_stale", changed=report.outdated, message=message)
        if not self._started and len(self._pool.reports) == self._worker_count:
            self._finish_starting()

    def _finish_starting(self) -> None:
        proxy = self._proxy
        # After the workers, so that its first health check finds them.
        if proxy and not self._has_launched_proxy and not self._stopping.is_set():
            self._has_launched_proxy = True
            self._spawn(keep_running(proxy.run, partial(self._died, "proxy", None), self._stopping))
        if not proxy or proxy.is_ready:
            self._started = True
            addresses = {name: str(a) for name, a in startup.listeners(self._config).items()}
            addresses |= {"proxy": str(proxy.at.listen)} if proxy else {}
            self._event("info", "started", workers=self._worker_count, **addresses)

    def _not_ready(self) -> str | None:
        if self._stopping.is_set():
            return "draining"
        if self._proxy and not self._proxy.is_ready:
            return "waiting for the proxy"
        if not self._started or not self._pool.reports:
            return "waiting for workers"
        if expired := [name for name, at in self._expiries().items() if at <= time.time()]:
            return f"listen.tls.{expired[0]} has expired"
        # Only until the keys first arrive: a later outage would hit every replica at once.
        waiting = sorted(
            {name for report in self._pool.reports for name in report.waiting_for_keys}
        )
        self._had_keys = self._had_keys or not waiting
        return None if self._had_keys else f"waiting for the keys of {', '.join(waiting)}"

    def _snapshot(self) -> Snapshot:
        reports, values = self._pool.reports, dict(telemetry.counts)
        for report in reports:
            for series, value in report.gauges.items():
                values[series] = max(value, values.get(series, 0))
        for name, expiry in self._expiries().items():
            values["certificate_expiry_timestamp_seconds", name] = expiry
        values["workers",] = len(reports)
        values["config_generation",] = min((report.generation for report in reports), default=0)
        values["config_stale",] = self._stale
        values["proxy_file_stale",] = any(report.outdated for report in reports)
        values["log_lines_dropped",] = values.get(("log_lines_dropped",), 0) + self._log.dropped
        return Snapshot(values)

    async def _admin(self, request: Incoming) -> Answer:
        if request.path == b"/metrics":
            lines = header_lines([("content-type", CONTENT_TYPE_PLAIN_0_0_4)])
            return 200, lines, self._snapshot().render()
        if request.path == b"/readyz":
            cause = self._not_ready()
            return text_answer(503 if cause else 200, cause or "ready")
        if request.path == b"/healthz":
            return text_answer(200, "ok")
        return text_answer(404, "Try /healthz, /readyz or /metrics.")
