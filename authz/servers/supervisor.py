"""The parent process: it runs the workers, reloads them, and serves the admin listener."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from authz import telemetry
from authz.config.document import ConfigError
from authz.config.load import Loaded, load
from authz.servers import startup
from authz.servers.certificates import CurrentTls
from authz.servers.channel import DRAIN, Channel, Report
from authz.servers.http import Answer, Incoming, header_lines, text_answer
from authz.servers.listener import Listener
from authz.servers.log_writer import LogWriter
from authz.servers.metrics import Snapshot
from authz.servers.watch import Watch

_WATCH_SECONDS = 0.5
_SILENCE_SECONDS = 30  # a worker that reports nothing for this long is stuck


@dataclass
class _Child:
    process: asyncio.subprocess.Process
    channel: Channel
    report: Report | None = None


class Supervisor:
    def __init__(self, path: Path | None, workers: int) -> None:
        self._path = path
        self._worker_count = workers
        self._watch = Watch([path] if path else [])
        loaded = load(path)
        self._watch.add(loaded.files)
        self._config, self._generation, self._stale = loaded.config, 1, False
        startup.check_can_listen(self._config)
        certificates, tls = startup.read_certificates(self._config), self._config.listen.tls
        self._tls = CurrentTls(certificates) if certificates else None
        self._tls_watch = Watch(
            [Path(p) for p in (tls.cert, tls.key, tls.client_ca) if p] if tls else []
        )
        self._children: dict[int, _Child] = {}
        self._log = LogWriter(sys.stdout.fileno())
        self._warn(loaded)
        self._stopping = asyncio.Event()
        self._started = self._had_keys = self._failed = False

    async def run(self) -> int:
        loop, listen = asyncio.get_running_loop(), self._config.listen
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        loop.add_signal_handler(signal.SIGTERM, self._stopping.set)
        loop.add_signal_handler(signal.SIGINT, self._stopping.set)
        admin = None
        if listen.admin:
            is_secure = listen.tls and listen.tls.admin
            tls = self._tls.for_http(mutual=False) if self._tls and is_secure else None
            admin = Listener(self._admin, listen.admin, tls)
            await admin.start()
        slots = [asyncio.create_task(self._keep_worker(slot)) for slot in range(self._worker_count)]
        while not await self._stops_within(_WATCH_SECONDS):
            if self._watch.has_settled_on_a_change():
                self._reload()
            if self._tls_watch.has_settled_on_a_change():
                self._renew_certificates()

        self._event("info", "stopping")
        self._tell_workers(DRAIN)
        await asyncio.sleep(self._config.listen.drain if self._started else 0)
        self._tell_workers(None)
        await asyncio.wait(slots, timeout=self._config.longest_decision + 5)
        for child in self._children.values():
            _kill(child.process)
        if admin:
            await admin.stop(1)
        self._log.close()
        return int(self._failed)

    async def _stops_within(self, seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), seconds)
        return self._stopping.is_set()

    def _event(self, level: str, name: str, **fields: object) -> None:
        telemetry.event(level, name, **fields)
        self._log.write("".join(telemetry.lines))
        telemetry.lines.clear()

    def _warn(self, loaded: Loaded) -> None:
        for warning in loaded.warnings:
            self._event("warning", "config_warning", message=str(warning))

    def _tell_workers(self, message: object) -> None:
        for child in self._children.values():
            child.channel.send(message)

    def _reload(self) -> None:
        self._watch.mark_handled()
        try:
            loaded = load(self._path)
            self._watch.add(loaded.files)
            problems = startup.needing_restart(self._config, loaded.config)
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
        self._tell_workers((self._generation, self._config))
        self._event("info", "reloaded", generation=self._generation)
        self._warn(loaded)

    def _renew_certificates(self) -> None:
        self._tls_watch.mark_handled()
        try:
            certificates = startup.read_certificates(self._config)
        except startup.StartupError as error:  # say, a new certificate beside the old key
            self._event("error", "certificate_refused", cause=str(error))
            return
        if self._tls and certificates:
            self._tls.renew(certificates)
            self._tell_workers(certificates)
            self._event("info", "certificate_renewed")

    def _expiries(self) -> dict[str, float]:
        return self._tls.certificates.expiries() if self._tls else {}

    async def _keep_worker(self, slot: int) -> None:
        pause = 0.0
        while True:
            born = time.monotonic()
            try:
                cause = f"exit status {await self._run_worker(slot)}"
            except OSError as error:
                cause = f"cannot start: {error.strerror}"
            if self._stopping.is_set():
                return
            self._event("error", "worker_died", worker=slot, cause=cause)
            telemetry.counts["worker_restarts",] += 1
            if not self._started:
                self._failed = True
                self._stopping.set()
            if await self._stops_within(pause := min(pause * 2 + 0.05, 5)):
                return
            pause = 0 if time.monotonic() - born > 30 else pause

    async def _run_worker(self, slot: int) -> int:
        ours, theirs = socket.socketpair()
        with theirs:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "authz.servers.worker", str(theirs.fileno())),
                pass_fds=[theirs.fileno()],
                env={"GRPC_VERBOSITY": "NONE", **os.environ},
            )
        child = self._children[slot] = _Child(process, await Channel.open(ours))
        # From memory, not from the file, which may be broken by now.
        first = (self._generation, self._config, self._tls and self._tls.certificates)
        child.channel.send(None if self._stopping.is_set() else first)
        with contextlib.suppress(TimeoutError):
            patience = _SILENCE_SECONDS + self._config.longest_decision
            while report := await asyncio.wait_for(child.channel.receive(), patience):
                child.report = report
                self._take(slot, report)
        del self._children[slot]
        child.channel.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(process.wait(), 1)
        _kill(process)
        return await process.wait()

    def _take(self, slot: int, report: Report) -> None:
        self._log.write(report.lines)
        for series, count in report.counts.items():
            telemetry.counts[series] += count
            if series[0] == "decisions":
                telemetry.counts["worker_decisions", str(slot)] += count
        if not self._started and len(self._reports()) == self._worker_count:
            self._started = True
            addresses = {name: str(a) for name, a in startup.listeners(self._config).items()}
            self._event("info", "started", workers=self._worker_count, **addresses)

    def _reports(self) -> list[Report]:
        return [child.report for child in self._children.values() if child.report]

    def _not_ready(self) -> str | None:
        if self._stopping.is_set():
            return "draining"
        if not self._started or not self._reports():
            return "waiting for workers"
        if expired := [name for name, at in self._expiries().items() if at <= time.time()]:
            return f"listen.tls.{expired[0]} has expired"
        # Only until the keys first arrive: a later outage would hit every replica at once.
        waiting = sorted({name for report in self._reports() for name in report.waiting_for_keys})
        self._had_keys = self._had_keys or not waiting
        return None if self._had_keys else f"waiting for the keys of {', '.join(waiting)}"

    def _snapshot(self) -> Snapshot:
        reports, values = self._reports(), dict(telemetry.counts)
        for report in reports:
            for series, value in report.gauges.items():
                values[series] = max(value, values.get(series, 0))
        for name, expiry in self._expiries().items():
            values["certificate_expiry_timestamp_seconds", name] = expiry
        values["workers",] = len(reports)
        values["config_generation",] = min((report.generation for report in reports), default=0)
        values["config_stale",] = self._stale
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


def _kill(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        process.kill()
