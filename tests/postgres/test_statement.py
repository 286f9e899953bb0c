"""Statements on real PostgreSQL, through the authorizer and the issuer that run them."""

import asyncio
import hashlib

import psycopg
import pytest

from authz.telemetry import log
from tests.support.certs import Authority
from tests.support.core import API, items, reason, running, sent, token
from tests.support.servers import OwnPostgres, pgbouncer

pytestmark = pytest.mark.anyio
ANN = token(sub="ann")


def asking(url, sql, input="[]", allow="size(answer.rows) > 0", param='"a"', **settings):
    ask = {"authorizer": "db", "input": input, "allow": allow}
    return running(
        authorizers={"db": {"postgres": url, "sql": sql, "timeout": "10s", **settings}},
        shapes=items({"ask": ask, "where": "x = $1", "params": [param]}),
    )


@pytest.mark.parametrize(
    ("value", "expression", "text"),
    [
        (
            "'00000000-0000-0000-0000-00000000000a'::uuid",
            "v",
            "00000000-0000-0000-0000-00000000000a",
        ),
        ("9223372036854775807", "v", "9223372036854775807"),
        (
            "12345678901234567890.123456789012345678900",
            "v",
            "12345678901234567890.123456789012345678900",
        ),
        ("array[19.99, 1e-10]", 'v.join(" ")', "19.99 0.0000000001"),
        ("0.1::float8 + 0.2", "v == 0.1 + 0.2", "true"),
        ("'2026-01-02 03:04:05.123456+02'::timestamptz", "v", "2026-01-02T01:04:05.123456+00:00"),
        ("now()", 'timestamp(v) > timestamp("2020-01-01T00:00:00Z")', "true"),
        ("'2026-01-02'::date", "v", "2026-01-02"),
        ("'1 mon 2 days'::interval", "v", "P1M2D"),
        ("array[['a,\"b', null]]", "v[0][1] == null ? v[0][0] : ''", 'a,"b'),
        ('\'{"n": 1.5, "i": 7}\'::jsonb', "v.n == 1.5 && v.i == 7", "true"),
        (
            "'[0.12345678901234567890123, 123456789012345678901234]'::json",
            "v[0] + v[1]",
            "0.12345678901234567890123123456789012345678901234",
        ),
        ("'\\x00ff'::bytea", "v", "\\x00ff"),
        ("'größe'", "v", "größe"),
    ],
    ids=lambda value: value[:20],
)
async def test_values_reach_cel_without_loss(database, value, expression, text):
    param = f"answer.rows.map(row, row.v).map(v, {expression})[0]"
    async with asking(database.url, f"SELECT {value} AS v;", param=param) as service:
        assert sent(await service.get(ANN))["params[1]"] == text


def in_zone(url, zone):
    return psycopg.conninfo.make_conninfo(url, options=f"-c timezone={zone}")


@pytest.mark.parametrize(
    ("value", "expression", "text"),
    [
        ("(now() at time zone 'Asia/Tokyo') - interval '1 hour' > now()", "v", "false"),
        ("'2026-01-02 09:00'::timestamp::timestamptz", "v", "2026-01-02T00:00:00+00:00"),
        ("array[row('2026-01-02 09:00+09'::timestamptz)]", "v[0].f1", "2026-01-02T00:00:00+00:00"),
        ("'2026-01-02 09:00'::timestamp", "v", "2026-01-02T09:00:00"),
        ("current_setting('timezone') FROM generate_series(1, 3)", "v", "Asia/Tokyo"),
    ],
    ids=lambda value: value[:20],
)
async def test_it_runs_in_the_connections_zone_and_answers_in_utc(
    database, value, expression, text
):
    param = f"answer.rows.map(row, row.v).map(v, {expression})[size(answer.rows) - 1]"
    sql = f"SELECT * FROM (SELECT {value}) one(v)"
    async with asking(in_zone(database.url, "Asia/Tokyo"), sql, param=param) as service:
        for _ in range(2):
            assert sent(await service.get(ANN))["params[1]"] == text


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
@pytest.mark.parametrize(
    ("column", "claim"), [("{} AS exp", "exp"), ("json_build_object('ends', {}) AS s", "s.ends")]
)
async def test_an_expiry_with_no_zone_is_in_the_connections(database, zone, column, claim):
    expiry = column.format("localtimestamp + $1::int * interval '1 hour'")
    lookup = {"url": in_zone(database.url, zone), "expires_claim": claim}
    lookup["sql"] = f"SELECT 'ann' AS sub, 'a' AS org_id, {expiry}"
    issuer = {"name": "keys", "header": "X-Api-Key", "timeout": "10s", "postgres": lookup}
    async with running(issuers=[issuer], shapes=items()) as service:
        assert reason(await service.get(headers={"x-api-key": "1"})) == "allowed"
        assert reason(await service.get(headers={"x-api-key": "-1"})) == "invalid_session"


async def test_inputs_are_parameters_and_a_value_of_the_wrong_type_is_no_outage(database):
    sql = "SELECT $1::text AS v WHERE 2 = ANY($2) AND $3::int IS NULL AND $4::jsonb ->> 'a' = 'b'"
    question = '[claims.text, claims.ids, null, {"a": "b"}]'
    async with asking(database.url, sql, question, param="answer.rows[0].v") as service:
        text = "'; drop table x; -- %s $2"
        assert sent(await service.get(token(text=text, ids=[1, 2])))["params[1]"] == text
        for ids in ("{1,2}", ["hush"], [[2]]):
            outcome = await service.get(token(text="", ids=ids))
            assert (reason(outcome), "hush" in outcome.message) == ("expression_failed", False)


@pytest.mark.parametrize(
    ("sql", "settings", "cause"),
    [
        ("SELECT lo_create(0), nextval('{table}_ids')", {}, "ReadOnlySqlTransaction"),
        ("SELECT 1 FROM {table} FOR UPDATE", {}, "ReadOnlySqlTransaction"),
        ("SELECT hush FROM {table}", {}, "UndefinedColumn"),
        ("SELECT repeat('hush', 1000)", {"max_answer": "1KiB"}, "over 1024 bytes"),
        ("SELECT generate_series(1, 2000000000)", {"max_answer": "1KiB"}, "over 1024 bytes"),
        ("SELECT 1 AS a, 2 AS a", {}, "repeats a name"),
    ],
)
async def test_what_goes_wrong_is_503_with_its_cause_and_no_data(database, sql, settings, cause):
    table = database.new_table()
    database.run(f"create sequence {table}_ids")
    async with asking(database.url, sql.format(table=table), **settings) as service:
        outcome = await service.get(ANN)
    assert (outcome.status, cause in outcome.message, "hush" in outcome.message) == (
        503,
        True,
        False,
    )


async def test_the_time_limit_stops_the_statement_in_the_database_too(database):
    async with asking(database.url, "SELECT pg_sleep(600) AS slow", timeout="500ms") as service:
        assert reason(await service.get(ANN)) == "authorizer_unavailable"
        running_now = "select from pg_stat_activity where query ~ 'AS [s]low' and state = 'active'"
        with psycopg.connect(database.url, autocommit=True) as db:
            async with asyncio.timeout(10):
                while db.execute(running_now).rowcount:
                    await asyncio.sleep(0.05)


async def test_statements_of_one_database_share_one_bounded_pool(database):
    statement = {
        "postgres": database.url,
        "sql": "SELECT pg_backend_pid() AS pid",
        "timeout": "10s",
    }
    shapes = {
        name: {
            "table": name,
            "rules": [
                {
                    "ask": {"authorizer": name, "input": "[]"},
                    "where": "x = $1",
                    "params": ["answer.rows[0].pid"],
                }
            ],
        }
        for name in "abc"
    }
    sections = {
        "authorizers": dict.fromkeys("abc", statement),
        "limits": {"database_connections": 2},
    }
    async with running(shapes=shapes, **sections) as service:
        outcomes = await asyncio.gather(*(service.get(ANN, f"/shapes/{n}") for n in "abc" * 20))
    assert len({sent(outcome)["params[1]"] for outcome in outcomes}) == 2


async def test_it_works_behind_pgbouncer_with_tls_and_leaves_no_setting_behind(stack, database):
    url = pgbouncer(stack, database, Authority(stack))
    sql = "SELECT $1::text || current_setting('transaction_read_only') AS v"
    async with asking(url, sql, "[claims.sub]", param="answer.rows[0].v") as service:
        outcomes = await asyncio.gather(*(service.get(token(sub=str(n))) for n in range(30)))
    assert [sent(outcome)["params[1]"] for outcome in outcomes] == [f"{n}on" for n in range(30)]
    with psycopg.connect(url, autocommit=True) as db:
        left = (
            "select current_setting('statement_timeout'), current_setting('transaction_read_only')"
        )
        assert db.execute(left).fetchone() == ("0", "off")

    untrusted = f"{url.partition('&sslrootcert')[0]}&sslrootcert={Authority(stack).ca}"
    for wrong, cause in (
        (url.replace("hush-hush", "hush-wrong"), "password"),
        (untrusted, "certificate"),
    ):
        log.take()
        async with asking(wrong, "SELECT 1") as service:
            outcome = await service.get(ANN)
        assert (outcome.status, cause in outcome.message) == (503, True)
        assert "hush" not in outcome.message + log.take()


AS_CALLER = {"role": "pg_monitor", "settings": {"app.claims": "claims", "app.org": "claims.org"}}


@pytest.mark.parametrize("is_pooled", [False, True], ids=["directly", "through PgBouncer"])
async def test_nothing_of_a_caller_is_left_for_the_next(stack, database, is_pooled):
    url = pgbouncer(stack, database, Authority(stack)) if is_pooled else database.url
    seen = "concat(current_user, ' ', current_setting('app.org', true), current_setting('app.kept', true))"
    keeps = "set_config('app.kept', current_setting('app.claims'), false)"
    statements = {
        "caller": {
            "sql": f"SELECT {seen} AS v, {keeps}, current_setting('app.org')::int",
            **AS_CALLER,
        },
        "plain": {"sql": f"SELECT {seen} AS v"},
    }
    async with running(
        limits={"database_connections": 1},
        authorizers={n: {"postgres": url, "timeout": "10s", **s} for n, s in statements.items()},
        facts={n: {"authorizer": n, "value": "answer.rows[0].v"} for n in statements},
        shapes={
            n: {"table": n, "rules": [{"where": "x = $1", "params": [f"facts.{n}"]}]}
            for n in statements
        },
    ) as service:
        own = sent(await service.get(ANN, "/shapes/plain"))["params[1]"]
        for org in (1, "not a number", 2):
            outcome = await service.get(token(org=org), "/shapes/caller")
            if org == "not a number":
                assert reason(outcome) == "expression_failed"
            else:
                assert sent(outcome)["params[1]"] == f"pg_monitor {org}"
            assert sent(await service.get(ANN, "/shapes/plain"))["params[1]"] == own


async def test_settings_are_in_the_caches_key(database):
    sql = "SELECT current_setting('app.claims')::json ->> 'sub' AS v"
    options = {"param": "answer.rows[0].v", "cache": "1m", **AS_CALLER}
    async with asking(database.url, sql, **options) as service:
        for sub in ("ann", "bob", "ann"):
            assert sent(await service.get(token(sub=sub, org=None)))["params[1]"] == sub


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        (AS_CALLER, "expression_failed"),
        ({}, "authorizer_unavailable"),
        (AS_CALLER | {"role": "nobody"}, "authorizer_unavailable"),
    ],
    ids=["as a caller", "as ourselves", "a role that is not there"],
)
async def test_an_exception_refuses_a_caller_and_a_wrong_role_is_an_outage(
    database, options, outcome
):
    name = database.new_table()
    database.run(
        f"create function {name}() returns int language plpgsql as 'begin raise ''hush''; end'"
    )
    async with asking(database.url, f"SELECT {name}()", **options) as service:
        found = await service.get(token(org=1))
    assert (reason(found), "hush" in found.message) == (outcome, False)


async def test_it_recovers_by_itself_when_the_database_restarts(stack):
    own = OwnPostgres(stack)
    async with asking(own.url, "SELECT 1") as service:
        assert {reason(o) for o in await asyncio.gather(*(service.get(ANN) for _ in range(9)))} == {
            "allowed"
        }
        own.stop()
        own.start()
        assert reason(await service.get(ANN)) == "allowed", "closed connections cost no request"
        own.stop()
        assert reason(await service.get(ANN)) == "authorizer_unavailable"
        own.start()
        assert reason(await service.get(ANN)) == "allowed"


async def test_an_issuers_row_is_the_claims(database):
    table, digest = database.new_table(), hashlib.sha256(b"key").hexdigest()
    database.run(
        f"alter table {table} add exp timestamptz; update {table} set title = '{digest}' where id = 4"
    )
    lookup = {
        "url": database.url,
        "sql": f"SELECT id AS sub, org_id, exp FROM {table} WHERE title = $1",
        "cache": "0s",
    }
    issuers = [
        API,
        {"name": "keys", "header": "X-Api-Key", "postgres": lookup | {"hash": "sha256"}},
        {
            "name": "sessions",
            "cookie": "sid",
            "postgres": lookup | {"sql": f"SELECT org_id FROM {table} WHERE id = $1"},
        },
    ]
    async with running(issuers=issuers, shapes=items()) as service:

        async def by_key(key="key"):
            return await service.get(headers={"x-api-key": key})

        outcome = await by_key()
        assert (sent(outcome)["params[1]"], outcome.record.subject) == ("b", "4")
        assert reason(await by_key(digest)) == "invalid_session"
        assert sent(await service.get(cookie="sid=1"))["params[1]"] == "a"
        assert (
            reason(await service.get(cookie='sid=%7B"access_token":"1\\u0000x"}'))
            == "invalid_session"
        )
        assert reason(await service.get(cookie="sid=no-number")) == "invalid_session"
        database.run(f"update {table} set exp = now() - interval '1 second'")
        assert reason(await by_key()) == "invalid_session"
        database.run(f"update {table} set title = '{digest}', exp = null")
        outcome = await by_key()
        assert (reason(outcome), "several rows" in outcome.message) == ("session_unavailable", True)
