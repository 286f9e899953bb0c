"""No error has any part of a database's password, however its URL is misread."""

import psycopg
import pytest

from authz.loader.document import ConfigError
from authz.loopback.network import free_address
from authz.outbound.client import Unavailable
from authz.postgres.pool import ConnectionPool
from authz.postgres.session import Unreachable, cause_of, check_url, connect
from tests.support.core import config

MISREAD = ["hush/hush", "/hush", "1/hush", "hush@hush", "hush@hush/hush", "hush%hush", "hush%ff"]
MISREAD += ["hush hush", "hush/hush?hush", "hush/?application_name=hush", "hush%00", "hush@[hush"]


@pytest.fixture
def url(database):
    return database.url


def refusal_of(url):
    with pytest.raises(Unreachable) as caught, connect(url):
        pass
    return str(caught.value)


@pytest.mark.parametrize("password", MISREAD)
def test_a_password_that_needs_encoding_is_explained_before_any_connection(password, monkeypatch):
    monkeypatch.setattr(psycopg, "connect", lambda *_, **__: pytest.fail("it tried to connect"))
    url = f"postgresql://ann:{password}@127.0.0.1/app"
    with pytest.raises(ConfigError) as at_load:
        config(authorizers={"db": {"postgres": url, "sql": "SELECT 1"}})
    for said in (refusal_of(url), str(at_load.value)):
        assert ("hush" in said, "/ as %2F" in said) == (False, True)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ann:a%2Fb%40c%25d%20e@db:5432/app%40eu",
        "postgres://ann:a:b?c#d@[::1]:5432,db2/app",
        "postgresql://db:5432/app?user=ann@corp",
        "postgresql:///app?host=/run/postgresql",
        "host=db port=5432 password='a/b@c d'",
    ],
)
def test_a_url_that_libpq_reads_as_meant_passes(url):
    check_url(url)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"user": "hush"}, "no such database or role"),
        ({"dbname": "hush"}, "no such database or role"),
        ({"sslmode": "hush"}, "an option in its URL"),
        ({"host": "/no/hush"}, "nothing listens at its socket"),
        ({"host": "127.0.0.1", "port": free_address().port}, "nothing listens at its host"),
    ],
)
@pytest.mark.anyio
async def test_a_failed_connection_has_its_cause_in_our_words(url, options, cause):
    url = psycopg.conninfo.make_conninfo(url, **options)
    with pytest.raises(Unavailable) as in_the_pool:
        await ConnectionPool(url, 1).run([])
    for said in (refusal_of(url), str(in_the_pool.value)):
        assert (cause in said, "hush" in said, "127." in said) == (True, False, False)


def test_words_of_the_driver_that_are_not_known_are_left_out(url):
    assert cause_of(psycopg.OperationalError("hush")) == "the connection failed"
    with pytest.raises(Unreachable, match="OperationalError in the driver"), connect(url):
        raise psycopg.OperationalError("hush")


def test_the_servers_answer_to_a_statement_is_kept(url):
    with pytest.raises(Unreachable, match='"nowhere" does not exist'), connect(url) as db:
        db.execute("select from nowhere")
