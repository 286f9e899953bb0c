"""An HTTP listener inside a process's own event loop."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Iterator

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from authz.servers.asgi import App
from authz.settings.values import Address

_MAX_HEADERS = 1000


def bind(address: Address, shared: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    both = address.host == "::"
    return socket.create_server(address, family=family, reuse_port=shared, dualstack_ipv6=both)


def _limited_to(most: int) -> type[HttpToolsProtocol]:
    class Limited(HttpToolsProtocol):
        """uvicorn would buffer headers without end."""

        received = 0

        def data_received(self, data: bytes) -> None:
            self.received += len(data)
            if self.received > most or len(self.headers or ()) > _MAX_HEADERS:
                self.send_400_response("The request is too large.")
            else:
                super().data_received(data)

        def on_message_complete(self) -> None:
            self.received = 0
            super().on_message_complete()

    return Limited


class Listener(uvicorn.Server):
    def __init__(
        self,
        app: App,
        address: Address,
        tls: ssl.SSLContext | None = None,
        max_request: int = 256 * 1024,
    ) -> None:
        self._address = address
        config = uvicorn.Config(
            app,
            interface="asgi3",
            http=_limited_to(max_request),
            ws="none",
            lifespan="off",
            backlog=4096,
            timeout_keep_alive=75,  # longer than the proxies', so that they close first
            limit_connection_max_age=60,  # gives a restarted worker its share
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            date_header=False,
        )
        config.load()
        config.ssl = tls
        super().__init__(config)

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # signals are the supervisor's

    async def start(self) -> None:
        # uvloop accepts one connection for each descriptor in a turn of the loop. With only one,
        # a burst of new connections waits long behind a busy worker's requests.
        first = bind(self._address, shared=True)
        sockets = [first, *(first.dup() for _ in range(15))]
        self._task = asyncio.create_task(self.serve(sockets))
        while not self.started:
            if (await asyncio.wait([self._task], timeout=0.005))[0]:
                raise OSError(f"cannot listen on {self._address}") from self._task.exception()

    async def stop(self, grace: float) -> None:
        self.should_exit = True
        await asyncio.wait([self._task], timeout=grace)
