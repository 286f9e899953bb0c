import asyncio
import json

import pytest

from authz.policy.authorizers import openfga
from tests.support.core import items, reason, running, sent, token
from tests.support.docs import recipe
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
ANN = token(sub="ann")
ASK = {"authorizer": "acl", "input": '{"user": claims.sub}', "allow": "answer.allowed"}


def policy(remote, **settings):
    """Rule 2 is wider than rule 1, so a fall-through shows."""
    shapes = items({"ask": ASK, "where": "guarded"}, {"all_rows": True})
    shapes["plain"] = {"table": "plain", "rules": [{"all_rows": True}]}
    return running(shapes=shapes, authorizers={"acl": {"url": f"{remote.url}/check", **settings}})


async def test_every_request_is_asked_with_the_input_and_headers(remote):
    remote.routes["/check"] = Reply({"allowed": True}, headers={"set-cookie": "a=b"})
    async with policy(remote, headers={"X-Key": "k"}) as core:
        assert (await core.get(ANN)).record.rule == 1
        remote.routes["/check"] = {"allowed": False}
        assert (await core.get(ANN)).record.rule == 2
    seen = remote.requests[1]
    assert (json.loads(seen.body), seen.headers["x-key"]) == ({"user": "ann"}, "k")
    assert not {"cookie", "authorization"} & {name.lower() for name in seen.headers}


@pytest.mark.parametrize(
    "answer", [{"allowed": "true"}, {"allowed": 1}, {"allowed": None}, {}, [], None, True], ids=str
)
async def test_only_a_boolean_true_allows(remote, answer):
    remote.routes["/check"] = Reply(answer)
    async with policy(remote) as core:
        assert reason(await core.get(ANN)) == "expression_failed"


@pytest.mark.parametrize(
    "reply",
    [
        Reply({"allowed": True}, delay=5),
        Reply({"allowed": True}, status=500),
        Reply({"allowed": True}, status=403),
        Reply(status=307, headers={"location": "/yes"}),
        Reply(b"<html>"),
        Reply(b'{"allowed": false, "allowed": true}'),
        Reply(b"[" * 5000),
        Reply({"allowed": True, "pad": "x" * 10_000}),
        Reply({"allowed": True}, headers={"content-length": 999}),
        None,
    ],
    ids=[
        "slow",
        "500",
        "403",
        "redirect",
        "html",
        "repeated key",
        "deep",
        "large",
        "cut off",
        "down",
    ],
)
async def test_a_failing_authorizer_is_503_for_its_shapes_until_it_returns(remote, reply):
    remote.routes = {"/check": reply, "/yes": {"allowed": True}}
    if reply is None:
        remote.stop()
    async with policy(remote, timeout="400ms", max_answer="8KiB") as core:
        outcome = await core.get(ANN)
        assert (outcome.status, outcome.reason) == (503, "authorizer_unavailable")
        assert ("retry-after", "1") in outcome.headers
        assert reason(await core.get(ANN, "/shapes/plain")) == "allowed"
        if reply is None:
            remote.start()
        remote.routes["/check"] = {"allowed": True}
        assert (await core.get(ANN)).record.rule == 1


async def test_calls_are_bounded_and_others_do_not_wait_for_them(remote):
    remote.routes["/check"] = Reply({"allowed": True}, delay=30)
    async with policy(remote, timeout="20s", max_concurrent=3) as core:
        waiting = [asyncio.create_task(core.get(ANN)) for _ in range(10)]
        while len(remote.requests) < 3:
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.1)
        assert len(remote.requests) == 3
        assert reason(core.now(ANN, "/shapes/plain")) == "allowed"
        for task in waiting:
            task.cancel()


async def test_a_cache_keeps_answers_by_question_for_its_time(remote):
    remote.routes["/check"] = lambda seen: {"allowed": b"ann" in seen.body}
    async with policy(remote, cache="700ms") as core:
        outcomes = await asyncio.gather(*(core.get(b) for b in [ANN, token(sub="bob")] * 5))
        assert [outcome.record.rule for outcome in outcomes] == [1, 2] * 5
        assert len(remote.requests) == 2
        await asyncio.sleep(0.75)
        await core.get(ANN)
        assert len(remote.requests) == 3


FGA = {"consistency": "HIGHER_CONSISTENCY"}
TASKS = "/shapes/projects/p1/tasks"


@pytest.mark.parametrize(
    ("name", "target", "question", "yes", "value", "no"),
    [
        (
            "acl",
            "/shapes/tasks",
            {"user": "ann"},
            {"allowed": True, "project_ids": [7, 4, 7]},
            '{"4","7"}',
            {"allowed": False},
        ),
        (
            "fga-check",
            TASKS,
            FGA | {"tuple_key": {"user": "user:ann", "relation": "viewer", "object": "project:p1"}},
            {"allowed": True},
            "p1",
            {},
        ),
    ],
)
async def test_recipes_against_answers_of_the_documented_form(
    remote, name, target, question, yes, value, no
):
    sections = recipe(name)
    sections["authorizers"] = {key: {"url": f"{remote.url}/"} for key in sections["authorizers"]}
    async with running(**sections) as core:
        remote.routes["/"] = yes
        assert sent(await core.get(ANN, target))["params[1]"] == value
        assert json.loads(remote.requests[0].body) == question
        remote.routes["/"] = no
        assert reason(await core.get(ANN, target)) == "no_matching_rule"


@pytest.mark.parametrize(
    ("user", "project", "status"),
    [
        ("ann", "a:b", 403),
        ("ann", "a%20b", 403),
        ("ann", "x" * 300, 403),
        ("a#b", "p", 403),
        ("ann", "p", 503),
    ],
)
async def test_openfgas_400_is_an_outage_unless_an_id_is_odd(remote, user, project, status):
    remote.routes["*"] = Reply({"code": "validation_error", "message": "hush"}, 400)
    sections = recipe("fga-check")
    sections["authorizers"] = {key: {"url": remote.url} for key in sections["authorizers"]}
    async with running(**sections) as core:
        outcome = await core.get(token(sub=user), f"/shapes/projects/{project}/tasks")
    assert (outcome.status, "hush" in outcome.message) == (status, False)


async def test_a_list_that_openfga_may_have_cut_short_is_an_outage(remote, monkeypatch):
    sections = recipe("fga-list")
    sections["authorizers"] = {key: {"url": remote.url} for key in sections["authorizers"]}
    async with running(**sections) as core:

        async def listing(*names):
            remote.routes["*"] = {"objects": [f"project:{name}" for name in names]}
            return await core.get(ANN, "/shapes/projects")

        assert sent(await listing("b", "a"))["params[1]"] == '{"a","b"}'
        question = FGA | {"user": "user:ann", "relation": "viewer", "type": "project"}
        assert json.loads(remote.requests[0].body) == question
        full = await listing(*["a"] * 1000)
        monkeypatch.setattr(openfga, "_DEADLINE_SECONDS", 0)
        late = await listing("a")
    assert (full.status, "at 1000 entries" in full.message) == (503, True)
    assert (late.status, "short after" in late.message) == (503, True)


@pytest.mark.parametrize(("path", "org"), [("/stores/s/check", str(2**53)), ("/own", 2**53)])
async def test_a_large_integer_is_text_for_openfga_only(remote, path, org):
    remote.routes["*"] = {"allowed": True}
    ask = ASK | {"input": '{"context": {"orgs": claims.orgs}}'}
    shapes = items({"ask": ask, "all_rows": True})
    async with running(shapes=shapes, authorizers={"acl": {"url": remote.url + path}}) as core:
        await core.get(token(sub="ann", orgs=[2**53 - 1, 2**53]))
    assert json.loads(remote.requests[0].body) == {"context": {"orgs": [2**53 - 1, org]}}


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [({}, "authorizer_unavailable"), ({"allowed": False}, "no_matching_rule")],
    ids=["OPA behind a gateway", "another API"],
)
async def test_an_empty_answer_to_opas_question_is_an_outage_at_any_url(remote, answer, outcome):
    remote.routes["*"] = answer
    sections = recipe("opa") | {"authorizers": {"opa": {"url": f"{remote.url}/decide?key=k"}}}
    async with running(**sections) as core:
        assert reason(await core.get(ANN, TASKS)) == outcome
    assert remote.requests[0].path == "/decide?key=k"
