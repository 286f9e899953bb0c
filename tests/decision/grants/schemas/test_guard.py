"""`serve` checks each filter with its table's types. Electric is a mock here."""

import asyncio
import json
import time
from urllib.parse import parse_qsl

import pytest

from authz.base import cache
from authz.decision.grants.schemas import databases, guard, known
from authz.decision.request import Request
from authz.telemetry import log
from tests.support.core import (
    API,
    BY_ORG,
    GATEKEEPER_SECRET,
    CheckingCore,
    core,
    items,
    query,
    reason,
    running,
    sent_headers,
    token,
)
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN = token(org_id="a")
BY_ACCOUNT = {"where": "account = $1", "params": ["claims.org_id"]}
POLL, RESTART = "/shapes/items?offset=0_0&handle=1-1", "/shapes/items?offset=-1&handle=1-1"
TYPES = {"id": "int4", "org_id": "text", "team": "int4", "account": "numeric", "ratio": "float8"}


class Electric:
    def __init__(self, remote):
        self.types, self.server, self.refuses, self.is_down = dict(TYPES), "Sync/1.7.12", "", False
        self.settings = {"url": remote.url, "timeout": "10s"}
        self.asked, self.words = [], "unknown reference"
        remote.routes["*"], remote.describes_tables = self._answer, False

    def _answer(self, request):
        given = dict(parse_qsl(request.path.partition("?")[2]))
        if "handle" in given:
            return Reply([], headers={"electric-handle": "1-1"})
        self.asked.append(given)
        headers = {"electric-server": self.server}
        if self.is_down:
            return Reply({"message": "not published"}, 503)
        if "subset__limit" not in given:
            schema = {name: {"type": kind} for name, kind in self.types.items()}
            schema["id"] |= {"pk_index": 0, "not_null": True}
            schema["files"] = {"type": "json", "dims": 1}
            return Reply([], headers=headers | {"electric-schema": json.dumps(schema)})
        errors = {"subset": {"limit": ["must be greater than 0"]}}
        if self.refuses and self.refuses in " ".join(given.values()):
            errors = {"where": [f"{self.words} {self.refuses}"]}
        return Reply({"errors": errors}, 400, headers)

    def serving(self, *rules, earlier=None, sections=(), **settings):
        shapes = items(*rules, **settings)
        return running(
            earlier, CheckingCore, electric=self.settings, shapes=shapes, **dict(sections)
        )


@pytest.fixture
def electric(remote, monkeypatch):
    monkeypatch.setattr(known, "_PAUSE", 0)
    log.take()
    return Electric(remote)


@pytest.fixture
def wait(monkeypatch):
    """Moves the guard's clock on, and not the loop's."""

    class Clock:
        ahead = 0

        def monotonic(self):
            return time.monotonic() + self.ahead

        def __call__(self, seconds):
            self.ahead += seconds

    clock = Clock()
    for module in (guard, known):
        monkeypatch.setattr(module, "time", clock)
    return clock


def with_token(where, **claim):
    shape = {"table": "items", "where": where, **claim}
    return token(shape=shape), f"/v1/shape?{query(**shape)}"


def logged(event):
    return [one for one in map(json.loads, log.take().splitlines()) if one["event"] == event]


async def test_a_risk_closes_its_filter_and_is_logged_once_with_its_cause(electric):
    rules = [{"when": "has(claims.clerk)", **BY_ACCOUNT}, {"all_rows": True}]
    async with electric.serving(*rules) as service:
        outcomes = [await service.get(token(org_id="7", clerk=True)) for _ in range(2)]
        assert reason(await service.get(ANN)) == "allowed"
        assert service.decider.guard.closed_shapes == {"items"}
    for outcome in outcomes:
        assert (outcome.status, outcome.reason) == (503, "unsafe_policy")
        assert "inexact_number closes: items. To open it, use bigint" in outcome.message
        assert "compares account" not in outcome.message
    (line,) = logged("unsafe_policy")
    assert (line["risk"], line["closed"]) == ("inexact_number", ["items"])
    assert "compares account" in line["message"]


async def test_a_shape_accepts_a_risk_for_itself_and_an_issuer_for_its_tokens(electric):
    signed = with_token("account = 7")
    async with electric.serving(BY_ACCOUNT, accept=["inexact_number"]) as service:
        assert reason(await service.get(ANN)) == "allowed"
        assert reason(await service.get(*signed)) == "unsafe_policy"
    issuers = {"issuers": [API | {"accept": ["inexact_number"]}]}
    async with electric.serving(BY_ACCOUNT, earlier=service, sections=issuers) as service:
        assert reason(await service.get(ANN)) == "unsafe_policy"
        assert reason(await service.get(*signed)) == "allowed"


@pytest.mark.parametrize("accept", [[], ["inexact_number"]])
async def test_the_gatekeeper_signs_only_what_its_tokens_can_then_get(electric, accept):
    gatekeeper = {"gatekeeper": {"url": "http://sync/v1/shape", "secret": GATEKEEPER_SECRET}}
    request = Request("POST", "/gatekeeper/items", sent_headers(token(org_id="7")), body=b"")
    async with electric.serving(BY_ACCOUNT, sections=gatekeeper, accept=accept) as service:
        issued = await service.gatekeeper.issue(request)
        assert issued.reason == ("token_issued" if accept else "unsafe_policy")
        if accept:
            target = f"/v1/shape?{query(table='items', where='account = $1', p1='7')}"
            authorization = issued.document["headers"]["Authorization"]
            assert reason(await service.get(None, target, authorization=authorization)) == "allowed"


async def test_a_rule_before_its_migration_is_503_until_it_works(electric, wait):
    electric.refuses = "region"
    async with electric.serving({"where": "region = $1", "params": ["claims.org_id"]}) as service:
        outcome = await service.get(ANN, POLL)
        assert (outcome.status, outcome.reason) == (503, "shape_unavailable")
        assert "unknown reference region" in logged("shape_unavailable")[0]["message"]
        electric.refuses, electric.types["region"] = "", "text"
        wait(guard.SECONDS_FRESH + 1)
        assert reason(await service.get(ANN, POLL)) == "allowed"
        assert service.decider.guard.closed_shapes == set()


async def test_a_made_up_value_that_electric_refuses_closes_nothing(electric):
    electric.refuses, electric.words = "7001", "invalid syntax for type uuid[]:"
    async with electric.serving() as service:
        assert reason(await service.get(ANN)) == "allowed"


@pytest.mark.parametrize(
    ("target", "seconds"), [(RESTART, 0), ("/shapes/items", guard.SECONDS_FRESH + 1)]
)
async def test_a_sync_does_not_start_by_an_old_schema(electric, wait, target, seconds):
    async with electric.serving() as service:
        assert reason(await service.get(ANN)) == "allowed"
        electric.types["org_id"] = "numeric"
        wait(seconds)
        assert reason(await service.get(ANN, target)) == "unsafe_policy"


async def test_a_running_sync_seldom_asks_but_meets_a_change(electric, wait):
    async with electric.serving() as service:
        await service.get(ANN, POLL)
        electric.types["org_id"] = "numeric"
        wait(guard.SECONDS_FRESH + 1)
        assert reason(service.now(ANN, POLL)) == "allowed"
        wait(guard.SECONDS_OPEN)
        assert reason(await service.get(ANN, POLL)) == "unsafe_policy"


async def test_a_running_sync_also_learns_its_subquerys_table_again(electric, wait):
    async with electric.serving({"where": "team IN (SELECT id FROM teams)"}) as service:
        await service.get(ANN, POLL)
        wait(guard.SECONDS_OPEN + 1)
        electric.asked.clear()
        await service.get(ANN, POLL)
    assert [one["table"] for one in electric.asked] == ["public.items", "public.teams"]


async def test_running_syncs_of_many_tables_ask_at_one_pace(electric, wait, monkeypatch):
    async with electric.serving({"schema": "claims.org_id", "all_rows": True}) as service:
        tenants = [token(org_id=f"t{number}") for number in range(5)]
        for tenant in tenants:
            await service.get(tenant, POLL)
        monkeypatch.setattr(guard, "PACE", guard.SECONDS_OPEN)
        wait(guard.SECONDS_OPEN + 1)
        before = len(electric.asked)
        assert {reason(await service.get(tenant, POLL)) for tenant in tenants} == {"allowed"}
        assert len(electric.asked) == before + 1
        monkeypatch.setattr(guard, "PACE", 0)
        service.decider.guard._next_for_a_poll = 0
        wait(guard.SECONDS_FRESH + 1)  # those that missed their turn try again soon
        for tenant in tenants:
            await service.get(tenant, POLL)
        assert len(electric.asked) == before + len(tenants)


async def test_an_outage_is_503_only_for_a_table_that_is_not_known(electric):
    async with electric.serving() as service:
        electric.is_down = True
        for _ in range(2):
            outcome = await service.get(ANN)
            assert (outcome.reason, "published" in outcome.message) == (
                "electric_unavailable",
                False,
            )
        assert [line["message"] for line in logged("electric_unavailable")] == ["not published"]
        electric.is_down = False
        await service.get(ANN)
        electric.is_down = True
        assert reason(await service.get(ANN, RESTART)) == "allowed"
        async with electric.serving(earlier=service) as reloaded:
            assert reason(await reloaded.get(ANN, POLL)) == "allowed"


async def test_a_schema_that_has_changed_is_not_used_while_the_database_is_down(
    electric, monkeypatch
):
    async def down(*_):
        raise databases.DatabaseUnavailable("cannot use the database")

    async with electric.serving() as service:
        await service.get(ANN)
        monkeypatch.setattr(databases.PolicyDatabases, "completed", down)
        monkeypatch.setattr(known, "_DATABASE_SECONDS", 0)
        assert reason(await service.get(ANN, RESTART)) == "allowed"
        electric.types["org_id"] = "numeric"
        assert reason(await service.get(ANN, RESTART)) == "authorizer_unavailable"


async def test_a_crowd_shares_its_questions(electric, monkeypatch):
    monkeypatch.setattr(guard, "SECONDS_FRESH", 600)
    async with electric.serving() as service:
        callers = (token(sub=f"u{n}", org_id=str(n)) for n in range(50))
        outcomes = await asyncio.gather(*map(service.get, callers))
    assert (set(map(reason, outcomes)), len(electric.asked)) == ({"allowed"}, 2)


async def test_electric_is_asked_once_about_a_tokens_filter_that_no_cache_holds(
    electric, monkeypatch
):
    async with electric.serving() as service:
        monkeypatch.setattr(cache, "MAX_ENTRY", 0)
        monkeypatch.setattr(guard, "SECONDS_FRESH", 600)
        for _ in range(3):
            assert reason(await service.get(*with_token("org_id = 'a'"))) == "allowed"
    assert len(electric.asked) == 2


@pytest.mark.parametrize(
    ("server", "is_old"),
    [("Sync/1.7.11", True), ("Sync/0.9.20", True), ("", True), ("Sync/1.10.0", False)],
)
async def test_an_old_electric_is_a_risk(electric, server, is_old):
    electric.server = server
    async with electric.serving() as service:
        assert ("old_electric" in (await service.get(ANN)).message) == is_old
    async with electric.serving(accept=["old_electric"]) as service:
        assert reason(await service.get(ANN)) == "allowed"


async def test_a_tag_on_a_hidden_column_is_a_risk_in_a_token(electric):
    where = "team IN (SELECT id FROM teams)"
    async with electric.serving() as checking:
        for service in (checking, core()):  # the second knows no Electric
            assert "hidden_tag" in (await service.get(*with_token(where, columns="id"))).message
            assert reason(await service.get(*with_token(where, columns="id,team"))) == "allowed"


@pytest.mark.parametrize(
    ("where", "is_allowed"),
    [
        ("id > 1 AND files = files", False),
        ("NOT (id > 1 OR files && files)", False),
        ("(files = files) IS NULL", False),
        ("ratio < account", False),
        ("files IS NULL AND ratio > 0.5 AND account > 1", True),
    ],
)
async def test_a_comparison_that_can_fail_on_anothers_row_is_refused(electric, where, is_allowed):
    async with electric.serving(client_where="narrow") as service:
        for name in ("subset__where", "where"):
            outcome = await service.get(ANN, f"/shapes/items?{query(**{name: where})}")
            assert ("could fail on a row outside" not in outcome.message) == is_allowed
            assert is_allowed or outcome.status == 400


async def test_a_clients_own_filter_is_checked_too_and_closes_nothing(electric):
    async with electric.serving(client_where="narrow") as service:
        outcome = await service.get(ANN, f"/shapes/items?{query(where='account = 7')}")
        assert (outcome.status, "inexact_number" in outcome.message) == (400, True)
        assert service.decider.guard.closed_shapes == set()


@pytest.mark.parametrize(
    ("column", "item", "count", "is_allowed"),
    [
        ("ratio", "1", 50, True),
        ("ratio", "1", 51, False),
        ("id", "1.0", 51, False),
        ("id", "1", 300, True),
    ],
)
async def test_a_list_whose_items_are_each_corrected_is_limited(
    electric, column, item, count, is_allowed
):
    where = f"{column} IN ({','.join([item] * count)})"
    async with electric.serving(client_where="narrow") as service:
        outcome = await service.get(ANN, f"/shapes/items?{query(where=where)}")
    assert (outcome.status, "may list 50" in outcome.message) == (
        (200, False) if is_allowed else (400, True)
    )


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        (Reply([]), "has no electric-schema"),
        (Reply(status=401), "refuses electric.secret"),
        (Reply({"message": "busy"}, 503), "answered 503"),
        (Reply({"error": "no"}, 400), "is not Electric's"),
        (Reply({"errors": {"connection": ["none"]}}, 400), "cannot reach its database"),
    ],
)
async def test_an_answer_that_describes_no_table_is_503_with_its_cause(
    electric, remote, reply, said
):
    remote.routes["*"] = reply
    async with electric.serving() as service:
        outcome = await service.get(ANN)
    assert (outcome.reason, said in outcome.message) == ("electric_unavailable", True)


async def test_a_value_that_its_columns_type_makes_unsafe_is_denied(electric):
    electric.types["sent"] = "timestamptz"
    rules = [{"when": "has(claims.at)", "where": "sent > $1", "params": ["claims.at"]}, BY_ORG]
    async with electric.serving(*rules, client_where="narrow") as service:
        for time_of_day, is_allowed in (("13:00", True), ("1:00 PM", False)):
            at = f"2020-01-01 {time_of_day}"
            by_rule = await service.get(token(at=at))
            by_client = await service.get(ANN, f"/shapes/items?{query(where='sent > $1', p1=at)}")
            assert (by_rule.status, by_client.status) == ((200, 200) if is_allowed else (403, 400))
