"""An app behind the proxy. It answers with what it was sent, and echoes over WebSockets."""

import asyncio
import threading

from aiohttp import web

from authz.loopback.network import free_address


class App:
    def __init__(self, stack):
        self.address, self.seen = free_address(), []
        self.url = f"http://{self.address}"
        loop = asyncio.new_event_loop()
        threading.Thread(target=loop.run_forever, daemon=True).start()
        runner = asyncio.run_coroutine_threadsafe(self._start(), loop).result()
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        self.stop = lambda: asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        stack.callback(self.stop)

    async def _start(self):
        runner = web.ServerRunner(web.Server(self._answer, access_log=None), shutdown_timeout=1)
        await runner.setup()
        await web.TCPSite(runner, *self.address).start()
        return runner

    async def _answer(self, request):
        if request.headers.get("upgrade") == "websocket":
            socket = web.WebSocketResponse()
            await socket.prepare(request)
            async for message in socket:
                await socket.send_str(f"{message.data} {request.headers.get('cookie')}")
            return socket
        size = 0
        async for chunk in request.content.iter_any():
            size += len(chunk)
        headers = {name.lower(): value for name, value in request.headers.items()}
        seen = {"app": request.method, "target": request.raw_path, "headers": headers, "size": size}
        self.seen.append(seen)
        answer = {
            "cache-control": "public",
            "location": "/next",
            "x-accel-redirect": "/.electric-authz",
        }
        return web.json_response(seen, headers=answer)
