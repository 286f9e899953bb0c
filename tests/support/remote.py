"""A real HTTP server whose answers a test sets: a provider, an app, or an authorizer."""

import contextlib
import json
import select
import socket
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from authz.loopback.network import free_address


@dataclass
class Reply:
    body: object = None
    status: int = 200
    headers: dict = field(default_factory=dict)
    delay: float = 0


def _table_for(path):
    """What Electric answers when the service asks about a table or a filter, or else None."""
    if "/v1/shape?" not in path or "&cache-buster=" not in path:
        return None
    if "&offset=now&subset__limit=0&" not in path and "&log=changes_only&offset=now&c" not in path:
        return None
    schema = {name: {"type": "text"} for name in ("org_id", "title", "secret_note", "owner_id")}
    schema["id"] = {"type": "int4", "pk_index": 0, "not_null": True}
    headers = {"electric-server": "ElectricSQL/1.7.12", "electric-schema": json.dumps(schema)}
    return Reply([], headers=headers)


class Remote:
    def __init__(self, tls=None, host="127.0.0.1"):
        self.address = free_address()._replace(host=host)
        self.url = f"{'https' if tls else 'http'}://{self.address}"
        self._tls = tls
        self.routes = {}  # path, or * for any other -> a JSON value, a Reply, or a function of the request
        self.requests = []
        self.describes_tables = True  # as Electric would, apart from `routes` and `requests`
        self._connections = []
        self._server = None

    def __enter__(self):
        remote, self._stopped = self, threading.Event()

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def answer(self):
                self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
                while self.headers["transfer-encoding"] == "chunked":
                    size = int(self.rfile.readline(), 16)
                    self.body += self.rfile.read(size + 2)[:-2]
                    if not size:
                        break
                seen = type("Seen", (), {k: getattr(self, k) for k in ("path", "headers", "body")})
                remote._connections.append(self.connection)
                reply = _table_for(self.path) if remote.describes_tables else None
                if not reply:
                    remote.requests.append(seen)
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

            def do_CONNECT(self):
                """As an egress proxy, for which every name is this machine."""
                remote.requests.append(self)
                with socket.create_connection(
                    ("127.0.0.1", int(self.path.rpartition(":")[2]))
                ) as far:
                    self.send_response(200)
                    self.end_headers()
                    other = {far: self.connection, self.connection: far}
                    while data := (end := select.select(list(other), [], [])[0][0]).recv(65536):
                        other[end].sendall(data)
                self.close_connection = True

            do_GET = do_HEAD = do_POST = answer

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 256
            address_family = socket.AF_INET6 if ":" in self.address.host else socket.AF_INET

            def handle_error(self, *_):
                pass

        self._server = Server(self.address, Handler)
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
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


def slow_facts(remote, count, seconds, table="items"):
    """A policy whose only rule waits for one fact after another."""
    remote.routes["/fact"] = Reply({"ok": True}, delay=seconds)
    names = [f"f{number}" for number in range(count)]
    facts = {n: {"authorizer": "slow", "input": f'["{n}"]', "value": "answer.ok"} for n in names}
    rule = {"when": " && ".join(f"facts.{name}" for name in names), "all_rows": True}
    shapes = {"items": {"table": table, "rules": [rule]}}
    return {
        "authorizers": {"slow": {"url": f"{remote.url}/fact"}},
        "facts": facts,
        "shapes": shapes,
    }
