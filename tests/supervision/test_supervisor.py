import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest

from authz.loopback.network import accepts, status_of
from authz.telemetry.log_writer import LogWriter
from harness.stack import cpu_seconds
from tests.support.core import API, ELECTRIC_SECRET, LOGIN_SECRET, KeyPair, items, token
from tests.support.deployment import Electric, Service, eventually, send
from tests.support.remote import Reply

ELECTRIC = Electric("", ELECTRIC_SECRET)
ANN = token(sub="ann", org_id="a")
CLOSED = items({"when": "false", "all_rows": True})


def status(service, bearer=ANN):
    return service.ask("/shapes/items", bearer).status


def workers_of(service):
    return psutil.Process(service.process.popen.pid).children()


def test_logs_and_metrics_cover_every_worker_and_hold_nothing_a_client_invented(stack):
    service = Service(stack, ELECTRIC, workers=2, shapes=items())
    odd = token(sub='a"\n\u2028', org_id="a")
    for _ in range(40):
        service.ask("/shapes/items", odd, headers={"X-Request-Id": 'x"y'})
    service.ask("/shapes/items", token(sub="bob"), headers={"X-Request-Id": "req-1"})
    service.ask("/invented?table=invented", "invented")
    eventually(
        lambda: service.metric("decision_seconds_count") == len(service.events("decision")) == 42
    )
    assert service.metric("decisions_total", shape="items", reason="allowed") == 40
    assert service.metric("cache_total", cache="token", result="hit") == 38
    assert all(service.metric("worker_decisions_total", worker=slot) for slot in "01")
    denial = next(line for line in service.events("decision") if line["request_id"] == "req-1")
    expected = {"subject": "bob", "shape": "items", "rule": 1, "reason": "expression_failed"}
    assert expected.items() <= denial.items()
    exposed = service.process.output() + send(service.url("admin"), "/metrics").body.decode()
    assert not [text for text in ("invented", odd, ELECTRIC_SECRET) if text in exposed]


def test_allows_can_be_sampled_and_denials_never_are(stack):
    service = Service(stack, ELECTRIC, shapes=items(), log={"sample_allows": 0})
    assert (status(service), status(service, None)) == (200, 401)
    assert [line["status"] for line in eventually(lambda: service.events("decision"))] == [401]


def test_reloads(stack):
    service = Service(stack, ELECTRIC, workers=2, shapes=items())
    assert {status(service) for _ in range(10)} == {200}
    service.reload(shapes=CLOSED)
    assert {status(service) for _ in range(10)} == {403}
    service.reload(issuers=[API | {"secret": LOGIN_SECRET}])
    assert {status(service) for _ in range(10)} == {401}

    # As Kubernetes updates a ConfigMap: the file is a link through a link that is swapped.
    for name, shapes, expected in (("v1", items(), 200), ("v2", CLOSED, 403)):
        (stack.directory / name).mkdir()
        (stack.directory / name / "authz.yaml").write_text(service.text(shapes=shapes))
        for link, target in (
            (stack.directory / "..data", name),
            (service.path, "..data/authz.yaml"),
        ):
            (stack.directory / "new").symlink_to(target)
            (stack.directory / "new").replace(link)
        eventually(lambda expected=expected: {status(service) for _ in range(10)} == {expected})

    moved = service.text(listen=service.document["listen"] | {"admin": "off"})
    for count, text in enumerate(["shapes: [", moved], 1):
        service.path.write_text(text)
        eventually(lambda count=count: len(service.events("reload_refused")) == count)
    assert "needs a restart" in service.events("reload_refused")[1]["problems"][0]
    assert (service.metric("reloads_total", result="error"), service.metric("config_stale")) == (
        2,
        1,
    )

    for worker in workers_of(service):
        worker.kill()
    eventually(lambda: service.metric("worker_restarts_total") == service.metric("workers") == 2)
    assert status(service) == 403, "new workers get the last good policy, not the broken file"


def test_a_half_written_file_is_not_loaded_by_the_watcher_a_signal_or_a_start(stack):
    service = Service(stack, ELECTRIC, shapes=items(columns=["id"]))
    half = service.text(shapes={}).replace("shapes: {}\n", "") + (
        "shapes:\n  items:\n    table: items\n    rules: [{all_rows: true}]\n"
    )

    def target():
        return service.ask("/shapes/items", ANN).header("x-electric-uri")

    before = target()
    with service.path.open("w") as writer:
        print(half, file=writer, flush=True)
        eventually(lambda: service.events("reload_refused"))
        service.process.popen.send_signal(signal.SIGHUP)
        eventually(lambda: len(service.events("reload_refused")) == 2)
        assert (target(), service.events("reloaded")) == (before, [])
        service.process.stop()
        command = [sys.executable, "-m", "authz", "serve", "-c", service.path]
        second = stack.run("second", command)
        second.wait_until(lambda: "half-written" in second.output())
        assert not accepts(service.addresses["http"])
        writer.write("    columns: [title]\n")
    second.wait_until(lambda: '"event":"started"' in second.output())
    assert "columns=title" in target()


def test_a_changed_secret_file_is_reloaded(stack, monkeypatch):
    file = stack.file("secret", API["secret"])
    monkeypatch.setenv("TEST_SECRET_FILE", str(file))
    service = Service(stack, ELECTRIC, issuers=[API | {"secret": "${TEST_SECRET}"}], shapes=items())
    assert status(service) == 200
    file.write_text(LOGIN_SECRET)
    assert eventually(lambda: status(service) == 401)


def test_an_included_file_that_comes_or_goes_is_reloaded(stack):
    service = Service(stack, ELECTRIC, include=["teams/*.yaml"])
    (stack.directory / "teams").mkdir()
    file = stack.directory / "teams/a.yaml"
    file.write_text(json.dumps({"shapes": items()}))
    assert eventually(lambda: status(service) == 200)
    file.unlink()
    assert eventually(lambda: status(service) == 404)


def test_sigterm_fails_readiness_and_finishes_open_checks(stack, remote):
    remote.routes["/"] = Reply({"ok": True}, delay=1.5)
    rule = {"ask": {"authorizer": "slow", "input": "{}", "allow": "answer.ok"}, "all_rows": True}
    authorizers = {"slow": {"url": f"{remote.url}/", "timeout": "5s"}}
    service = Service(
        stack, ELECTRIC, listen={"drain": "700ms"}, shapes=items(rule), authorizers=authorizers
    )
    workers = workers_of(service)
    assert send(service.url("admin"), "/readyz").status == 200
    with ThreadPoolExecutor() as pool:
        open_check = pool.submit(status, service)
        eventually(lambda: remote.requests)
        os.killpg(service.process.popen.pid, signal.SIGTERM)
        eventually(lambda: send(service.url("admin"), "/readyz").status == 503)
        eventually(lambda: send(service.url("http"), "/healthz").status == 503)
        assert open_check.result() == 200
    assert service.process.popen.wait(10) == 0
    assert not any(worker.is_running() for worker in workers)
    assert [line["status"] for line in service.events("decision")] == [200]


def test_workers_leave_when_the_supervisor_is_killed(stack):
    service = Service(stack, ELECTRIC)
    service.process.popen.kill()
    assert eventually(lambda: not accepts(service.addresses["http"]))


def test_readiness_waits_for_the_first_keys(stack, remote):
    issuer = {
        "name": "login",
        "jwks_url": f"{remote.url}/jwks",
        "audience": "api",
        "refresh": "200ms",
    }
    service = Service(stack, ELECTRIC, issuers=[issuer])
    assert b"keys of login" in send(service.url("admin"), "/readyz").body
    remote.routes["/jwks"] = {"keys": [KeyPair().jwk()]}
    eventually(lambda: send(service.url("admin"), "/readyz").status == 200)


def serve(path, **options):
    return subprocess.Popen([sys.executable, "-m", "authz", "serve", "-c", path], **options)


def test_a_second_service_on_the_same_ports_is_refused(stack):
    second = serve(Service(stack, ELECTRIC).path, stderr=subprocess.PIPE, text=True)
    assert "Address already in use" in second.communicate(timeout=20)[1]
    assert second.returncode == 2


def test_electrics_url_comes_from_the_option_through_reloads_and_for_a_shadow(stack, remote):
    remote.routes["*"] = Reply(headers={"electric-handle": "1-1"})
    service = Service(stack, ELECTRIC, shapes=items())
    service.process.stop()
    del service.document["electric"]["url"]
    service.path.write_text(service.text())
    service.options = ["--electric", remote.url, "--shadow", service.path]
    service.start()
    service.reload()
    answer = service.ask("/shapes/items?offset=0_0&handle=9-9", ANN)
    assert "&handle=0-0&" in answer.header("x-electric-uri")
    assert service.events("shadow_refused") == service.events("config_warning") == []


def test_a_blocked_log_pipe_stalls_nothing(stack):
    service = Service(stack, ELECTRIC, shapes=items())
    service.process.stop()
    process = serve(service.path, stdout=subprocess.PIPE, pipesize=4096)
    stack.callback(process.kill)
    working = partial(cpu_seconds, process.pid)
    eventually(lambda: status_of(service.url("admin") + "/readyz") == 200, progress=working)
    assert {status(service) for _ in range(500)} == {200}
    eventually(lambda: service.metric("decisions_total") == 500, progress=working)
    process.terminate()
    eventually(lambda: process.poll() is not None, progress=working)
    assert process.returncode == 0


@pytest.mark.parametrize("blocking", [True, False])
def test_lines_past_the_buffer_are_dropped_and_counted(blocking):
    reader, descriptor = os.pipe()
    os.set_blocking(descriptor, blocking)
    writer = LogWriter(descriptor)
    for _ in range(40):
        writer.write("x" * 2**20 + "\n")
    assert writer.dropped == 24
    os.close(reader)
    writer.close()
    os.close(descriptor)
