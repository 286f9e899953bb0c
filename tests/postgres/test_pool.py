"""Reaching a database that is far away, has several hosts, or needs the system's roots."""

import asyncio
import socket

import psycopg
import pytest

from authz.postgres.session import options_for
from tests.support.certs import Authority
from tests.support.core import Core, config, items, reason, running, token
from tests.support.relay import Relay
from tests.support.servers import pgbouncer

pytestmark = pytest.mark.anyio
ANN = token(sub="ann")


def policy(url, timeout):
    ask = {"authorizer": "db", "input": "[]", "allow": "size(answer.rows) > 0"}
    return {
        "authorizers": {"db": {"postgres": url, "sql": "SELECT 1", "timeout": timeout}},
        "shapes": items({"ask": ask, "all_rows": True}),
    }


async def comes_to_allow(service):
    async with asyncio.timeout(30):
        while reason(await service.get(ANN)) != "allowed":
            await asyncio.sleep(0.05)
    return True


async def test_a_connection_that_takes_longer_than_a_caller_waits_is_made_and_kept(stack, database):
    url = pgbouncer(stack, database, Authority(stack))
    port = int(psycopg.conninfo.conninfo_to_dict(url)["port"])
    far = Relay(stack, ("127.0.0.1", port), delay=0.075)
    settings = config(**policy(url.replace(f":{port}", f":{far.address.port}"), "500ms"))
    first = Core(settings)
    assert reason(await first.get(ANN)) == "authorizer_unavailable"
    assert await comes_to_allow(first)

    reloaded, before = Core(settings, first), far.connections
    await reloaded.start()
    await first.close()
    assert (reason(await reloaded.get(ANN)), far.connections) == ("allowed", before)
    await reloaded.close()


async def test_a_second_host_is_reached_when_the_first_is_silent(database):
    given = psycopg.conninfo.conninfo_to_dict(database.url)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hosts = {"host": f"127.0.0.1,{given['host']}"}
        hosts["port"] = f"{silent.getsockname()[1]},{given.get('port', 5432)}"
        async with running(**policy(psycopg.conninfo.make_conninfo(**given | hosts), "1s")) as core:
            assert await comes_to_allow(core)


async def test_more_callers_than_connections_take_turns(database):
    sections = policy(database.url, "20s") | {"limits": {"database_connections": 2}}
    async with running(**sections) as core:
        calls = [asyncio.ensure_future(core.get(ANN)) for _ in range(40)]
        await asyncio.sleep(0)
        for call in calls[::2]:
            call.cancel()
        assert {reason(outcome) for outcome in await asyncio.gather(*calls[1::2])} == {"allowed"}


@pytest.mark.parametrize("root", ["", "&sslrootcert=system"])
async def test_verify_full_trusts_the_systems_roots(stack, database, monkeypatch, root):
    authority = Authority(stack)
    url = pgbouncer(stack, database, authority).partition("&")[0] + root
    async with running(**policy(url, "10s")) as core:
        assert "certificate" in (await core.get(ANN)).message
        monkeypatch.setenv("SSL_CERT_FILE", authority.ca)
        assert reason(await core.get(ANN)) == "allowed"


@pytest.mark.parametrize("mode", ["require", "verify-ca"])
def test_a_mode_that_checks_no_name_is_given_no_public_roots(mode):
    assert "sslrootcert" not in options_for(f"postgresql://db/app?sslmode={mode}", 1)
