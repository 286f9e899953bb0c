"""The form that each kind of authorizer requires of a question, before anything is asked."""

import asyncio
from types import SimpleNamespace

import pytest

from authz.base.reasons import Refusal
from authz.loopback.network import free_address
from authz.outbound.client import Unavailable
from authz.policy.authorizers import spicedb
from authz.policy.authorizers.postgres import PostgresBackend, search_path
from authz.policy.authorizers.remote import RemoteAuthorizer
from authz.policy.authorizers.values import as_json
from authz.policy.expressions import Expression, Failed
from authz.postgres.databases import Databases
from authz.postgres.exceptions import Raised, UnfitValue
from authz.settings.authorizers import PostgresAuthorizer, SpiceDbAuthorizer
from tests.support.core import items, running, sent, token

pytestmark = pytest.mark.anyio
LOOKUP = {"resource_type": "doc", "permission": "view", "subject_type": "user", "subject_id": "ann"}


def postgres():
    async def rows(*_):
        raise UnfitValue

    settings = PostgresAuthorizer(
        postgres="postgresql://db", sql="select 1 where a = $1 and b = any($2)"
    )
    return PostgresBackend(
        settings, SimpleNamespace(statement=lambda *_, **__: SimpleNamespace(rows=rows))
    )


@pytest.mark.parametrize("question", [{"a": 1, "b": 2}, ["a"], ["a", "{b}"], [["a"], ["b"]]])
def test_a_statement_takes_a_value_or_a_list_for_each_parameter(question):
    with pytest.raises(Failed, match="list of 2" if isinstance(question, dict) else "list"):
        postgres().prepare(question)


async def test_a_value_of_the_wrong_type_is_the_callers_fault():
    backend = postgres()
    with pytest.raises(Failed, match="does not fit"):
        await backend.prepare(["a", ["b"]])()


def test_a_question_must_be_json():
    with pytest.raises(Failed):
        as_json(float("nan"))


@pytest.mark.parametrize(
    "question",
    [
        [],
        LOOKUP | {"other": 1},
        LOOKUP | {"subject_id": "*"},
        LOOKUP | {"subject_id": None},
        LOOKUP | {"context": []},
    ],
)
def test_spicedb_takes_only_its_own_fields_and_no_wildcard(question):
    backend = spicedb.SpiceDbBackend(SpiceDbAuthorizer(spicedb="127.0.0.1:1", token="t"))
    with pytest.raises(Failed):
        backend.prepare(question)


async def test_spicedb_out_of_reach_is_no_answer():
    backend = spicedb.SpiceDbBackend(SpiceDbAuthorizer(spicedb=str(free_address()), token="t"))
    with pytest.raises(Unavailable):
        await backend.prepare(LOOKUP)()
    await backend.close()


async def test_a_lookup_ends_once_its_ids_cannot_fit():
    class Stream:
        async def __aiter__(self):
            for number in range(100):
                permission = spicedb.LOOKUP_PERMISSIONSHIP_HAS_PERMISSION
                yield SimpleNamespace(resource_object_id=str(number), permissionship=permission)

        def cancel(self):
            pass

    backend = spicedb.SpiceDbBackend(
        SpiceDbAuthorizer(spicedb="127.0.0.1:1", token="t", max_answer=100)
    )
    backend._channel, backend._stub = (
        True,
        SimpleNamespace(LookupResources=lambda *_, **__: Stream()),
    )
    with pytest.raises(Refusal, match="more IDs"):
        await backend.prepare(LOOKUP)()


async def test_a_function_that_raises_refuses_the_caller():
    async def rows(*_):
        raise Raised

    settings = PostgresAuthorizer(postgres="postgresql://db", sql="select f()", role="member")
    backend = PostgresBackend(
        settings, SimpleNamespace(statement=lambda *_: SimpleNamespace(rows=rows))
    )
    with pytest.raises(Failed):
        await backend.prepare([])()


async def test_a_refusal_is_shared_but_not_with_a_request_that_came_later():
    outcomes, begun = [Failed("no"), {"rows": []}], asyncio.Event()

    async def call(*_):
        begun.set()
        await asyncio.sleep(0.01)
        if isinstance(outcome := outcomes.pop(0), Failed):
            raise outcome
        return outcome

    settings = PostgresAuthorizer(postgres="postgresql://db", sql="select 1", timeout="10s")
    authorizer = RemoteAuthorizer("db", settings, Databases(2))
    authorizer._backend._call = call
    early = asyncio.ensure_future(authorizer.ask_coalesced([], lambda: None))
    await begun.wait()
    assert authorizer.is_busy
    assert await authorizer.ask_coalesced([], lambda: None) == {"rows": []}
    with pytest.raises(Failed):
        await early


async def test_a_statement_gets_the_role_and_is_cached_by_the_callers_settings(monkeypatch):
    async def rows(params, settings):
        return [{"seen": " ".join(settings.values())}]

    monkeypatch.setattr(Databases, "statement", lambda *_: SimpleNamespace(rows=rows))
    as_caller = {"role": "member", "settings": {"app.user": "claims.sub"}, "cache": "1m"}
    async with running(
        authorizers={"db": {"postgres": "postgresql://db", "sql": "SELECT 1", **as_caller}},
        facts={"seen": {"authorizer": "db", "value": "answer.rows[0].seen"}},
        shapes=items({"where": "a = $1", "params": ["facts.seen"]}),
    ) as service:
        for sub in ("ann", "bob"):
            assert sent(await service.get(token(sub=sub)))["params[1]"] == f"member {sub}"
        denial = await service.get(token(sub=...))
        assert "sub is missing, for the setting app.user" in denial.message


def test_a_search_path_may_end_in_pg_temp_as_postgresql_advises():
    expression = Expression('claims.org + ", public, pg_temp"')
    assert search_path(expression, "a, b, public, pg_temp") == '"a, b", "public"'


@pytest.mark.parametrize("name", ["", "$user", "a" * 64, 7])
def test_a_search_path_that_names_no_schema_fails(name):
    with pytest.raises(Failed, match="search_path"):
        search_path(Expression("claims.org"), name)
