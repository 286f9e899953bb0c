import asyncio

import pytest

from authz.loopback.network import free_address
from authz.supervision.channel import Serve
from authz.supervision.pool import WorkerPool
from tests.support.core import config


@pytest.mark.anyio
async def test_the_limit_on_silence_does_not_cover_a_workers_start():
    settings, reports = config(listen={"grpc": "off", "http": str(free_address())}), []
    pool = WorkerPool(
        lambda: [Serve(1, settings, {}, None)], lambda: 0.01, lambda *got: reports.append(got)
    )
    await asyncio.wait_for(pool.run(0), 60)  # it is replaced once it has served, and is silent
    assert reports
