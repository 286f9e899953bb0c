"""What stays in memory after many requests that all differ. `bench memory` does it at full size."""

import gc
import inspect
import itertools
import tracemalloc

import pytest
from aiohttp import test_utils

from authz.base import cache
from authz.identity.issuers import lookup
from authz.policy.authorizers import remote
from authz.service.check import Service
from authz.service.runtime import Runtime
from authz.settings.model import Config, Limits
from authz.telemetry import log
from authz.transports import ext_authz_pb2 as pb
from authz.transports.ext_authz import Authorization
from authz.transports.forward_auth import ForwardAuth
from authz.transports.gatekeeper import GatekeeperRoutes
from authz.transports.http import Incoming
from bench import refusals
from bench.refusals import Sent

pytestmark = pytest.mark.anyio
# Sizes and budgets are scaled down, so that a few requests fill each cache many times over.
LIMITS = Limits(token=3000, body=8000, target=500)
BUDGET = 30_000
EACH = 100


@pytest.fixture
async def app():
    async with test_utils.RawTestServer(refusals.app) as server:
        yield str(server.make_url(""))


@pytest.fixture
async def service(app, monkeypatch):
    monkeypatch.setattr(cache, "BUDGET", BUDGET)
    monkeypatch.setattr(remote, "_CACHE_BYTES", BUDGET)
    monkeypatch.setattr(lookup, "_MAX_CACHED_KIB", BUDGET // 1024)
    settings = refusals.policy(app) | {"electric": {"url": app, "secret": "s"}, "limits": LIMITS}
    runtime = Runtime(Config.model_validate(settings))
    yield Service(runtime)
    await runtime.close()


async def status_of(service, request, way):
    if way == "grpc" and not request.needs_http:
        answer = await Authorization(service).check(request.by_grpc(), ())
        return pb.CheckResponse.FromString(answer).denied_response.status.code or 200
    method, target, headers, body = request.by_http(way)
    raw = [(name.encode(), value.encode()) for name, value in headers.items()]
    routes = GatekeeperRoutes if request.is_for_gatekeeper else ForwardAuth
    status, _, _ = await routes(service)(Incoming(method, target.encode(), raw, body, True))
    return status


def frames_in_cycles():
    """A frame holds its request, and the collector may not run for many more of them."""
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect(0)
    gc.set_debug(0)
    names = {one.f_code.co_name for one in gc.garbage if inspect.isframe(one)}
    gc.garbage.clear()
    gc.collect(1)
    return names


async def too_much_kept(service, kinds, is_expected):
    """The kinds that leave too many bytes behind, or any frame."""
    kept = {}
    gc.disable()
    try:
        for name, make in kinds.items():
            first, *others = map(make, range(1 + EACH))
            await status_of(service, first, "envoy")  # whatever is made once
            gc.collect(1)
            tracemalloc.start()
            for request, way in zip(others, itertools.cycle(refusals.WAYS)):
                status = await status_of(service, request, way)
                assert is_expected(status), (name, status)
            log.take()
            frames, (size, _) = frames_in_cycles(), tracemalloc.get_traced_memory()
            tracemalloc.stop()
            if frames or size > 5 * BUDGET:  # libraries have small caches of their own
                kept[name] = size, frames
    finally:
        tracemalloc.stop()
        gc.enable()
    return kept


async def test_refused_requests_leave_little_behind(service, app):
    kinds = refusals.kinds(LIMITS, app)
    assert await too_much_kept(service, kinds, lambda status: 200 < status < 500) == {}


async def test_allowed_requests_leave_little_behind(service):
    names = ",".join(f"a{n}" for n in range(50))
    kinds = {
        "columns": lambda n: Sent(f"/shapes/open?columns=b{n},{names}"),
        "where": lambda n: Sent(f"/shapes/open?where=a='{n:0300}'"),
        "origin": lambda n: Sent("/lists/a", {"origin": f"https://{n:04000}.example.com"}),
        "stale cookie": lambda n: Sent("/shapes/lenient", {"cookie": f"login={n:04000}"}),
    }
    assert await too_much_kept(service, kinds, lambda status: status == 200) == {}
