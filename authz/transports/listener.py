"""An HTTP listener inside a process's own event loop."""

import asyncio
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from authz.settings.values import Address
from authz.transports.http import Handler, HttpConnection


def bind(address: Address, shared: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    both = address.host == "::"
    return socket.create_server(address, family=family, reuse_port=shared, dualstack_ipv6=both)


@dataclass
class Listener:
    handler: Handler
    address: Address | Path
    tls: ssl.SSLContext | None = None
    max_body: int = 0
    max_head: int = 256 * 1024
    _connections: set[HttpConnection] = field(default_factory=set)
    _servers: list[asyncio.Server] = field(default_factory=list)

    def _connect(self) -> HttpConnection:
        return HttpConnection(self.handler, self.max_head, self.max_body, self._connections)

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        if isinstance(self.address, Path):
            self._servers.append(await loop.create_unix_server(self._connect, self.address))
            return
        # uvloop accepts one connection for each descriptor in a turn of the loop. With only one,
        # a burst of new connections waits long behind a busy worker's requests.
        first = bind(self.address, shared=True)
        for end in (first, *(first.dup() for _ in range(15))):
            server = await loop.create_server(self._connect, sock=end, ssl=self.tls, backlog=4096)
            self._servers.append(server)

    def drain_connections(self) -> None:
        """Behind a load balancer, only a new connection can reach another replica."""
        for connection in self._connections:
            connection.close_after_next_answer()

    async def stop(self, grace: float) -> None:
        for server in self._servers:
            server.close()
        for _ in range(int(grace * 20)):
            for connection in list(self._connections):
                connection.close_when_done()
            if not self._connections:
                return
            await asyncio.sleep(0.05)
