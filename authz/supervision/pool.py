"""The worker processes, as the supervisor sees them."""

import asyncio
import contextlib
import os
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass

from authz.supervision.channel import Channel, Command, WorkerReport

_START_SECONDS = 900.0  # with a small share of a core, the imports alone can take minutes


@dataclass
class _Child:
    process: asyncio.subprocess.Process
    channel: Channel
    report: WorkerReport | None = None

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            self.process.kill()


class WorkerPool:
    def __init__(
        self,
        first_commands: Callable[[], list[Command]],
        heartbeat_timeout: Callable[[], float],  # a worker that is silent this long is stuck
        on_report: Callable[[int, WorkerReport], None],
    ) -> None:
        self._first_commands = first_commands
        self._heartbeat_timeout = heartbeat_timeout
        self._on_report = on_report
        self._children: dict[int, _Child] = {}

    @property
    def reports(self) -> list[WorkerReport]:
        """The latest report of each worker that serves."""
        return [child.report for child in self._children.values() if child.report]

    def broadcast(self, command: Command) -> None:
        for child in self._children.values():
            child.channel.send(command)

    def kill(self) -> None:
        for child in self._children.values():
            child.kill()

    async def run(self, slot: int) -> int:
        """Start one worker, and return its exit status."""
        ours, theirs = socket.socketpair()
        with theirs:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "authz.supervision.worker", str(theirs.fileno())),
                pass_fds=[theirs.fileno()],
                # With a fixed threshold, glibc gives a large request's memory back once it is free.
                env={"GRPC_VERBOSITY": "NONE", "MALLOC_MMAP_THRESHOLD_": "131072", **os.environ},
            )
        child = self._children[slot] = _Child(process, await Channel.open(ours))
        for command in self._first_commands():
            child.channel.send(command)
        with contextlib.suppress(TimeoutError):
            timeout = _START_SECONDS
            while report := await asyncio.wait_for(child.channel.receive(), timeout):
                child.report, timeout = report, self._heartbeat_timeout()
                self._on_report(slot, report)
        del self._children[slot]
        child.channel.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(process.wait(), 1)
        child.kill()
        return await process.wait()
