"""A real HTTP server whose answers a test sets: a provider, an app, or an authorizer."""

import contextlib
import json
import socket
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from authz.demo.stack import free_address


@dataclass
class Reply:
    body: object = None
    status: int = 200
    headers: dict = field(default_factory=dict)
    delay: float = 0


class Remote:
    def __init__(self):
        self.address = free_address()
        self.url = f"http://{self.address}"
        self.routes = {}  # path, or * for any other -> a JSON value, a Reply, or a function of the request
        self.requests = []
        self._connections = []
        self._server = None

    def __enter__(self):
        remote, self._stopped = self, threading.Event()

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def answer(self):
                self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
                seen = type("Seen", (), {k: getattr(self, k) for k in ("path", "headers", "body")})
                remote.requests.append(seen)
                remote._connections.append(self.connection)
                reply = remote.routes.get(self.path, remote.routes.get("*", Reply(status=404)))
                reply = reply(seen) if callable(reply) else reply
                reply = reply if isinstance(reply, Reply) else Reply(reply)
                remote._stopped.wait(reply.delay)
                data = (
                    reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
                )
                self.send_response(reply.status)
                for name, value in {"content-length": len(data), **reply.headers}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else data)

            do_GET = do_HEAD = do_POST = answer

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 256

            def handle_error(self, *_):
                pass

        self._server = Server(self.address, Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stop()

    start = __enter__

    def stop(self):
        self._stopped.set()
        self._server.shutdown()
        self._server.server_close()
        for connection in self._connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
