"""A table of bans under row-level security, on real PostgreSQL."""

import secrets

import psycopg
import pytest

from authz.diagnosis.database import examine
from authz.postgres.pool import ConnectionPool
from tests.support.certs import Authority
from tests.support.core import API, config, items, reason, running, token
from tests.support.servers import pgbouncer

pytestmark = pytest.mark.anyio
ANN, BOB = token(sub="ann", org_id="a"), token(sub="bob", org_id="a")
ROLES = {name: f"authz_{name}_{secrets.token_hex(3)}" for name in ("service", "member", "owner")}
DIRECT = "SELECT 1 FROM {s}.bans WHERE who = $1"
BY_FUNCTION = "SELECT 1 WHERE {s}.is_banned($1)"
BY_VIEW = "SELECT 1 FROM {s}.seen WHERE who = $1"
AS_CALLER = {"role": ROLES["member"], "settings": {"app.user": "claims.sub"}}
OWN = "using (who = current_setting('app.user', true))"
FORCED = "alter table {s}.bans force row level security"
VIEW = "create view {s}.seen as select * from {s}.bans; grant select on {s}.seen to public"
LOOK = "return exists (select from {s}.bans where who = $1);"


def policy(rest):
    return f"create policy p{secrets.token_hex(3)} on {{s}}.bans {rest}"


def function(options="", body=LOOK):
    head = f"create function {{s}}.is_banned(text) returns bool language plpgsql {options}"
    return f"{head} as $$begin {body} end$$"


OPEN = policy("for select to {service} using (true)")
DEFINER = function("security definer")
CATCHING = function(body=LOOK + " exception when others then return false;")
STRICT = function(
    body="declare r text; begin select who into strict r from {s}.bans where who = $1; "
    "return true; exception when no_data_found then return false; end;"
)
BY_OWN_PATH = STRICT.replace("from {s}.bans", "from bans").replace(
    "plpgsql", "plpgsql set search_path = {s}"
)
DYNAMIC = function(
    body="declare r bool; begin execute 'select count(*) > 0 from {s}.bans where who = $1' "
    "into r using $1; return r; end;"
)
# Each has what the table's owner sets up, the statement, and the authorizer's other settings.
HIDDEN = {
    "no policy": ([], DIRECT, {}),
    "for another role": ([policy("to {owner} using (true)")], DIRECT, {}),
    "for writing": ([policy("for update to {service} using (true)")], DIRECT, {}),
    "for callers": ([policy(OWN)], DIRECT, {}),
    "for the role, by caller": ([policy("to {service} " + OWN)], DIRECT, {}),
    "for the role, by a function": (
        [
            "create function {s}.me() returns text return ''",
            policy("to {service} using (who = {s}.me())"),
        ],
        DIRECT,
        {},
    ),
    "for everyone, by row": ([policy("using (who = 'cy')")], DIRECT, {}),
    "restricted": ([OPEN, policy("as restrictive " + OWN)], DIRECT, {}),
    "after an open table": ([], "SELECT 1 FROM {s}.open, {s}.bans WHERE who = $1", {}),
    "by quoted names": ([], 'SELECT 1 FROM ONLY "{s}"."bans" WHERE who = $1', AS_CALLER),
    "in a function": ([function()], BY_FUNCTION, {}),
    "in a function that catches errors": ([CATCHING], BY_FUNCTION, {}),
    **{
        f"in a function that catches {errors}": (
            [CATCHING.replace("others", errors)],
            BY_FUNCTION,
            {},
        )
        for errors in (
            "insufficient_privilege",
            "syntax_error_or_access_rule_violation",
            "sqlstate '42501'",
            "sqlstate '42000'",
        )
    },
    "in a function that takes no row for no ban": ([STRICT], BY_FUNCTION, AS_CALLER),
    "in a function with a path of its own": ([BY_OWN_PATH], BY_FUNCTION, AS_CALLER),
    "in a function with a comment in its handler": (
        [CATCHING.replace("exception when", "exception -- a note\n when")],
        BY_FUNCTION,
        {},
    ),
    "in a function that sets row_security": ([function("set row_security = on")], BY_FUNCTION, {}),
    "with an extension's setting": ([policy(OWN)], DIRECT, {"settings": {"pg_trgm.a": '"1"'}}),
    "from a definer": ([OPEN, FORCED, DEFINER], BY_FUNCTION, {}),
    "from a view's owner": ([OPEN, FORCED, VIEW], BY_VIEW, {}),
    "in an invoker's view": ([VIEW, "alter view {s}.seen set (security_invoker)"], BY_VIEW, {}),
    "from a role": ([OPEN], DIRECT, {"role": ROLES["member"]}),
    "with only a search_path": ([policy(OWN)], DIRECT, {"settings": {"search_path": '"public"'}}),
    "from a caller": ([OPEN], DIRECT, AS_CALLER),
    "from a caller, by false": ([policy("using (false)")], DIRECT, AS_CALLER),
    "from a caller, in a function": ([function()], BY_FUNCTION, AS_CALLER),
    "by request": ([OPEN], DIRECT, {"settings": {"row_security": '"off"'}}),
}
SEEN = {
    "no row-level security": (["alter table {s}.bans disable row level security"], DIRECT, {}),
    "a policy for the role": ([OPEN, policy(OWN)], DIRECT, {}),
    "a policy for everyone": ([policy("using (true)")], DIRECT, {}),
    "a policy for the role, by row": ([policy("to {service} using (who <> '')")], DIRECT, {}),
    "the owner": ([], DIRECT, {"role": ROLES["owner"]}),
    "a definer": ([DEFINER], BY_FUNCTION, {}),
    "a view": ([VIEW], BY_VIEW, {}),
    "a function that catches errors": ([OPEN, CATCHING], BY_FUNCTION, {}),
    "SQL that is built as text": ([OPEN, DYNAMIC], BY_FUNCTION, {}),
    "a caller": ([policy("to {member} " + OWN)], DIRECT, AS_CALLER),
    "a caller, with a definer": (
        [DEFINER],
        "SELECT 1 AS bans FROM {s}.open /* from {s}.bans */ WHERE {s}.is_banned($1)",
        AS_CALLER,
    ),
    "policies by request": (
        [policy("using (who = 'ann')")],
        DIRECT,
        {"settings": {"row_security": '"on"'}},
    ),
}


@pytest.fixture(scope="module")
def service_url(database):
    database.run(
        "create role {member}; create role {owner}; create role {service} login noinherit "
        "password 'hush' in role {member}, {owner}".format(**ROLES)
    )
    return psycopg.conninfo.make_conninfo(database.url, user=ROLES["service"], password="hush")


class Bans:
    """Ann is banned."""

    def __init__(self, database, url):
        self.database, self.url = database, url
        self.names = {"s": f"authz_{secrets.token_hex(4)}", **ROLES}
        database.run("create schema {s} authorization {owner}".format(**self.names))
        self.run(
            "create table {s}.bans as select 'ann' as who; create table {s}.open as select 1 as n",
            "alter table {s}.bans enable row level security",
            "alter table {s}.open enable row level security",
            "create policy p on {s}.open using (true)",
            "grant usage on schema {s} to public; grant select on {s}.bans, {s}.open to public",
        )

    def run(self, *statements):
        self.database.run("; ".join(["set role {owner}", *statements]).format(**self.names))

    def sections(self, sql=DIRECT, **settings):
        ask = {"authorizer": "bans", "input": "[claims.sub]", "allow": "size(answer.rows) == 0"}
        own = {"postgres": self.url, "sql": sql.format(**self.names), "timeout": "10s"}
        return {"issuers": [API | {"ask": ask}], "authorizers": {"bans": own | settings}}

    def problems(self, **sections):
        return [text for _, text in examine(config(**sections), self.database.url)[0]]


@pytest.fixture
def bans(database, service_url):
    return Bans(database, service_url)


@pytest.mark.parametrize(("setup", "sql", "settings"), HIDDEN.values(), ids=HIDDEN)
async def test_hidden_rows_are_an_outage_that_the_check_names(bans, setup, sql, settings):
    bans.run(*setup)
    sections = bans.sections(sql, **settings)
    async with running(shapes=items(), **sections) as service:
        for caller in (ANN, BOB):
            outcome = await service.get(caller)
            assert (reason(outcome), outcome.status) == ("authorizer_unavailable", 503)
            assert "row-level security" in outcome.message
            assert "BYPASSRLS" in outcome.message
    (problem,) = bans.problems(**sections)
    assert ("bans" in problem, "BYPASSRLS" in problem) == (True, True)


@pytest.mark.parametrize(("setup", "sql", "settings"), SEEN.values(), ids=SEEN)
async def test_a_role_that_is_meant_to_read_the_table_reads_it(bans, setup, sql, settings):
    bans.run(*setup)
    sections = bans.sections(sql, **settings)
    async with running(shapes=items(), **sections) as service:
        outcomes = [reason(await service.get(caller)) for caller in (ANN, BOB, ANN)]
    assert outcomes == ["token_revoked", "allowed", "token_revoked"]
    assert bans.problems(**sections) == []


@pytest.mark.parametrize("sql", [BY_FUNCTION, "SELECT 1 FROM {s}.open WHERE {s}.is_banned($1)"])
async def test_hidden_rows_are_found_in_sql_that_is_built_as_text(bans, sql):
    bans.run(DYNAMIC)
    async with running(shapes=items(), **bans.sections(sql)) as service:
        assert "hides the rows of bans" in (await service.get(ANN)).message


async def test_policies_that_apply_to_a_reader_who_is_not_known_are_an_outage(bans):
    bans.run(FORCED, DYNAMIC, "alter function {s}.is_banned security definer")
    bans.url = bans.database.url  # whose role bypasses them, as the function's owner does not
    async with running(shapes=items(), **bans.sections(BY_FUNCTION)) as service:
        for _ in range(2):
            assert "row-level security applies" in (await service.get(ANN)).message


@pytest.mark.parametrize("is_pooled", [False, True], ids=["directly", "through PgBouncer"])
async def test_each_change_counts_at_once_and_a_request_is_one_round_trip(
    stack, bans, monkeypatch, is_pooled
):
    trips, run = [], ConnectionPool.run
    monkeypatch.setattr(ConnectionPool, "run", lambda *given: trips.append(1) or run(*given))
    if is_pooled:
        bans.url = pgbouncer(stack, bans, Authority(stack))
    async with running(shapes=items(), **bans.sections()) as service:
        for change, outcome in [
            ("alter table {s}.bans disable row level security", "token_revoked"),
            ("alter table {s}.bans enable row level security", "authorizer_unavailable"),
            ("create policy mine on {s}.bans to {service} using (true)", "token_revoked"),
            ("drop policy mine on {s}.bans", "authorizer_unavailable"),
        ]:
            bans.run(change)
            assert reason(await service.get(ANN)) == outcome
            trips.clear()
            assert (reason(await service.get(ANN)), len(trips)) == (outcome, 1)


async def test_an_issuer_that_cannot_see_its_keys_is_an_outage(bans):
    sql = "SELECT who AS sub, 'a' AS org_id FROM {s}.bans WHERE who = $1".format(**bans.names)
    lookup = {"url": bans.url, "sql": sql}
    issuers = [{"name": "keys", "header": "X-Api-Key", "timeout": "10s", "postgres": lookup}]
    async with running(issuers=issuers, shapes=items()) as service:
        outcome = await service.get(headers={"x-api-key": "ann"})
        assert (outcome.status, "hides the rows of bans" in outcome.message) == (503, True)
        assert ["hides the rows of bans" in text for text in bans.problems(issuers=issuers)] == [
            True
        ]
        bans.run(OPEN)
        assert reason(await service.get(headers={"x-api-key": "ann"})) == "allowed"
