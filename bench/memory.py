"""How much one worker grows while it refuses requests that are all different."""

import asyncio
import itertools
import re
import time
from collections.abc import Callable, Iterable
from typing import Any

import aiohttp
import grpc
from aiohttp import web
from yarl import URL

from authz.loopback.network import free_address
from authz.loopback.stack import StackError
from authz.settings.model import Limits
from authz.transports import ext_authz_pb2 as pb
from authz.transports.ext_authz import CHECK
from bench import common, refusals
from bench.common import Replica
from harness.stack import Stack

MAX_GROWTH = 50  # MB
_AT_ONCE = 4
_MAX_SECONDS = 1200
_MAX_HEADER = 1024 * 1024  # an answer may repeat the origin


class _Proxy:
    """Asks as Caddy does, as Envoy does by HTTP, or as Envoy does by gRPC."""

    def __init__(self, replica: Replica, session: aiohttp.ClientSession, channel: Any) -> None:
        self._addresses, self._session = replica.addresses, session
        self._check = channel.unary_unary(CHECK)

    async def status_of(self, request: refusals.Sent, way: str) -> int:
        if way == "grpc" and not request.needs_http:
            answer = pb.CheckResponse.FromString(await self._check(request.by_grpc()))
            return answer.denied_response.status.code or 200
        method, target, headers, body = request.by_http(way)
        address = self._addresses["public" if request.is_for_gatekeeper else "http"]
        url = URL(f"http://{address}{target}", encoded=True)
        async with self._session.request(method, url, headers=headers, data=body or None) as got:
            await got.read()
            return got.status


async def _measure(stack: Stack, count: int, only: str) -> tuple[int, float, float, float]:
    """The number of kinds, and the worker's MB before, after and at the most."""
    app = free_address()
    kinds = [k for k in refusals.kinds(Limits(), f"http://{app}").items() if re.search(only, k[0])]
    if not kinds:
        raise StackError("--only matches no kind of refused request")
    replica = Replica(stack, f"http://{app}", sections=refusals.policy(f"http://{app}"))
    worker, numbers = common.family(replica.process)[1:], itertools.count()
    samples: list[float] = []
    server = await asyncio.get_running_loop().create_server(
        web.Server(refusals.app, max_field_size=_MAX_HEADER), *app
    )
    deadline = time.monotonic() + _MAX_SECONDS

    async def send(turns: Iterable[tuple[str, tuple[str, Callable[[int], Any]]]]) -> None:
        for way, (name, make) in turns:
            status = await proxy.status_of(make(next(numbers)), way)
            if status == 200 or status >= 500:
                raise StackError(f"a request of the kind `{name}` got {status}")
            if time.monotonic() > deadline:
                raise StackError(f"the refusals took over {_MAX_SECONDS} s")
            samples.append(common.megabytes(worker))

    async with (
        server,
        aiohttp.ClientSession(max_field_size=_MAX_HEADER) as session,
        grpc.aio.insecure_channel(
            str(replica.addresses["grpc"]), [("grpc.enable_http_proxy", 0)]
        ) as channel,
    ):
        proxy = _Proxy(replica, session, channel)
        for way in refusals.WAYS:
            await proxy.status_of(refusals.Sent("/shapes/own"), way)
        before = common.megabytes(worker)
        turns = itertools.islice(itertools.cycle(itertools.product(refusals.WAYS, kinds)), count)
        await asyncio.gather(*(send(turns) for _ in range(_AT_ONCE)))
        replica.process.stop()
    return len(kinds), before, samples[-1], max(samples)


def run(count: int, only: str = "") -> None:
    with Stack() as stack:
        kinds, before, after, most = asyncio.run(_measure(stack, count, only))
    common.print_table(
        ["Refused requests", "Kinds", "Worker MB before", "Growth at the end", "At the most"],
        [[f"{count:,}", kinds, f"{before:.0f}", f"{after - before:.0f}", f"{most - before:.0f}"]],
    )
    if after - before >= MAX_GROWTH:
        raise StackError(f"the worker grew by {MAX_GROWTH} MB or more")
