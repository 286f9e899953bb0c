"""What `serve --shadow` costs live requests, at a steady rate and at full load."""

import asyncio
import json
import socket
import statistics
import time
from operator import truediv

from authz.loopback.network import free_address
from authz.loopback.stack import StackError
from bench import common, users
from bench.client import Client
from bench.common import Replica
from bench.load import Load
from harness.stack import Stack

_NONE = "None"
_PAUSE = 0.003  # between steady requests, which leaves the worker time for the shadow


def _replicas(stack: Stack) -> dict[str, Replica]:
    electric, silent = common.start_static_upstream(stack), free_address()
    stack.enter_context(socket.create_server(silent, backlog=4096))  # it never answers
    ask = {"authorizer": "silent", "input": "claims.sub", "allow": "answer"}
    asking = {
        name: shape | {"rules": [rule | {"ask": ask} for rule in shape["rules"]]}
        for name, shape in users.POLICY.items()
    }
    authorizers = {"silent": {"url": f"http://{silent}"}}
    shadows = {
        "The same policy": common.settings(electric),
        "Its authorizer hangs": common.settings(electric, shapes=asking, authorizers=authorizers),
    }
    return {_NONE: Replica(stack, electric)} | {
        name: Replica(stack, electric, options=["--shadow", stack.file("s.yaml", json.dumps(one))])
        for name, one in shadows.items()
    }


async def _steady(replica: Replica, seconds: int) -> list[float]:
    """The milliseconds of each request."""
    client = Client(replica.addresses["http"], users.tokens("ES256", 1000)[0])
    target, times = "/ext-authz" + users.TARGET.format("notes", 1), []
    end = time.perf_counter() + seconds
    while (began := time.perf_counter()) < end:
        if (await client.get(target)).status != 200:
            raise StackError("a live request was refused")
        times.append((time.perf_counter() - began) * 1000)
        await asyncio.sleep(_PAUSE)
    client.close()
    return times


def run(seconds: int, rounds: int) -> None:
    with Stack() as stack:
        replicas, tokens = _replicas(stack), users.tokens("ES256", 1000)
        loads = {
            name: Load(stack, f"http://{replica.addresses['http']}", tokens, "/ext-authz")
            for name, replica in replicas.items()
        }
        found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in replicas}
        for number in range(rounds + 1):  # the first only warms up
            for name in list(replicas)[:: -1 if number % 2 else 1]:
                times = asyncio.run(_steady(replicas[name], seconds))
                cuts, rate = statistics.quantiles(times, n=100), loads[name].run(seconds)["rate"]
                if number:
                    found[name].append((cuts[49], cuts[98], rate))
        if not replicas["Its authorizer hangs"].metric("shadow_total", result="error"):
            raise StackError("the shadow never waited for its authorizer")
    rows = []
    for name, samples in found.items():
        pairs = zip(zip(*samples, strict=True), zip(*found[_NONE], strict=True), strict=True)
        ratios = [statistics.median(map(truediv, own, base)) for own, base in pairs]
        median = statistics.median(sample[0] for sample in samples)
        rows.append([name, f"{median:.2f}", *(f"{ratio:.2f}" for ratio in ratios)])
    common.print_table(["Shadow", "Median ms", "Of none", "p99, of none", "Rate, of none"], rows)
