"""Caddy, reloaded through its admin socket.

A server that Caddy retires drops the requests that it has not read yet. So a reload moves to a
second socket on the same port, and the old server has a second to drain its connections.
"""

import array
import asyncio
import socket
import struct
from pathlib import Path

from authz.base.paths import replace_file
from authz.managed_proxy.driver import ProxyFile, ProxyRefused, ask_admin
from authz.proxies import programs
from authz.proxies.deployment import Supervised
from authz.settings.values import Address
from authz.transports.listener import bind

_SO_ATTACH_REUSEPORT_CBPF, _BPF_RETURN = 51, 6


class Caddy:
    def __init__(self, directory: Path, address: Address) -> None:
        self._admin = directory / "admin.sock"
        self._file = directory / "Caddyfile"
        self._sockets = [bind(address, shared=True) for _ in range(2)]
        self._serving = 0
        try:
            self._send_connections_to(0)
            self._can_steer = True
        except OSError:  # Only Linux can steer. Elsewhere both servers take from one queue.
            self._sockets.pop().close()
            self._sockets.append(self._sockets[0].dup())
            self._can_steer = False
        for end in self._sockets:
            end.listen(4096)
        self.descriptors = [end.fileno() for end in self._sockets]
        self.arguments = programs.caddy_arguments(self._file)

    def _send_connections_to(self, index: int) -> None:
        """Gives the kernel a program of one instruction, which returns the socket's index."""
        code = array.array("B", struct.pack("HBBI", _BPF_RETURN, 0, 0, index))
        program = struct.pack("HP", 1, code.buffer_info()[0])
        self._sockets[0].setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, program)

    async def prepare(self, file: ProxyFile, certificates: str) -> None:
        replace_file(self._file, file(Supervised(self._admin, self.descriptors[self._serving])))

    async def apply(self, file: ProxyFile, certificates: str) -> None:
        other = 1 - self._serving
        text = file(Supervised(self._admin, self.descriptors[other]))
        loading = asyncio.ensure_future(ask_admin(self._admin, "/load", text))
        try:
            await asyncio.wait([loading], timeout=0.5)  # a refusal is quick
            if self._can_steer and not loading.done():
                self._send_connections_to(other)
            status, body = await loading
            if status != 200 or '"error":' in body:  # after a warning, it is 200 either way
                raise ProxyRefused(body.strip().rpartition('"error":')[2].strip('"}')[-500:])
            replace_file(self._file, text)
            self._serving = other
        finally:
            if self._can_steer:
                self._send_connections_to(self._serving)
