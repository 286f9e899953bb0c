"""grpcio's own server, without its asyncio layer, which costs more than a decision does.

`cygrpc` is private, so it is used in this file alone, and `grpc_server` tries it before use.
Each step of a call ends as an event in a queue. An event's tag is the function for the next step.
"""

import asyncio
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import grpc
from grpc._cython import cygrpc  # type: ignore[attr-defined]

from authz.telemetry import log
from authz.transports.grpc_calls import Methods, NotFound, Options

_READY_FOR = 64  # calls that can arrive between two looks at the queue
_MOST_AT_ONCE = 256  # events, before the loop turns to its other work
_Status = cygrpc.StatusCode


class CoreServer:
    def __init__(
        self,
        methods: Methods,
        address: str,
        credentials: grpc.ServerCredentials | None,
        options: Options,
    ) -> None:
        self._unary = {name.encode(): method for name, method in methods.unary.items()}
        self._streaming = {name.encode(): method for name, method in methods.streaming.items()}
        self._loop, self._tasks = asyncio.get_running_loop(), set[asyncio.Task[None]]()
        self._new_calls: list[tuple[Any, asyncio.Task[None]]] = []
        self._is_stopping, self._stopped = False, asyncio.Event()
        self._may_wait = threading.Lock()
        self._queue, self._server = cygrpc.CompletionQueue(), cygrpc.Server(tuple(options), False)
        self._server.register_completion_queue(self._queue)
        secured = credentials._credentials if credentials else None  # type: ignore[attr-defined]
        self.port: int = self._server.add_http2_port(address.encode(), secured)
        if not self.port:
            raise OSError(f"cannot listen on {address}")
        self._server.start()
        for _ in range(_READY_FOR):
            self._server.request_call(self._queue, self._queue, self._arrived)
        threading.Thread(target=self._wait_for_events, name="grpc", daemon=True).start()

    def _wait_for_events(self) -> None:
        """Only while the loop finds none itself, so that the two never fight over the GIL."""
        while self._may_wait.acquire() and not self._stopped.is_set():
            self._loop.call_soon_threadsafe(self._handle_events, self._queue.poll())

    def _handle_events(self, first: Any = None) -> None:
        self._watch_slow_calls()
        for count in range(_MOST_AT_ONCE):
            event = first if first and not count else self._queue.poll(0)
            if event.completion_type != cygrpc.CompletionType.operation_complete:
                break
            try:
                event.tag(event)
            except Exception as error:
                log.bug(error)
        if count:
            self._loop.call_soon(self._handle_events)
        else:
            self._may_wait.release()

    def _arrived(self, call: Any) -> None:
        if not self._is_stopping:
            self._server.request_call(self._queue, self._queue, self._arrived)
        if call.success:
            receive = (cygrpc.ReceiveMessageOperation(0),)
            call.call.start_server_batch(receive, partial(self._received, call))

    def _received(self, call: Any, event: Any) -> None:
        name, message = call.call_details.method, event.batch_operations[0].message()
        if message is None:  # too large, cancelled, or past its deadline
            call.call.cancel()
            return
        serve = self._stream if name in self._streaming else self._answer
        self._new_calls.append((call, self._loop.create_task(serve(call, name, message))))

    def _watch_slow_calls(self) -> None:
        """Ends each when its client leaves. Most calls are over in one turn of the loop, and are
        spared the event that this takes."""
        for call, task in self._new_calls:
            if not task.done():
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
                closed = [cygrpc.ReceiveCloseOnServerOperation(0)]
                call.call.start_server_batch(closed, _cancelling(task))
        self._new_calls.clear()

    async def _answer(self, call: Any, name: bytes, message: bytes) -> None:
        steps, status = [cygrpc.SendInitialMetadataOperation(None, 0)], _Status.unimplemented
        try:
            if method := self._unary.get(name):
                answer = await method(message, call.invocation_metadata)
                steps.append(cygrpc.SendMessageOperation(answer, 0))
                status = _Status.ok
        except NotFound:
            status = _Status.not_found
        except asyncio.CancelledError:
            status = _Status.unavailable
        except Exception as error:
            log.bug(error)
            status = _Status.unavailable
        steps.append(cygrpc.SendStatusFromServerOperation(None, status, b"", 0))
        call.call.start_server_batch(steps, _nothing)

    async def _stream(self, call: Any, name: bytes, message: bytes) -> None:
        steps = [cygrpc.SendInitialMetadataOperation(None, 0)]
        try:
            async for answer in self._streaming[name](message, call.invocation_metadata):
                sent = asyncio.Event()
                steps.append(cygrpc.SendMessageOperation(answer, 0))
                call.call.start_server_batch(steps, _setting(sent))
                steps = []
                await sent.wait()
        finally:
            call.call.cancel()

    async def stop(self, grace: float) -> None:
        self._is_stopping = True
        self._server.shutdown(self._queue, _setting(self._stopped))
        timer = self._loop.call_later(grace, self._cancel_calls)
        await self._stopped.wait()
        timer.cancel()

    def _cancel_calls(self) -> None:
        self._server.cancel_all_calls()
        for task in self._tasks:
            task.cancel()


def _setting(event: asyncio.Event) -> Callable[[Any], None]:
    return lambda _: event.set()


def _cancelling(task: asyncio.Task[None]) -> Callable[[Any], object]:
    return lambda _: task.cancel()


def _nothing(_: Any) -> None:
    pass
