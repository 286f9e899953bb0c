"""Replacing the service behind one address, as Kubernetes does behind a Service."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.core import items, token
from tests.support.deployment import Electric, Proxy, Service, eventually, history_for
from tests.support.relay import Relay

ANN = token(sub="ann")


@pytest.mark.parametrize(
    "kind", ["envoy", "envoy-http", "caddy", "caddy-legacy@2.8.4", "nginx", "traefik"]
)
def test_no_request_is_lost(stack, remote, kind):
    remote.routes["*"] = []
    sections = {"shapes": items({"all_rows": True}), "listen": {"drain": "3s"}} | history_for(kind)
    old, new = (Service(stack, Electric(remote.url, ""), **sections) for _ in range(2))
    listener = "grpc" if kind == "envoy" else "http"
    balancer = Relay(stack, old.addresses[listener])
    proxy, done = Proxy(stack, kind, old, authz=[balancer.address]), threading.Event()

    def keep_asking():
        seen = Counter()
        while not done.wait(0.01):
            seen[proxy.send("/v1/shape?table=items&offset=-1", ANN).status] += 1
        return seen

    with ThreadPoolExecutor() as pool:
        clients = [pool.submit(keep_asking) for _ in range(3)]
        try:
            eventually(lambda: len(remote.requests) > 20)
            old.process.popen.terminate()
            eventually(lambda: old.events("stopping"))
            balancer.target = new.addresses[listener]
            assert old.process.popen.wait(30) == 0
            served = len(remote.requests)
            eventually(lambda: len(remote.requests) > served + 50)
        finally:
            done.set()
    assert set(sum((client.result() for client in clients), Counter())) == {200}
