import asyncio
import json

import pytest

from authz.base.reasons import Reason, Refusal
from authz.decision.decider import Decider
from authz.loader.document import ConfigError
from authz.offline.scenario import request_with
from tests.support.core import API, Core, config, core, items, reason, running, sent, token
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN, BOB = token(sub="ann", roles=["staff"]), token(sub="bob")
STAFF = 'has(claims.roles) && "staff" in claims.roles'
TEAMS = {"authorizer": "acl", "input": "[claims.sub]", "value": "answer.teams"}
BY_TEAM = {"where": "team = ANY($1)", "params": ["facts.teams"]}
EVERY_ROW = {"all_rows": True}


def with_teams(remote, *rules, facts=(), issuers=(API,), **settings):
    return running(
        issuers=list(issuers),
        authorizers={"acl": {"url": f"{remote.url}/", "timeout": "10s", **settings}},
        facts={"staff": STAFF, "teams": TEAMS, **dict(facts)},
        shapes=items(*rules) | {"own": {"table": "own", "rules": [EVERY_ROW]}},
    )


async def test_a_fact_is_asked_when_it_is_first_read_and_only_once(remote):
    remote.routes["/"] = {"teams": ["b", "a"], "plan": "pro"}
    rules = [
        {"when": "facts.staff || size(facts.teams) > 5", **EVERY_ROW},
        {"when": 'facts.is_pro && "a" in facts.teams', **BY_TEAM},
    ]
    facts = {"plan": TEAMS | {"value": "answer.plan"}, "is_pro": 'facts.plan == "pro"'}
    async with with_teams(remote, *rules, facts=facts) as service:
        assert ((await service.get(ANN)).record.rule, remote.requests) == (1, [])
        assert sent(await service.get(BOB))["params[1]"] == '{"a","b"}'
    assert [json.loads(seen.body) for seen in remote.requests] == [["bob"]]


async def test_callers_with_equal_facts_have_one_grant_and_others_do_not(remote):
    many = [f"team-{number}" for number in range(40)]
    answers = {"ann": many, "bob": many[::-1], "cy": [*many[:-1], "team-xx"]}
    remote.routes["/"] = lambda seen: {"teams": answers[json.loads(seen.body)[0]]}
    async with with_teams(remote, BY_TEAM, cache="1m") as service:
        ann, bob, cy = [sent(await service.get(token(sub=sub))) for sub in answers]
    assert ann == bob != cy


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [({}, "expression_failed"), (Reply(status=500), "authorizer_unavailable")],
)
async def test_a_fact_that_fails_denies_and_spares_other_shapes(remote, reply, outcome):
    remote.routes["/"] = reply
    rules = {"when": "size(facts.teams) > 0 || true && facts.staff", "where": "a"}, EVERY_ROW
    async with with_teams(remote, *rules) as service:
        assert reason(await service.get(BOB)) == outcome
        assert reason(await service.get(BOB, "/shapes/own")) == "allowed"


def test_the_message_names_the_fact_and_no_value():
    service = core(facts={"org": "claims.org.id"}, shapes=items({"when": "facts.org", **EVERY_ROW}))
    message = service.now(token(org={"hush": "hush"})).message
    assert ("in the fact org of rule 1: id is missing" in message, "hush" in message) == (
        True,
        False,
    )


async def test_requests_share_a_call_but_none_that_began_before_they_came(remote):
    teams = ["a"]
    remote.routes["/"] = lambda _: Reply({"teams": list(teams)}, delay=0.2)
    async with with_teams(remote, BY_TEAM) as service:
        early = asyncio.gather(*(service.get(BOB) for _ in range(10)))
        while not remote.requests:
            await asyncio.sleep(0.01)
        teams.clear()
        late = await asyncio.gather(*(service.get(BOB) for _ in range(10)))
        assert {reason(outcome) for outcome in await early} == {"allowed"}
    assert ({sent(outcome)["params[1]"] for outcome in late}, len(remote.requests)) == ({"{}"}, 2)


async def test_an_issuers_ask_reads_facts_and_shares_them_with_the_rules(remote):
    ask = {"authorizer": "acl", "input": "[claims.sub]", "allow": "size(facts.teams) > 0"}
    async with with_teams(remote, BY_TEAM, issuers=[API | {"ask": ask}]) as service:
        remote.routes["/"] = {"teams": ["a"]}
        assert (reason(await service.get(BOB)), len(remote.requests)) == ("allowed", 1)
        remote.routes["/"] = {"teams": []}
        assert reason(await service.get(BOB)) == "token_revoked"


class Statement:
    is_busy = False

    def __init__(self, name, events):
        self.name, self.events = name, events

    async def ask_coalesced(self, question, prefetch):
        prefetch()
        self.events.append(f"ask {self.name}")
        await asyncio.sleep(0)
        self.events.append("answer")
        if self.name == "broken":
            raise Refusal(Reason.AUTHORIZER_UNAVAILABLE, "It is down.")
        return {"rows": [{"value": self.name != "first"}]}


async def test_statements_that_may_be_needed_are_asked_side_by_side_unless_busy(monkeypatch):
    names, events = ("first", "second", "for_others", "broken"), []
    policy = config(
        authorizers={name: {"postgres": "postgresql://db", "sql": "SELECT 1"} for name in names},
        facts={name: {"authorizer": name, "value": "answer.rows[0].value"} for name in names},
        shapes=items(
            *({"when": when, **EVERY_ROW} for when in (
                "facts.first", "has(claims.x) && facts.for_others", "facts.second", "facts.broken"
            ))
        ),
    )  # fmt: skip
    login = Core(policy).authenticator
    request = request_with("/shapes/items", [("authorization", f"Bearer {token(sub='ann')}")])
    decider = Decider(policy, login, {name: Statement(name, events) for name in names})
    outcome = await decider.decide(request)
    assert (reason(outcome), outcome.record.rule) == ("allowed", 3)
    asked = {event for event in events if event != "answer"}
    assert asked == {"ask first", "ask second", "ask broken"}
    assert "for_others" not in outcome.record.learned.facts

    events.clear()
    monkeypatch.setattr(Statement, "is_busy", True)
    await decider.decide(request)
    assert events == ["ask first", "answer", "ask second", "answer"]


DB = {"postgres": "postgresql://db", "sql": "SELECT 1"}
BY_HEADER = {"authorizers": {"db": DB | {"settings": {"app.org": 'headers["x-org"]'}}}}
ASKED = {"a": {"authorizer": "db", "value": "answer.rows"}}
STANDS = {"authorizer": "db", "input": "[]", "allow": "facts.a"}


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"facts": {"aa": "true", "a": "facts.aaa"}}, "no fact aaa; did you mean aa?"),
        ({"facts": {"a": "facts.b", "b": "facts.a"}}, "in a circle: "),
        ({"facts": {"a": "has(facts.a)"}}, "each one is always there"),
        ({"facts": {"a": "[1].all(facts, has(.facts.a))"}}, "each one is always there"),
        ({"facts": {"a": "size(facts) > 0"}}, "read a fact by its name"),
        ({"facts": {"a": "true", "b-c": "true"}}, "only letters, digits and _"),
        ({"facts": {"a": {"authorizer": "none", "value": "answer"}}}, "no authorizer has this"),
        ({"facts": {"a": {"input": "[1]", "value": "1"}}}, "without an authorizer"),
        ({"facts": {"a": {"authorizer": "db", "value": "true"}}}, "does not read answer"),
        ({"facts": {"a": "facts.b", "b": "query.org"}}, "not declare org, which the fact b reads"),
        ({"facts": ASKED, **BY_HEADER}, "not declare x-org, which the fact a reads"),
        ({"facts": {"a": "path.id"}, "issuers": [API | {"ask": STANDS}]}, "before a shape is"),
        ({"authorizers": {"db": DB | {"settings": {"role": '"x"'}}}}, "use a name with a dot"),
        ({"authorizers": {"db": DB | {"role": "none"}}}, "the URL's own role"),
    ],
)
def test_mistakes_are_found_at_load(sections, said):
    shapes = items({"when": "facts.a", **EVERY_ROW})
    with pytest.raises(ConfigError) as error:
        config(**{"authorizers": {"db": DB}, "facts": {"a": "true"}, "shapes": shapes, **sections})
    assert said in str(error.value)
