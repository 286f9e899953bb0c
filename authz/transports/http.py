"""HTTP/1.1 on one connection. httptools parses; a handler gets whole requests, one at a time.

An ASGI server would cost more than the decision that it carries.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import httptools

from authz.telemetry import log

_MAX_HEADERS = 1000
_MAX_WAITING = 16  # requests that were sent before the last was answered
_IDLE_SECONDS = 75  # longer than the proxies', so that they close first
_MAX_AGE_SECONDS = 60  # gives a restarted worker its share
_STATUS_LINES = {s.value: f"HTTP/1.1 {s.value} {s.phrase}\r\n".encode() for s in HTTPStatus}


@dataclass(slots=True)
class Incoming:
    method: str
    target: bytes
    headers: list[tuple[bytes, bytes]]  # names in lower case
    body: bytes | None  # cut off once it is over the limit; None if it could not be read
    keep_alive: bool

    @property
    def path(self) -> bytes:
        return self.target.partition(b"?")[0]


Answer = tuple[int, bytes, bytes]  # a status, header lines and a body
Handler = Callable[[Incoming], Awaitable[Answer]]


def header_lines(headers: Iterable[tuple[str, str]]) -> bytes:
    lines = [f"{name}: {value}" for name, value in headers]
    if not all(line.isprintable() for line in lines):
        raise ValueError("a header would span lines")
    return "".join(f"{line}\r\n" for line in lines).encode()


def text_answer(status: int, text: str) -> Answer:
    return status, b"content-type: text/plain\r\n", f"{text}\n".encode()


def _announces_a_body(header: tuple[bytes, bytes]) -> bool:
    return header[0] in (b"content-length", b"transfer-encoding") and header[1] != b"0"


class HttpConnection(asyncio.Protocol):
    _transport: Any

    def __init__(
        self, handler: Handler, max_head: int, max_body: int, connections: set["HttpConnection"]
    ) -> None:
        self._handler = handler
        self._max_head, self._max_body = max_head, max_body
        self._connections = connections
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpRequestParser(self)
        self._waiting: deque[Incoming] = deque()
        self._task: asyncio.Task[None] | None = None
        self._answered_at = self._loop.time()
        self._closes_at = self._answered_at + _MAX_AGE_SECONDS
        self._begin_message()

    def _begin_message(self) -> None:
        self._received = self._body_size = 0
        self._target = b""
        self._headers: list[tuple[bytes, bytes]] = []
        self._chunks: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        self._connections.add(self)
        self._idle_check = self._loop.call_later(_IDLE_SECONDS, self._close_if_idle)

    def connection_lost(self, _: Exception | None) -> None:
        self._connections.discard(self)
        self._idle_check.cancel()
        self._waiting.clear()
        if self._task:  # nobody is left to answer
            self._task.cancel()
        del self._parser  # it refers back to us

    def _close_if_idle(self) -> None:
        """A request that trickles in counts as idle too."""
        left = self._answered_at + _IDLE_SECONDS - self._loop.time()
        if left <= 0 and not self._task:
            self._transport.abort()
        else:
            self._idle_check = self._loop.call_later(max(left, 1), self._close_if_idle)

    def pause_writing(self) -> None:
        self._closes_at = 0  # the client is not reading, so it gets no more answers

    def close_after_next_answer(self) -> None:
        self._closes_at = 0

    def close_when_done(self) -> None:
        self._closes_at = 0
        if not (self._task or self._received):
            self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            pass  # it is answered like any other, and then closed
        except httptools.HttpParserError:
            return self._refuse("The request is not valid HTTP.")
        too_large = self._received > self._max_head + self._max_body
        if too_large or len(self._headers) > _MAX_HEADERS or len(self._waiting) > _MAX_WAITING:
            self._refuse("The request is too large.")

    def _refuse(self, cause: str) -> None:
        if not self._task:  # else it would pass for the answer to an earlier request
            self._send(text_answer(400, cause), "GET", keep_alive=False)
        self._transport.close()

    # httptools calls these.

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers.append((name.lower(), value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        self._head_length = len(self._headers)  # trailers come by on_header too
        if not self._max_body and any(map(_announces_a_body, self._headers)):
            # A client could otherwise hold the connection, by never sending the body.
            raise ValueError("this listener takes no body")

    def on_body(self, chunk: bytes) -> None:
        if self._body_size <= self._max_body:
            self._chunks.append(chunk)
            self._body_size += len(chunk)

    def on_message_complete(self) -> None:
        if len(self._headers) > _MAX_HEADERS:
            return  # `data_received` refuses it
        del self._headers[self._head_length :]
        parser, is_plain = self._parser, not self._parser.should_upgrade()
        body = b"".join(self._chunks) if is_plain else None  # the parser skips an upgrade's
        method, keep_alive = parser.get_method().decode(), is_plain and parser.should_keep_alive()
        self._waiting.append(Incoming(method, self._target, self._headers, body, keep_alive))
        self._begin_message()
        self._task = self._task or self._loop.create_task(self._answer_all())

    async def _answer_all(self) -> None:
        try:
            while self._waiting and not self._transport.is_closing():
                request = self._waiting.popleft()
                self._send(await self._handler(request), request.method, request.keep_alive)
        except (Exception, asyncio.CancelledError) as error:
            if not (isinstance(error, asyncio.CancelledError) and self._transport.is_closing()):
                log.bug(error)
            self._send(text_answer(503, "It failed; see the service's log."), "GET", False)
        self._task = None

    def _send(self, answer: Answer, method: str, keep_alive: bool) -> None:
        status, lines, body = answer
        if self._transport.is_closing():
            return
        self._answered_at = self._loop.time()
        stays_open = keep_alive and self._answered_at < self._closes_at
        length = b"" if status == 204 else b"content-length: %d\r\n" % len(body)
        end = b"\r\n" if stays_open else b"connection: close\r\n\r\n"
        body = b"" if method == "HEAD" else body
        self._transport.write(b"".join((_STATUS_LINES[status], lines, length, end, body)))
        if not stays_open:
            self._transport.close()
