"""A TCP relay: a load balancer whose target can be changed, or a long way to a server."""

import asyncio
import contextlib
import threading

from authz.loopback.network import free_address


class Relay:
    """As with a Kubernetes Service, an open connection stays with the target that it had."""

    def __init__(self, stack, target, delay=0):
        self.address, self.target, self.connections = free_address(), target, 0
        self._delay = delay
        loop = asyncio.new_event_loop()
        threading.Thread(target=loop.run_forever, daemon=True).start()
        starting = asyncio.start_server(self._relay, *self.address)
        server = asyncio.run_coroutine_threadsafe(starting, loop).result()
        stack.callback(loop.call_soon_threadsafe, server.close)

    async def _relay(self, reader, writer):
        self.connections += 1
        with contextlib.suppress(OSError), contextlib.closing(writer):
            if isinstance(self.target, str):
                far_reader, far_writer = await asyncio.open_unix_connection(self.target)
            else:
                far_reader, far_writer = await asyncio.open_connection(*self.target)
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65536):
                await asyncio.sleep(self._delay)
                writer.write(data)
