import asyncio
import re

import pytest

from authz.offline.evaluator import Evaluator, OneDatabase
from authz.offline.scenario import Scenario, caller_with, request_with
from tests.support.core import ROOT, config, items, reason

pytestmark = pytest.mark.anyio
BY_FACT = {"where": "a = $1", "params": ["facts.it"]}


def policy(sql, it="facts.of_db", **settings):
    return config(
        authorizers={
            "db": {"postgres": "postgresql://db.invalid/db", "sql": sql, **settings},
            "acl": {"url": "https://acl.invalid"},
        },
        facts={
            "from_db": {"authorizer": "db", "input": "[claims.sub]", "value": "answer.rows[0].it"},
            "from_acl": {"authorizer": "acl", "value": "answer.it"},
            "of_db": "facts.from_db",
            "of_acl": "facts.from_acl",
            "asked": {"authorizer": "acl", "input": "facts.from_db", "value": "answer.it"},
            "it": it,
        },
        shapes=items(BY_FACT),
    )


def decide(evaluator, sub, **given):
    scenario = Scenario(caller_with(evaluator.config, {"sub": sub}, None), **given)
    return evaluator.decide(request_with("/shapes/items"), scenario)


async def test_a_database_overrules_the_answers_and_facts_that_it_can_give(database):
    settings = policy("SELECT $1::text AS it", timeout="10s")
    given = {
        "answers": {"db": {"rows": [{"it": "given"}]}},
        "facts": dict.fromkeys(settings.facts, "given"),
    }
    assert (await decide(Evaluator(settings), "ann", **given)).record.grant.params == ("given",)
    async with Evaluator(settings, database=OneDatabase(database.url)) as evaluator:
        facts = (await decide(evaluator, "ann", **given)).record.learned.facts
    of_others = dict.fromkeys(("from_acl", "asked"), "given")
    assert facts == of_others | dict.fromkeys(("from_db", "of_db", "it"), "ann")


OF_ACL = {"authorizer": "acl", "value": "answer.it"}
ALSO_OF_DB = {"authorizer": "acl", "value": "answer.it + facts.from_db"}


@pytest.mark.parametrize(
    ("fact", "answers", "expected"),
    [
        (OF_ACL, {}, "given"),
        (OF_ACL, {"acl": {"it": "meant for another fact"}}, "given"),
        ("facts.from_acl", {"acl": {"for": "another fact"}}, "given"),
        ("facts.asked", {}, "given"),
        ("facts.of_acl", {}, "given"),
        ("facts.of_acl", {"acl": {"it": "answered"}}, "answered"),
        ('claims.sub == "ann" ? "computed" : facts.from_acl', {}, "computed"),
        (ALSO_OF_DB, {"acl": {"it": "answered "}}, "answered ann"),
        (ALSO_OF_DB, {}, "authorizer_unavailable"),
        ("facts.from_acl + facts.of_db", {}, "authorizer_unavailable"),
    ],
)
async def test_with_a_database_a_given_fact_is_the_last_resort(database, fact, answers, expected):
    settings = policy("SELECT $1::text AS it", it=fact, timeout="10s")
    async with Evaluator(settings, database=OneDatabase(database.url)) as evaluator:
        outcome = await decide(evaluator, "ann", facts={"it": "given"}, answers=answers)
    grant = outcome.record.grant
    assert (grant.params[0] if grant else outcome.reason) == expected


async def test_a_given_fact_settles_an_or_whose_other_side_is_not_given(database):
    fact = 'facts.asked == "" || facts.from_acl == "yes" ? "computed" : ""'
    settings = policy("SELECT $1::text AS it", it=fact, timeout="10s")
    async with Evaluator(settings, database=OneDatabase(database.url)) as evaluator:
        outcome = await decide(evaluator, "ann", facts={"from_acl": "yes", "it": "given"})
    assert outcome.record.grant.params == ("computed",)


async def test_a_given_fact_does_not_cover_for_a_statement_that_fails(database):
    settings = policy("SELECT no_such_column, $1::text", it="facts.asked", timeout="10s")
    async with Evaluator(settings, database=OneDatabase(database.url)) as evaluator:
        outcome = await decide(evaluator, "ann", facts={"it": "a"}, answers={"acl": {"it": "b"}})
    assert reason(outcome) == "authorizer_unavailable"


async def test_a_caller_with_no_subject_keeps_its_given_facts_as_a_visitor():
    settings = config(
        authorizers={"acl": {"url": "https://acl.invalid"}},
        facts={"it": OF_ACL},
        shapes=items(BY_FACT, anonymous=True),
    )
    outcome = await decide(Evaluator(settings), None, facts={"it": "given"})
    assert outcome.record.grant.params == ("given",)


async def test_one_callers_outage_is_not_anothers(database):
    settings = policy("SELECT repeat('x', $1::int) AS it", max_answer=1000, timeout="10s")
    async with Evaluator(settings, database=OneDatabase(database.url)) as evaluator:
        reasons = [reason(await decide(evaluator, sub)) for sub in ("2000", "1")]
    assert reasons == ["authorizer_unavailable", "allowed"]


async def test_an_authorizer_that_timed_out_is_not_asked_until_a_refresh(database):
    settings = policy("SELECT pg_sleep($1::int)::text || 'x' AS it", timeout="2s")
    async with Evaluator(settings, database=OneDatabase(database.url)) as evaluator:
        reasons = [reason(await decide(evaluator, sub)) for sub in ("4", "0")]
        await evaluator.refresh()
        reasons.append(reason(await decide(evaluator, "0")))
    assert reasons == ["authorizer_unavailable", "authorizer_unavailable", "allowed"]


async def test_decisions_that_overlap_keep_their_own_scenarios(database):
    settings = config(
        authorizers={
            "db": {"postgres": database.url, "sql": "SELECT pg_sleep(0.1)", "timeout": "10s"},
            "acl": {"url": "https://acl.invalid"},
        },
        facts={"it": {"authorizer": "acl", "value": "answer.it"}},
        shapes=items({"ask": {"authorizer": "db", "input": "[]", "allow": "true"}, **BY_FACT}),
    )
    async with Evaluator(settings, live=["db"]) as evaluator:
        each = (decide(evaluator, sub, answers={"acl": {"it": sub}}) for sub in "ab")
        outcomes = await asyncio.gather(*each)
    assert [outcome.record.grant.params for outcome in outcomes] == [("a",), ("b",)]


def test_no_other_command_wires_a_decider_of_its_own():
    rooms = ("cli", "diagnosis", "inspection", "offline", "rls")
    files = (path for room in rooms for path in (ROOT / "authz" / room).rglob("*.py"))
    wiring = [path.name for path in files if re.search(r"\b(Decider|Runtime)\(", path.read_text())]
    assert wiring == ["evaluator.py"]
