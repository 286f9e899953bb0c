"""What a container, a hosting platform or a laptop needs of `serve --proxy`."""

import json
import re
import signal
import socket
import ssl
import sys
import tempfile

import httpx
import psutil
import pytest
import yaml

from authz.loopback.network import free_address, status_of
from authz.managed_proxy import local_certificate, proxy
from authz.transports.startup import StartupError
from tests.support.core import ROOT, document, items, token
from tests.support.deployment import Electric, Service, eventually, send

SERVE = [sys.executable, "-m", "authz", "serve"]


def started(stack, remote, arguments, **env):
    listen = {name: str(free_address()) for name in ("grpc", "http")} | {"admin": "off"}
    policy = document(electric={"url": remote.url}, shapes=items({"all_rows": True}), listen=listen)
    remote.routes["*"] = []
    env["ELECTRIC_AUTHZ_POLICY"] = yaml.safe_dump(policy)
    return stack.run("service", [*SERVE, *arguments], env)


def ready(process):
    return process.wait_until(lambda: '"event":"started"' in process.output())


@pytest.mark.parametrize("kind", ["envoy-http", "caddy"])
def test_the_images_command_needs_only_variables_and_one_port(stack, remote, kind):
    command = json.loads(
        re.search(r"^CMD (.*--proxy.*)", (ROOT / "Dockerfile").read_text(), re.M)[1]
    )
    arguments = [
        part.replace("envoy-http", kind).replace("0.0.0.0", "127.0.0.1") for part in command
    ]
    address = free_address()
    process, url = (
        ready(started(stack, remote, arguments[1:], PORT=str(address.port))),
        f"http://{address}",
    )
    assert send(url, "/shapes/items?offset=-1", token()).status == 200
    assert [send(url, path).status for path in ("/healthz", "/readyz", "/metrics")] == [
        200,
        200,
        404,
    ]
    for method in ("GET", "POST") * 20:  # more than may be open to the supervisor
        held = stack.enter_context(socket.create_connection(address))
        held.sendall(f"{method} /readyz HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n".encode())
    assert send(url, "/readyz").status == 200
    process.popen.terminate()
    eventually(lambda: status_of(f"{url}/readyz") == 503)
    assert process.popen.wait(30) == 0


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_an_app_keeps_its_own_health_paths(stack, remote, kind):
    address = free_address()
    options = ["--proxy", kind, "--listen", address, "--app", remote.url]
    Service(stack, Electric(remote.url, "s"), options=options)
    remote.routes["/healthz"] = "the app's"
    assert send(f"http://{address}", "/healthz").json == "the app's"


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_tls_local_serves_http2_with_a_certificate_that_is_kept(stack, remote, kind, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(stack.directory))
    cert, key = local_certificate.files()
    made, address = cert.read_bytes(), free_address()
    ready(started(stack, remote, ["--proxy", kind, "--listen", address, "--tls-local"]))
    with httpx.Client(http2=True, verify=ssl.create_default_context(cafile=cert)) as client:
        answer = client.get(f"https://localhost:{address.port}/readyz")
    assert (answer.status_code, answer.http_version) == (200, "HTTP/2")
    assert (cert.read_bytes(), key.stat().st_mode & 0o777) == (made, 0o600)
    key.write_text("spoilt")
    assert local_certificate.files()[0].read_bytes() != made


def test_with_no_temporary_directory_it_uses_memory_or_says_what_to_do(monkeypatch):
    make = tempfile.mkdtemp
    monkeypatch.setattr(
        tempfile, "mkdtemp", lambda *a: make(*a[:2], a[2] if a[2] == "/dev/shm" else "/no/such")
    )
    with proxy._scratch_directory() as directory:
        assert directory.startswith("/dev/shm/")
    monkeypatch.setattr(tempfile, "mkdtemp", lambda *_: open("/no/such"))  # noqa: SIM115
    with pytest.raises(StartupError, match="mount one at /tmp"):
        proxy._scratch_directory()


@pytest.mark.parametrize("waits_for", ["envoy", "python"])
def test_a_sigterm_during_a_slow_start_ends_it(stack, remote, waits_for):
    process = started(stack, remote, ["--proxy", "envoy", "--listen", free_address()])
    parent = psutil.Process(process.popen.pid)

    def busy_child():
        marks = {"envoy": "validate", "python": "authz.supervision.worker"}
        try:
            return next((c for c in parent.children() if marks[waits_for] in c.cmdline()), None)
        except psutil.Error:
            return None

    (child := eventually(busy_child)).suspend()
    process.popen.send_signal(signal.SIGTERM)
    assert process.popen.wait(30) == 0
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("kind", ["envoy-http", "caddy"])
@pytest.mark.parametrize(
    "odd",
    [
        {"OTEL_EXPORTER_OTLP_ENDPOINT": "unix:///no/such.sock"},
        {
            "OTEL_EXPORTER_OTLP_COMPRESSION": "zstd",
            "OTEL_PROPAGATORS": "unheard-of",
            "OTEL_TRACES_EXPORTER": "otlp,zipkin",
            "OTEL_BSP_MAX_QUEUE_SIZE": "-1",
        },
    ],
    ids=["socket", "unknown"],
)
def test_no_telemetry_setting_stops_it(stack, remote, kind, odd):
    env = {"OTEL_EXPORTER_OTLP_ENDPOINT": remote.url, "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"} | odd
    address = free_address()
    process = ready(started(stack, remote, ["--proxy", kind, "--listen", address], **env))
    assert send(f"http://{address}", "/shapes/items?offset=-1", token()).status == 200
    assert "_died" not in process.output()
