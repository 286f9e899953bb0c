"""Messages between the supervisor and one of its workers, over a private socket pair."""

import asyncio
import pickle
import socket
from dataclasses import dataclass
from typing import Any

from authz.decision.grants.closed import Closed
from authz.settings.model import Config
from authz.telemetry.metrics import Series
from authz.transports.certificates import Certificates


@dataclass
class Serve:
    """A worker's first command, and each reload."""

    generation: int
    config: Config
    closed: Closed
    certificates: Certificates | None  # with the first only


@dataclass
class ServeShadow:
    """A policy to decide by as well, for this share of requests. It follows each `Serve`."""

    config: Config
    share: float


class Drain:
    """Fail the proxies' health checks, and go on answering."""


class Stop:
    """Finish the open checks, and exit."""


# The supervisor sends these. It sends Certificates when they are renewed.
Command = Serve | ServeShadow | Certificates | Drain | Stop


@dataclass
class WorkerReport:
    """What a worker has seen since its last report."""

    counts: dict[Series, float]
    lines: str
    gauges: dict[Series, float]
    generation: int  # of the configuration that it serves
    waiting_for_keys: list[str]
    outdated: list[str]  # the parts of proxies' files that do not fit that configuration


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def open(cls, end: socket.socket) -> "Channel":
        return cls(*await asyncio.open_connection(sock=end))

    def send(self, message: Command | WorkerReport) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps(message)
            self._writer.write(len(data).to_bytes(4) + data)

    async def receive(self) -> Any:
        """The next message, or None once the other side has finished or died."""
        try:
            size = int.from_bytes(await self._reader.readexactly(4))
            return pickle.loads(await self._reader.readexactly(size))
        except (asyncio.IncompleteReadError, ConnectionError):
            return None

    async def flush(self) -> None:
        self._writer.transport.set_write_buffer_limits(0)
        await self._writer.drain()

    def close(self) -> None:
        self._writer.close()
