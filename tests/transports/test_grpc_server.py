"""The quick server and the one that it falls back on must behave alike."""

import asyncio
import socket
from types import SimpleNamespace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from authz.loopback.network import free_address
from authz.service.proxy_files import ProxyFiles
from authz.settings.model import Tls
from authz.telemetry import log
from authz.transports import grpc_core, grpc_health, grpc_server
from authz.transports.certificates import Certificates, CurrentTls
from authz.transports.grpc_calls import Methods
from tests.support.certs import Authority

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["quick", "fallback"])
async def start(request, monkeypatch):
    if request.param == "fallback":  # as if a new grpcio had changed its private interface
        monkeypatch.delattr(grpc_core.cygrpc, "CompletionQueue")
    servers = []

    async def start(credentials=None):
        made = SimpleNamespace(address=str(address := free_address()), began=asyncio.Event())
        made.service = SimpleNamespace(draining=False, proxy_files=ProxyFiles())
        made.released, health = asyncio.Event(), grpc_health.Health(made.service)

        async def slow(message, _):
            made.began.set()
            await made.released.wait()
            return message

        async def broken(*_):
            raise KeyError("hush")

        async def echo(message, metadata):
            return message + dict(metadata).get("more", "").encode()

        unary = {"/t/Slow": slow, "/t/Broken": broken, "/t/Echo": echo}
        methods = Methods(
            unary | {grpc_health.CHECK: health.check}, {grpc_health.WATCH: health.watch}
        )
        log.take()
        made.server = await grpc_server.start(methods, address, credentials, 1000)
        assert ("grpc_fallback" in log.take()) == (request.param == "fallback")
        servers.append(made.server)
        return made

    yield start
    for server in servers:
        await server.stop(0)


async def code_of(call):
    (result,) = await asyncio.gather(call, return_exceptions=True)
    assert "hush" not in str(result)
    return result.code().name if isinstance(result, Exception) else "OK"


async def test_calls_their_limits_and_their_deadlines(start):
    made = await start()
    async with grpc.aio.insecure_channel(made.address) as channel:
        echo, texts = channel.unary_unary("/t/Echo"), [b"%d" % n for n in range(4000)]
        answers = await asyncio.gather(*(echo(text, metadata=[("more", "!")]) for text in texts))
        assert answers == [text + b"!" for text in texts]
        assert await code_of(echo(bytes(2 * 2**20))) == "RESOURCE_EXHAUSTED"
        assert await code_of(channel.unary_unary("/t/Other")(b"")) == "UNIMPLEMENTED"
        assert await code_of(channel.unary_unary("/t/Broken")(b"")) == "UNAVAILABLE"
        assert (
            await code_of(channel.unary_unary("/t/Slow")(b"", timeout=0.2)) == "DEADLINE_EXCEEDED"
        )
        made.released.set()
        assert await echo(b"") == b""


async def test_health_can_be_checked_and_watched(start):
    made = await start()
    async with grpc.aio.insecure_channel(made.address) as channel:
        stub, whole = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest()
        assert await code_of(stub.Check(health_pb2.HealthCheckRequest(service="x"))) == "NOT_FOUND"
        watch, answer = stub.Watch(whole), health_pb2.HealthCheckResponse
        assert (await watch.read()).status == (await stub.Check(whole)).status == answer.SERVING
        made.service.draining = True
        assert (await watch.read()).status == (await stub.Check(whole)).status == answer.NOT_SERVING
        await made.server.stop(0.2)  # an open watch does not hold it for ever


async def test_stopping_lets_an_open_call_finish(start):
    made = await start()
    async with grpc.aio.insecure_channel(made.address) as channel:
        call = channel.unary_unary("/t/Slow")(b"late")
        await made.began.wait()
        stopping = asyncio.ensure_future(made.server.stop(30))
        await asyncio.sleep(0.1)
        assert not stopping.done()
        made.released.set()
        assert await call == b"late"
        await stopping


async def test_mutual_tls(start, stack):
    authority = Authority(stack)
    files = Certificates.read(Tls(cert=authority.cert, key=authority.key, client_ca=authority.ca))
    made, codes = await start(CurrentTls(files).for_grpc()), []
    for own in ((files.key, files.chain), ()):
        trust = grpc.ssl_channel_credentials(files.client_ca, *own)
        async with grpc.aio.secure_channel(made.address, trust) as channel:
            codes.append(await code_of(channel.unary_unary("/t/Echo")(b"")))
    assert codes == ["OK", "UNAVAILABLE"]


async def test_the_quick_server_is_not_used_if_its_trial_call_comes_back_changed(monkeypatch):
    monkeypatch.setattr(grpc_server, "_call_echo", lambda _: b"changed")
    log.take()
    server = await grpc_server.start(Methods({}), free_address(), None, 100)
    await server.stop(0)
    assert "grpc_fallback" in log.take()


async def test_the_quick_server_says_so_if_it_cannot_listen():
    with socket.create_server(address := free_address()), pytest.raises(OSError, match="listen"):
        grpc_core.CoreServer(Methods({}), str(address), None, [])
