"""The Varnish that `--cache` runs for one Electric. It listens on a socket in our directory."""

import asyncio
import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from socket import SOCK_STREAM

from authz.proxies import programs, varnish
from authz.proxies.deployment import Upstream
from authz.settings.values import Address
from authz.telemetry import log, metrics
from authz.transports.startup import StartupError

_LOOK_UP_SECONDS = 5
_CHILD_ENDED = re.compile(rb"Child \(\d+\) (died|ended)").search
_COUNTERS = {"MAIN.cache_hit": "hit", "MAIN.cache_miss": "miss", "MAIN.s_pipe": "pass"}


def _installed(name: str) -> str:
    if program := programs.find_program(name):
        return program
    raise StartupError(
        f"--cache needs {name}, of Varnish 7 or later. Install it with `apt-get install varnish`, "
        "`dnf install varnish` or `brew install varnish`, or build the image's target `cache`"
    )


def _megabytes() -> int:
    given = os.environ.get("VARNISH_SIZE") or f"{varnish.DEFAULT_MEGABYTES}m"
    if not (size := re.fullmatch(r"([1-9][0-9]*)([mg])", given.lower())):
        raise StartupError("write VARNISH_SIZE in megabytes or gigabytes, as in 512m or 2g")
    return int(size[1]) * (1024 if size[2] == "g" else 1)


class Varnish:
    def __init__(self, socket: Path, name: str, electric: Upstream) -> None:
        self._varnishd, self._varnishstat = _installed("varnishd"), _installed("varnishstat")
        self._megabytes = _megabytes()
        self.socket, self._file = socket, socket.with_suffix(".vcl")
        self._work = socket.with_suffix("")
        self._label, self._electric = f"shape:{name}" if name else "shape", electric
        self.is_ready, self.stopping = False, asyncio.Event()

    async def run(self) -> int:
        """Start it, and return its exit status. Varnish looks a name up only once, so we do."""
        while not self.stopping.is_set():
            if addresses := await self._addresses():
                if (status := await self._run_for(addresses[0])) is not None:
                    return status
            else:
                log.event("warning", "cache_waiting", message="Electric's name was not found.")
                await asyncio.sleep(2)
        return 0

    async def _addresses(self) -> list[Address]:
        """IPv4 first, as the proxies have it."""
        look_up = asyncio.get_running_loop().getaddrinfo
        with contextlib.suppress(OSError):
            found = await look_up(*self._electric.address, type=SOCK_STREAM)
            return [Address(str(one[4][0]), int(one[4][1])) for one in sorted(found)]
        return []

    async def _run_for(self, address: Address) -> int | None:
        """None if it was stopped because Electric has moved."""
        self._file.write_text(varnish.render(self._electric, self.socket, address, self._megabytes))
        command: list[object] = [self._varnishd, "-j", "none", "-F", "-n", self._work]
        command += ["-a", f"{self.socket},mode=600", "-f", self._file]
        command += ["-p", "auto_restart=off", *varnish.arguments(self._megabytes)]
        environment = {"PATH": os.environ.get("PATH", os.defpath), "TMPDIR": str(self._file.parent)}
        # Its output is shown only if it never served: the report of a crash quotes URLs.
        with tempfile.TemporaryFile(dir=self._file.parent) as output:
            running = programs.Program(command, output, environment)
            try:
                has_moved = await self._watch(running, address, output.fileno())
                if not (self.is_ready or self.stopping.is_set()):
                    output.seek(0)
                    sys.stderr.buffer.write(output.read(4000))
                    sys.stderr.flush()
            finally:
                self.is_ready = False
                await asyncio.to_thread(running.stop, 2)
                with contextlib.suppress(OSError):  # a child that outlived it
                    os.killpg(running.popen.pid, signal.SIGKILL)
        return None if has_moved else running.popen.returncode

    async def _watch(self, running: programs.Program, address: Address, output: int) -> bool:
        """Whether Electric's address changed before Varnish ended."""
        loop = asyncio.get_running_loop()
        next_look = loop.time() + _LOOK_UP_SECONDS
        while running.popen.poll() is None and not self.stopping.is_set():
            if _CHILD_ENDED(os.pread(output, 65536, 0)):  # its manager would live on, idle
                break
            self.is_ready = self.is_ready or bool(await self.counts())
            if loop.time() > next_look:
                next_look = loop.time() + _LOOK_UP_SECONDS
                if (addresses := await self._addresses()) and address not in addresses:
                    return True
            await asyncio.sleep(0.1)
        return False

    async def counts(self) -> dict[metrics.Series, float]:
        """Since Varnish last started. There are none until it serves."""
        command = [self._varnishstat, "-n", str(self._work), "-t", "0", "-j", "-I", "MAIN.*"]
        with contextlib.suppress(ValueError, KeyError, OSError, subprocess.TimeoutExpired):
            said = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=2)
            counters = json.loads(said.stdout)["counters"]
            return {
                metrics.CACHE.series(self._label, result): counters[name]["value"]
                for name, result in _COUNTERS.items()
            }
        return {}
