"""`serve --proxy --cache`, with real Varnish."""

import asyncio
import gzip
import itertools
import os
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from click.testing import CliRunner

from authz.cli import main
from authz.loopback.network import accepts, free_address, status_of
from authz.managed_proxy import cache
from authz.proxies.deployment import Upstream
from authz.transports.startup import StartupError
from tests.support.core import items, token
from tests.support.deployment import Electric, Service, eventually, need, send
from tests.support.node import Peer
from tests.support.remote import Remote, Reply

ANN, BOB = token(sub="ann", org_id="a"), token(sub="bob", org_id="b")
PUBLIC = {"cache-control": "public, max-age=604800", "electric-handle": "1-1"}
numbers = itertools.count()


def serve(stack, kind, electric, size="", **sections):
    need("varnishd")
    address, scratch = free_address(), stack.directory / f"tmp{next(numbers)}"
    scratch.mkdir()
    options, env = ["--proxy", kind, "--listen", address, "--cache"], {"TMPDIR": str(scratch)}
    env["VARNISH_SIZE"] = size
    service = Service(stack, electric, options=options, env=env, **{"shapes": items()} | sections)
    service.front, service.scratch = f"http://{address}", scratch
    return service


def varnishes(service):
    children = psutil.Process(service.process.popen.pid).children(recursive=True)
    return [child for child in children if child.name() in ("varnishd", "cache-main")]


@pytest.fixture(scope="module", params=["envoy", "envoy-http", "caddy"])
def cached(request, module_stack):
    upstream = module_stack.enter_context(Remote())
    electric = Electric(upstream.url, "hush-hush")
    return serve(module_stack, request.param, electric, history="all"), upstream


def fresh(more=""):
    return f"/shapes/items?offset=-1&cursor={next(numbers)}{more}"


def sent_on(upstream, asking):
    upstream.requests.clear()
    answers = asking()
    return answers, [seen for seen in upstream.requests if "cache-buster" not in seen.path]


def test_equal_grants_share_one_request_and_others_do_not(cached):
    service, upstream = cached
    upstream.routes["*"] = lambda seen: Reply(
        [seen.path.partition("params%5B1%5D=")[2][0]],
        headers=PUBLIC | {"x-request-id": seen.headers["x-request-id"] or ""},
        delay=0.3,
    )
    target, callers = fresh(), [token(sub=n, org_id="ab"[n % 2]) for n in range(40)]
    with ThreadPoolExecutor(40) as pool:
        answers, seen = sent_on(
            upstream, lambda: list(pool.map(lambda t: send(service.front, target, t), callers))
        )
    assert ([answer.json for answer in answers], len(seen)) == ([["a"], ["b"]] * 20, 2)
    assert service.events("config_warning") == []
    assert {"private" in answer.names("cache-control") for answer in answers} == {True}
    assert not any(answer.header("x-request-id") for answer in answers)
    assert send(service.front, target).status == 401
    eventually(lambda: service.metric("cache_total", cache="shape", result="hit") >= 38)


def test_a_snapshot_is_compressed_only_for_those_who_ask(cached):
    service, upstream = cached
    upstream.routes["*"] = Reply(
        ["row"] * 999, headers=PUBLIC | {"content-type": "application/json", "etag": '"e"'}
    )
    target, zipped = fresh(), {"Accept-Encoding": "gzip"}
    answer, plain = (
        send(service.front, target, ANN, headers=zipped),
        send(service.front, target, ANN),
    )
    assert (gzip.decompress(answer.body), len(plain.json)) == (plain.body, 999)
    again = zipped | {"If-None-Match": answer.header("etag")}
    assert send(service.front, fresh(), ANN, headers=again).status == 304


@pytest.mark.parametrize(
    ("status", "more", "options"),
    [
        *[(status, "", {}) for status in (400, 401, 404, 409, 500, 503)],
        (200, "&live_sse=true", {}),
        (200, "&subset__limit=1", {}),
        (200, "&handle=0-0", {}),
        (200, "", {"method": "POST", "body": {"limit": 1}}),
    ],
)
def test_what_is_never_kept(cached, status, more, options):
    service, upstream = cached
    upstream.routes["*"] = lambda seen: Reply([], 200 if "buster" in seen.path else status, PUBLIC)
    target = fresh(more)
    answers, seen = sent_on(
        upstream, lambda: [send(service.front, target, ANN, **options) for _ in "12"]
    )
    assert ([answer.status for answer in answers], len(seen)) == (
        [503 if status in (401, 500) else status] * 2,
        2,
    )
    assert seen[0].body == (b'{"limit": 1}' if options else b"")


def test_an_outage_of_electric_is_503_and_is_not_kept(cached):
    service, upstream = cached
    upstream.routes["*"], target = Reply([], headers=PUBLIC), fresh()
    assert send(service.front, fresh(), ANN).status == 200  # so that the table's types are known
    upstream.stop()
    down = send(service.front, target, ANN)
    upstream.start()
    assert (down.status, down.json["error"]) == (503, "service_unavailable")
    time.sleep(0.05)
    assert send(service.front, target, ANN).status == 200


def test_only_the_proxy_reaches_it_and_it_logs_no_url(cached):
    service, upstream = cached
    upstream.routes["*"] = Reply([], headers=PUBLIC)
    send(service.front, fresh(), ANN)
    (directory,) = service.scratch.iterdir()
    listening = [
        c for one in varnishes(service) for c in one.net_connections() if c.status == "LISTEN"
    ]
    assert (listening, directory.stat().st_mode & 0o077) == ([], 0)
    logged = subprocess.check_output(
        [need("varnishlog"), "-d", "-g", "raw", "-n", directory / "cache"]
    )
    assert (b"ReqMethod" in logged, b"hush-hush" in logged, b"table=" in logged) == (
        True,
        False,
        False,
    )


@pytest.mark.parametrize("victim", [0, 1], ids=["manager", "child"])
def test_while_it_is_down_clients_get_503_and_it_comes_back(cached, victim):
    service, upstream = cached
    upstream.routes["*"] = Reply([], headers=PUBLIC)
    old, seen = varnishes(service), set()
    old[victim].kill()
    eventually(lambda: seen.add(send(service.front, fresh(), ANN).status) or 503 in seen)
    eventually(lambda: status_of(f"{service.front}/readyz") == 200)
    eventually(lambda: send(service.front, fresh(), ANN).status == 200)
    assert seen <= {200, 503}
    eventually(lambda: not {one.pid for one in old} & {one.pid for one in varnishes(service)})
    assert service.metric("cache_restarts_total") >= 1


@pytest.mark.parametrize(
    ("size", "held"),
    [("32m", ["", "&subset__limit=1"] * 6), ("8m", ["&live=true"] * 70)],
    ids=["unread answers", "open polls"],
)
def test_a_caller_who_fills_it_costs_the_others_only_sharing(stack, remote, size, held):
    large = Reply(os.urandom(10_000_000), headers=PUBLIC)
    remote.routes["*"] = lambda seen: Reply([], delay=60) if "live=true" in seen.path else large
    service = serve(stack, "caddy", Electric(remote.url, "s"), size=size)
    address = ("127.0.0.1", int(service.front.rpartition(":")[2]))

    def ask_and_never_read(target):
        client, before = stack.enter_context(socket.socket()), len(remote.requests)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect(address)
        client.sendall(
            f"GET {target} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {ANN}\r\n\r\n".encode()
        )
        eventually(lambda: len(remote.requests) > before)

    for more in held:
        ask_and_never_read(fresh(more))
    assert send(service.front, fresh(), BOB).body == large.body


def test_nor_do_many_large_answers_at_once_cut_anothers_poll(stack, remote):
    large, small = Reply(os.urandom(12_000_000), headers=PUBLIC, delay=1), os.urandom(1_000_000)
    live = Reply(small, headers=PUBLIC, delay=4)
    remote.routes["*"] = lambda seen: live if "live=true" in seen.path else large
    service = serve(stack, "caddy", Electric(remote.url, "s"), size="32m")
    with ThreadPoolExecutor(1) as pool:
        poll = pool.submit(send, service.front, fresh("&live=true"), BOB)
        for _ in range(30):  # and none is read
            port = int(service.front.rpartition(":")[2])
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            head = f"GET {fresh()} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {ANN}\r\n\r\n"
            client.sendall(head.encode())
        assert poll.result().body == small


def test_stopping_leaves_nothing(stack, remote):
    service = serve(stack, "caddy", Electric(remote.url, "s"))
    (warning,) = service.events("config_warning")
    assert "--cache: has little to share" in warning["message"]
    children = varnishes(service)
    service.process.stop()
    eventually(lambda: not [c for c in children if c.is_running() and c.status() != "zombie"])
    assert (service.process.popen.returncode, list(service.scratch.iterdir())) == (0, [])


def test_its_absence_names_the_command_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.programs, "find_program", lambda _: None)
    with pytest.raises(StartupError, match="apt-get install varnish"):
        cache.Varnish(tmp_path / "cache.sock", "", None)


@pytest.mark.anyio
async def test_it_starts_again_when_electrics_address_changes(stack, remote, monkeypatch):
    need("varnishd")
    addresses = [free_address()]
    monkeypatch.setattr(cache, "_LOOK_UP_SECONDS", 0.1)
    monkeypatch.setattr(cache.Varnish, "_addresses", lambda _: asyncio.sleep(0, addresses))
    varnish = cache.Varnish(stack.directory / "cache.sock", "", Upstream.at(remote.url, ""))
    running = asyncio.create_task(varnish.run())
    await asyncio.to_thread(eventually, lambda: varnish.is_ready)
    addresses[0], file = free_address(), stack.directory / "cache.vcl"
    await asyncio.to_thread(
        eventually, lambda: f'"{addresses[0].port}"' in file.read_text() and varnish.is_ready
    )
    varnish.stopping.set()
    assert await running == 0


@pytest.mark.anyio
async def test_its_output_is_shown_if_it_never_served(stack, remote, monkeypatch, capfd):
    need("varnishd")
    monkeypatch.setattr(cache.varnish, "render", lambda *_: "nonsense")
    varnish = cache.Varnish(stack.directory / "cache.sock", "", Upstream.at(remote.url, ""))
    assert (await varnish.run(), "VCL" in capfd.readouterr().err) == (2, True)


def test_the_printed_file_runs_by_the_command_in_it(stack, remote):
    need("varnishd")
    address, remote.routes["*"] = free_address(), Reply([], headers=PUBLIC)
    options = ["proxy-config", "varnish", "--listen", str(address), "--electric"]
    text = CliRunner().invoke(main, [*options, remote.url]).stdout
    (stack.directory / "electric.vcl").write_text(text)
    command = " ".join(
        line[1:].strip(" \\") for line in text.splitlines() if line.startswith("#   ")
    )
    script = f"cd {stack.directory}; PATH=$PATH:/usr/sbin exec {command} -n $PWD/work"
    process = stack.run("varnish", ["sh", "-c", script.replace("varnishd", "varnishd -j none")])
    process.wait_until(lambda: accepts(address))
    assert [send(f"http://{address}", "/v1/shape?a").status for _ in "12"] == [200, 200]
    assert len(remote.requests) == 1
    assert "https://" in CliRunner().invoke(main, [*options, "https://electric"]).stderr


@pytest.mark.parametrize("kind", ["envoy-http", "caddy"])
def test_electrics_client_loses_no_row_whatever_happens_to_its_shape(
    stack, electric, database, kind
):
    table, is_real = database.new_table(), not electric.process
    if not is_real:  # a stand-in that may be restarted
        electric = Electric.start(stack, database, "--poll", 1)
    service = serve(stack, kind, electric, shapes=items(table=table), history="3s")
    url = f"{service.front}/shapes/items"
    anns = [Peer(stack, "client", url=url, token=ANN, liveSse=n == 2) for n in range(3)]
    bob = Peer(stack, "client", url=url, token=BOB)

    def after(statement, of_ann, of_bob):
        database.run(statement)
        for ann in anns:
            ann.expect("ids", of_ann)
        bob.expect("ids", of_bob)

    after("select", [1, 2, 3], [4, 5])
    after(f"truncate {table}; insert into {table} values (6, 'a'), (7, 'b')", [6], [7])
    after(
        f"alter table {table} add more int; insert into {table} values (8, 'a'), (9, 'b')",
        [6, 8],
        [7, 9],
    )
    time.sleep(3)  # a new period
    anns.append(Peer(stack, "client", url=url, token=ANN))
    after(f"insert into {table} values (10, 'a'), (11, 'b')", [6, 8, 10], [7, 9, 11])
    if is_real:
        subprocess.run(os.environ.get("TEST_ELECTRIC_RESTART", "true"), shell=True, check=True)
    else:
        electric.process.stop()
        stack.run(
            "again",
            electric.process.popen.args,
            {"DATABASE_URL": database.url, "ELECTRIC_SECRET": electric.secret},
        )
    after(f"insert into {table} values (12, 'a'), (13, 'b')", [6, 8, 10, 12], [7, 9, 11, 13])
    assert {one for ann in anns for ids in ann.all("ids") for one in ids} == {1, 2, 3, 6, 8, 10, 12}
    assert max(peer.all("status").count(409) for peer in (*anns, bob)) <= 6
