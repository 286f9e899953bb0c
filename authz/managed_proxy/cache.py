"""The Varnish that `--cache` runs for one Electric. It listens on a socket in our directory."""

import asyncio
import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from socket import SOCK_STREAM

from authz.base.tasks import first_of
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


async def _read_until_end(process: asyncio.subprocess.Process) -> bytes:
    """Returns the start of its output, once Varnish or its child has ended."""
    assert process.stdout
    output = bytearray()
    # When only the child dies, the manager lives on and serves nothing.
    while not _CHILD_ENDED(output) and (more := await process.stdout.read(4000)):
        del output[4000:-100]
        output += more
    return bytes(output[:4000])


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
        """Electric's addresses, with IPv4 first, as the proxies prefer it."""
        look_up = asyncio.get_running_loop().getaddrinfo
        with contextlib.suppress(OSError):
            found = await look_up(*self._electric.address, type=SOCK_STREAM)
            return [Address(str(one[4][0]), int(one[4][1])) for one in sorted(found)]
        return []

    async def _run_for(self, address: Address) -> int | None:
        """Returns its exit status, or None if we stopped it, as when Electric has moved."""
        self._file.write_text(varnish.render(self._electric, self.socket, address, self._megabytes))
        command: list[object] = [self._varnishd, "-j", "none", "-F", "-n", self._work]
        command += ["-a", f"{self.socket},mode=600", "-f", self._file]
        command += ["-p", "auto_restart=off", *varnish.arguments(self._megabytes)]
        environment = {"PATH": os.environ.get("PATH", os.defpath), "TMPDIR": str(self._file.parent)}
        async with programs.running(
            command, grace=2, orphan_signal=signal.SIGTERM, stdout=subprocess.PIPE, env=environment
        ) as process:
            ending = asyncio.create_task(_read_until_end(process))
            await first_of(ending, self._until_moved(address), self.stopping.wait())
            was_ready, self.is_ready = self.is_ready, False
        if ending.cancelled():
            return None
        if not was_ready:  # once it has served, the report of a crash quotes URLs
            sys.stderr.buffer.write(ending.result())
            sys.stderr.flush()
        return process.returncode

    async def _until_moved(self, address: Address) -> None:
        """Marks the cache as ready once it serves, and returns when Electric's address changes."""
        while not await self.counts():
            await asyncio.sleep(0.1)
        self.is_ready = True
        while True:
            await asyncio.sleep(_LOOK_UP_SECONDS)
            if (addresses := await self._addresses()) and address not in addresses:
                return

    async def counts(self) -> dict[metrics.Series, float]:
        """The counts since Varnish last started. There are none until it serves."""
        command = [self._varnishstat, "-n", str(self._work), "-t", "0", "-j", "-I", "MAIN.*"]
        with contextlib.suppress(ValueError, KeyError, OSError, subprocess.TimeoutExpired):
            stat = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=2)
            counters = json.loads(stat.stdout)["counters"]
            return {
                metrics.CACHE.series(self._label, result): counters[name]["value"]
                for name, result in _COUNTERS.items()
            }
        return {}
