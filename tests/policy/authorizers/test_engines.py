"""Answers in the forms that Cerbos, OPA and OpenFGA give. tests/e2e has the real programs."""

import json

import pytest

from tests.support.core import items, running, token
from tests.support.remote import Reply

pytestmark = pytest.mark.anyio
CERBOS = "/api/check/resources"
ANN = {"id": "ann", "roles": ["member"]}


async def denial(remote, path, question, reply):
    remote.routes["*"] = reply
    ask = {"authorizer": "engine", "input": json.dumps(question), "allow": "true"}
    authorizers = {"engine": {"url": remote.url + path}}
    async with running(
        authorizers=authorizers, shapes=items({"ask": ask, "all_rows": True})
    ) as service:
        return await service.get(token())


@pytest.mark.parametrize(
    ("question", "said"),
    [
        ([], "takes a map"),
        ({"principal": "ann"}, "takes a map"),
        ({"principal": ANN | {"id": None}}, "principal's id"),
        ({"principal": ANN | {"id": ""}}, "principal's id"),
        ({"principal": ANN | {"roles": []}}, "principal's roles"),
    ],
)
async def test_a_principal_that_cerbos_would_refuse_is_403(remote, question, said):
    found = await denial(remote, CERBOS, question, {})
    assert (found.status, said in found.message, remote.requests) == (403, True, [])


NO_POLICY = {"results": [{"meta": {"actions": {"sync": {"matchedPolicy": "NO_MATCH"}}}}]}
NO_INPUT = {"warning": {"code": "api_usage_warning"}}


@pytest.mark.parametrize(
    ("path", "question", "reply", "said"),
    [
        (CERBOS, {"principal": ANN}, NO_POLICY, "no policy for this resource"),
        ("/v1/data/sync/allow", {"user": "ann"}, NO_INPUT, "OPA got no input"),
        ("/stores/s/check", {"tuple_key": {}}, Reply(status=500), "it answered 500"),
    ],
)
async def test_an_engine_that_has_not_decided_is_an_outage(remote, path, question, reply, said):
    found = await denial(remote, path, question, reply)
    assert (found.status, said in found.message) == (503, True)
