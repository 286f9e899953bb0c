"""What holds for a check, whichever transport carries it."""

import asyncio
import json

import grpc
import pytest

from authz.decision.request import Request
from authz.loopback.network import free_address
from authz.service.check import Service
from authz.service.shadow import Shadow
from authz.telemetry import log, metrics
from authz.transports import ext_authz, grpc_core, grpc_server
from authz.transports import ext_authz_pb2 as pb
from authz.transports.forward_auth import ForwardAuth
from authz.transports.grpc_calls import Methods
from authz.transports.listener import Listener
from tests.support.core import API, KeyPair, config, items, running, sent_headers, token
from tests.support.remote import Reply, slow_facts

pytestmark = pytest.mark.anyio
BEARER = f"Bearer {token(org_id='a')}"


def check(service, bearer=BEARER):
    return service.check(
        {}, lambda: Request("GET", "/shapes/items", sent_headers(authorization=bearer)), b""
    )


def decisions():
    lines = map(json.loads, log.take().splitlines())
    return [(line["event"], line.get("status"), line.get("reason")) for line in lines]


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
async def service(remote):
    async with running(**slow_facts(remote, count=9, seconds=0.3)) as runtime:
        log.take()
        yield Service(runtime)


async def test_a_check_ends_at_its_deadline_and_the_log_says_what_the_client_got(service, remote):
    service.runtime.checks.deadline = 0.45
    outcome = await check(service)
    assert (outcome.status, "over 0.45s" in outcome.message) == (503, True)
    assert (outcome.record.subject, outcome.record.shape) == ("someone", "items")
    await asyncio.sleep(0.5)
    assert decisions() == [("decision", 503, "deadline_exceeded")]
    assert len(remote.requests) <= 2


async def ask_by_http(service):
    listener = Listener(ForwardAuth(service), free_address())
    await listener.start()
    _, writer = await asyncio.open_connection(*listener.address)
    writer.write(
        f"GET /ext-authz/shapes/items HTTP/1.1\r\nauthorization: {BEARER}\r\n\r\n".encode()
    )
    return listener, writer.close


async def ask_by_grpc(service):
    methods = Methods({ext_authz.CHECK: ext_authz.Authorization(service).check})
    server = await grpc_server.start(methods, address := free_address(), None, 1000)
    log.take()
    headers = [pb.Header(key=b"authorization", value=BEARER.encode())]
    http = pb.HttpRequest(method="GET", path=b"/shapes/items", headers=headers)
    message = pb.CheckRequest(attributes={"request": {"http": http}}).SerializeToString()
    channel = grpc.aio.insecure_channel(str(address))
    call = channel.unary_unary(ext_authz.CHECK)(message)
    return server, lambda: channel and call.cancel()


@pytest.mark.parametrize("way", ["http", "grpc", "grpc fallback"])
async def test_a_check_ends_when_its_proxy_leaves(service, remote, monkeypatch, way):
    if way == "grpc fallback":
        monkeypatch.delattr(grpc_core.cygrpc, "CompletionQueue")
    server, leave = await (ask_by_http if way == "http" else ask_by_grpc)(service)
    await until(lambda: remote.requests)
    leave()
    await until(lambda: log.lines)
    asked = len(remote.requests)
    await asyncio.sleep(0.5)
    await server.stop(0)
    assert decisions() == [("decision", 499, "proxy_left")]
    assert len(remote.requests) == asked


async def test_a_policy_is_closed_after_its_last_check_and_no_sooner(remote):
    async with running(**slow_facts(remote, count=3, seconds=0.1)) as old:
        service = Service(old)
        under_way = asyncio.create_task(check(service))
        await until(lambda: remote.requests)
        async with running(old, shapes=items({"when": "false", "all_rows": True})) as new:
            service.runtime = new
            closing = asyncio.create_task(old.close())
            assert (await check(service)).reason == "no_matching_rule"
            assert (await under_way).reason == "allowed"
            await asyncio.wait_for(closing, 2)


async def test_a_shadow_counts_in_no_live_metric(remote):
    pair = KeyPair()
    remote.routes = {"/jwks": {"keys": [pair.jwk()]}, "/acl": Reply({"ok": True})}
    ask = {"authorizer": "acl", "input": "{}", "allow": "answer.ok"}
    other = config(
        issuers=[API, {"name": "new", "jwks_url": f"{remote.url}/jwks", "audience": "api"}],
        authorizers={"acl": {"url": f"{remote.url}/acl", "cache": "1m"}},
        shapes=items(
            {"ask": ask, "where": "org_id = $1", "params": ["claims.org_id"]},
            accept=["shared_subjects"],
        ),
    )
    async with running(shapes=items()) as live:
        service = Service(live)
        await check(service)
        metrics.take()
        await check(service)
        alone = metrics.take()

        service.shadow = Shadow(other, 1, live.config)
        await service.shadow.start()
        await check(service)
        await until(lambda: metrics.SHADOW.series("items", "same") in metrics.counts)
        await service.shadow.close()

    def of_live(counts):
        names = {"shadow", "shadow:acl", "decision_seconds"}
        return {series: count for series, count in counts.items() if names.isdisjoint(series)}

    assert of_live(metrics.take()) == of_live(alone) != {}
