"""One connection, byte by byte."""

import asyncio
import tracemalloc

import pytest

from authz.loopback.network import free_address
from authz.transports.listener import Listener

pytestmark = pytest.mark.anyio


async def echo(request):
    await asyncio.sleep(0.1 if request.path == b"/slow" else 0)
    if request.path == b"/bug":
        raise KeyError("hush")
    if request.path == b"/cancelled":
        raise asyncio.CancelledError
    if request.path == b"/headers":
        return 200, b"", b"%a" % request.headers
    return 200, b"", b"[%b %a]" % (request.target, request.body)


@pytest.fixture
async def listener():
    listener = Listener(echo, free_address(), max_body=4, max_head=1000)
    await listener.start()
    yield listener
    await listener.stop(1)


async def exchange(listener, *pieces):
    reader, writer = await asyncio.open_connection(*listener.address)
    for piece in pieces:
        writer.write(piece)
        await asyncio.sleep(0.01)
    answer = await asyncio.wait_for(reader.read(), 10)
    writer.close()
    return answer


def request(line, *headers, body=b""):
    return b"\r\n".join([line + b" HTTP/1.1", *headers, b"", body])


LAST = request(b"GET /last", b"Connection: close")


async def test_answers_come_in_the_order_asked(listener):
    chunked = request(
        b"POST /b?q", b"Transfer-Encoding: chunked", body=b"1\r\nx\r\n1\r\ny\r\n0\r\n\r\n"
    )
    answer = await exchange(
        listener, request(b"GET /slow") + chunked[:20], chunked[20:] + request(b"HEAD /c") + LAST
    )
    assert answer.count(b"HTTP/1.1 200") == 4
    assert [part.partition(b"]")[0] for part in answer.split(b"[")[1:]] == [
        b"/slow b''",
        b"/b?q b'xy'",
        b"/last b''",
    ]


async def test_a_long_body_is_cut_off_and_never_read_as_a_request(listener):
    hidden = request(b"GET /hidden")
    head = request(b"POST /a", b"Content-Length: %d" % (5 + len(hidden)))
    answer = await exchange(listener, head + b"12345", hidden + LAST)
    assert (b"[/a b'12345']" in answer, b"/hidden" in answer, b"/last" in answer) == (
        True,
        False,
        True,
    )


async def test_an_upgrades_body_counts_as_not_seen(listener):
    hidden = request(b"GET /hidden")
    upgrade = request(
        b"POST /a", b"Connection: upgrade", b"Upgrade: x", b"Content-Length: %d" % len(hidden)
    )
    answer = await exchange(listener, upgrade + hidden)
    assert (answer.endswith(b"[/a None]"), b"connection: close" in answer) == (True, True)


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"junk\r\n\r\n", 400),
        (request(b"POST /a", b"Content-Length: 1", b"Transfer-Encoding: chunked"), 400),
        (b"GET /" + b"a" * 2000, 400),
        (request(b"GET /bug"), 503),
    ],
    ids=["junk", "two lengths", "endless", "a bug"],
)
async def test_what_goes_wrong_ends_the_connection(listener, sent, status):
    answer = await exchange(listener, sent)
    assert (answer.startswith(b"HTTP/1.1 %d" % status), b"hush" in answer) == (True, False)


async def test_stopping_finishes_what_is_under_way():
    has_begun = asyncio.Event()

    async def announce(request):
        has_begun.set()
        return await echo(request)

    listener = Listener(announce, free_address(), max_body=4, max_head=1000)
    await listener.start()
    slow = asyncio.create_task(exchange(listener, request(b"GET /slow")))
    await has_begun.wait()
    await listener.stop(5)
    assert (await slow).endswith(b"connection: close\r\n\r\n[/slow b'']")


async def test_a_trailer_is_not_a_header(listener):
    ending = b"0\r\nX-Org: late\r\n\r\n"
    sent = request(b"POST /headers", b"Transfer-Encoding: chunked", body=ending)
    answer = await exchange(listener, sent + LAST)
    assert (b"chunked" in answer, b"late" in answer) == (True, False)


async def test_a_cancelled_decision_is_answered(listener):
    assert (await exchange(listener, request(b"GET /cancelled"))).startswith(b"HTTP/1.1 503")


async def test_a_listener_that_takes_no_body_does_not_wait_for_one():
    listener = Listener(echo, free_address(), max_body=0, max_head=1000)
    await listener.start()
    answer = await exchange(
        listener, request(b"POST /a", b"Content-Length: 1", b"Connection: close", body=b"x")
    )
    await listener.stop(1)
    assert answer.startswith(b"HTTP/1.1 400")


async def test_an_idle_connection_does_not_hold_its_last_request():
    async def no_content(_):
        return 204, b"", b""

    large = b"a" * 200_000
    sent = request(b"POST /" + large, b"Cookie: " + large, b"Content-Length: 200000", body=large)
    listener = Listener(no_content, free_address(), max_body=len(large), max_head=len(sent))
    await listener.start()
    reader, writer = await asyncio.open_connection(*listener.address)
    tracemalloc.start()
    try:
        writer.write(sent)
        assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 204 No Content\r\n\r\n"
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        writer.close()
        await listener.stop(1)
    assert held < 100_000
