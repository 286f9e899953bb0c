"""IPv6, an Electric under a path, and certificates that are renewed under load."""

import asyncio
import shutil
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from authz.diagnosis.doctor import Doctor
from authz.loopback.network import free_address
from tests.support.cases import GOOD, A, url
from tests.support.certs import Authority
from tests.support.core import API, GATEKEEPER_SECRET, items, token
from tests.support.deployment import ITEMS, Electric, Proxy, Service, eventually, history_for, send
from tests.support.remote import Remote

GATEKEEPER = {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET}


def under_a_path(stack, electric):
    """On IPv6 loopback, as another reverse proxy would serve it."""
    front = free_address()._replace(host="::1")
    site = f"http://:{front.port} {{\n bind ::1\n handle_path /db/electric/* {{\n reverse_proxy {electric.url}\n }}\n respond 404\n}}\n"
    stack.proxy("caddy", "{\n admin off\n}\n" + site, front)
    return Electric(f"http://{front}/db/electric/", electric.secret)


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy", "nginx", "traefik"])
def test_ipv6_on_every_hop_to_an_electric_under_a_path(stack, database, standin, kind):
    electric = Electric.start(stack, database, secret="") if kind == "traefik" else standin
    listen = {name: f"[::1]:{free_address().port}" for name in ("grpc", "http")}
    service = Service(stack, under_a_path(stack, electric), listen=listen, **history_for(kind))
    proxy = Proxy(stack, kind, service, host="::1")
    first = proxy.send(url(), GOOD)
    assert first.ids == A
    assert proxy.send(f"{url(offset=None)}&{first.position}", GOOD).status == 200


@pytest.mark.parametrize("kind", ["envoy", "caddy", "nginx"])
def test_the_unspecified_address_takes_both_families(stack, standin, kind):
    ports = {name: free_address().port for name in ("grpc", "http")}
    listen = {name: f"[::]:{port}" for name, port in ports.items()}
    service = Service(stack, standin, listen=listen | {"insecure_open": True})
    proxy = Proxy(stack, kind, service, host="::", ready=None)
    for host in ("127.0.0.1", "[::1]"):
        assert eventually(
            lambda host=host: send(f"http://{host}:{proxy.address.port}", url(), GOOD).status == 200
        )
        assert send(f"http://{host}:{ports['http']}", "/healthz").status == 200
        socket.create_connection((host.strip("[]"), ports["grpc"])).close()


def test_doctor_works_behind_an_egress_proxy_with_a_private_authority_a_prefix_and_a_header(
    stack, standin, monkeypatch
):
    authority, egress = Authority(stack), stack.enter_context(Remote())
    shapes = items(table=ITEMS, client_where="narrow")
    service = Service(
        stack, standin, prefix="/sync", issuers=[API | {"header": "x-jwt"}], shapes=shapes
    )
    proxy = Proxy(
        stack, "caddy", service, ready=None, tls_cert=authority.cert, tls_key=authority.key
    )
    monkeypatch.setenv("https_proxy", egress.url)
    monkeypatch.setenv("no_proxy", "other.invalid")
    base = f"https://sync.invalid:{proxy.address.port}/sync"
    for target, bearer in ((base, GOOD), (f"{base}/shapes/items", token(org_id="a"))):
        doctor = Doctor(target, bearer, wait=2, ca=authority.ca, headers=[("x-jwt", "")])
        assert [f for f in asyncio.run(doctor.examine()) if f.result != "ok"] == []
    (finding,) = asyncio.run(Doctor(base, GOOD).examine())
    assert "certificate is not trusted" in finding.detail


def served_certificate(address, authority):
    context = authority.context(client=True)
    context.set_alpn_protocols(["h2", "http/1.1"])
    with (
        socket.create_connection(address) as plain,
        context.wrap_socket(plain, server_hostname=address.host) as secure,
    ):
        return secure.getpeercert(binary_form=True)


def install(tls, cert, key):
    shutil.copy(cert, tls["cert"])
    shutil.copy(key, tls["key"])
    return ssl.PEM_cert_to_DER_cert(Path(cert).read_text())


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_a_renewed_certificate_is_served_on_every_listener_and_no_request_fails(
    stack, standin, kind
):
    authority = Authority(stack)
    tls = {
        "cert": str(stack.file("tls.crt")),
        "key": str(stack.file("tls.key")),
        "client_ca": authority.ca,
        "admin": True,
    }
    install(tls, *authority.issue())
    service = Service(stack, standin, workers=2, listen={"tls": tls}, gatekeeper=GATEKEEPER)
    proxy = Proxy(
        stack,
        kind,
        service,
        authz_ca=authority.ca,
        client_cert=authority.cert,
        client_key=authority.key,
    )
    done, statuses = threading.Event(), []

    def load():
        deadline = time.monotonic() + 60
        while not done.is_set() and time.monotonic() < deadline:
            statuses.append(proxy.send(url(), GOOD).status)
            statuses.append(
                send(service.url("http"), "/healthz", context=authority.context(client=True)).status
            )

    def served():
        return {
            served_certificate(address, authority) for address in [*service.addresses.values()] * 6
        }

    with ThreadPoolExecutor() as pool:
        clients = [pool.submit(load) for _ in range(3)]
        stack.callback(done.set)
        try:
            for _ in range(2):
                renewed = install(tls, *authority.issue())
                eventually(lambda renewed=renewed: served() == {renewed})
            shutil.copy(authority.issue()[0], tls["cert"])  # a renewal whose key has not come yet
            eventually(lambda: service.events("certificate_refused"))
            assert served() == {renewed}
        finally:
            done.set()
    assert [client.result() for client in clients] == [None] * 3
    assert (set(statuses), len(statuses) > 20) == ({200}, True)

    with pytest.raises(OSError):  # noqa: PT011
        send(service.url("http"), "/healthz", context=authority.context())
    without_a_certificate = grpc.ssl_channel_credentials(authority.pem.encode())
    with (
        grpc.secure_channel(str(service.addresses["grpc"]), without_a_certificate) as channel,
        pytest.raises(grpc.RpcError),
    ):
        health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=5)


def test_expiry_is_a_metric_and_fails_readiness(stack, standin):
    authority = Authority(stack)
    tls = {"cert": str(stack.file("tls.crt")), "key": str(stack.file("tls.key"))}
    install(tls, *authority.issue(days=-1))
    service = Service(stack, standin, listen={"tls": tls})
    assert send(service.url("admin"), "/readyz").body == b"listen.tls.cert has expired\n"
    install(tls, *authority.issue(days=30))
    eventually(lambda: send(service.url("admin"), "/readyz").status == 200)
    expiry = service.metric("certificate_expiry_timestamp_seconds", file="cert")
    assert expiry == pytest.approx(time.time() + 30 * 86400, abs=600)
