"""In `test --database`, a statement's answer reaches the rules as it does in `serve`."""

import asyncio
import json
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from authz.cli import main
from authz.decision.outcomes import Allow
from tests.support.core import document, running, token
from tests.support.rls import ANN, BOB, run, set_for

SCHEMA = f"""
create table docs (id int primary key, owner uuid);
insert into docs values (1, '{ANN}'), (2, '{BOB}');
create table levels (member uuid, level numeric); insert into levels values ('{ANN}', 0);
alter table docs enable row level security;
create policy own on docs using (
  owner = auth.uid() or exists (select from levels where member = auth.uid() and level <> 0));
create table bans (id int); insert into bans values (1);
alter table bans enable row level security;
"""
CLAIMS = {"sub": ANN, "role": "authenticated"}
OWN = {"where": "owner = $1", "params": ["claims.sub"]}
READS_THE_FACT = {"when": "size([facts.it]) == 1", **OWN}


@pytest.fixture(autouse=True)
def schema(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(url, SCHEMA)


def policy(url, sql, *rules, **authorizer):
    return {
        "authorizers": {"db": {"postgres": url, "sql": sql, "timeout": "10s", **authorizer}},
        "facts": {"it": {"authorizer": "db", "value": "answer.rows[0].it"}},
        "shapes": {"docs": {"table": "docs", "rules": list(rules or [READS_THE_FACT])}},
    }


def served(sections):
    async def decide():
        async with running(**sections) as service:
            return await service.get(token(**CLAIMS), "/shapes/docs")

    return asyncio.run(decide())


def compared(url, sections, *options, status=0, **case):
    base = {"name": "a", "claims": CLAIMS, "request": "/shapes/docs", "facts": {"it": 0}}
    Path("cases.yaml").write_text(json.dumps({"cases": [base | {"expect": {"rule": 1}} | case]}))
    Path("policy.yaml").write_text(yaml.safe_dump(document(**sections)))
    command = ["test", "cases.yaml", "-c", "policy.yaml", "--database", url, "--json", *options]
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output if status == 2 else json.loads(result.stdout)["cases"][0]


def test_a_leak_by_a_numeric_fact_fails(url):
    # The rules get a numeric as text, which is never equal to a number.
    rule = {"where": "owner = $1 OR $2", "params": ["claims.sub", "facts.it != 0"]}
    sections = policy(url, "SELECT level AS it FROM levels", rule)
    assert served(sections).record.grant.params == (ANN, "true")
    result = compared(url, sections, "--strict", status=1)
    assert result["failures"] == ["rows that only the shape gives: 1: (2)"]


@pytest.mark.parametrize(
    "value",
    [
        "array[1.50, 2]",
        "2::float8",
        "'[0.12345678901234567890123]'::json",
        "interval '36 hours'",
        "'2026-01-01 09:00+09'::timestamptz",
        "'2026-01-31'::date::text",
        "current_schemas(false)",
        "current_user",
    ],
)
def test_a_fact_has_the_value_that_serve_gives_it(url, value):
    for setting in ("timezone = 'Asia/Tokyo'", "datestyle = german", "search_path = auth, public"):
        set_for(url, None, setting)
    sections = policy(url, f"SELECT {value} AS it", role="authenticated")
    facts = served(sections).record.learned.facts
    assert repr(compared(url, sections)["facts"]) == repr(facts)


@pytest.mark.parametrize(
    ("sql", "settings"),
    [
        ("SELECT repeat('x', 2000) AS it", {"max_answer": 1000}),
        ("SELECT pg_sleep(2) IS NULL AS it", {"timeout": "200ms"}),
        ("SELECT count(*) AS it FROM bans", {"role": "authenticated"}),
        ("SELECT 1 AS it", {"role": "no_such_role"}),
        ("SELECT 1 AS it", {"settings": {"search_path": '["no_such_schema", "public"]'}}),
        ("""SELECT '{"a": 1, "a": 2}'::json AS it""", {}),
    ],
    ids=["too large", "too slow", "hidden rows", "no role", "no schema", "repeated key"],
)
def test_what_serve_answers_with_503_is_an_error(url, sql, settings):
    sections = policy(url, sql, **settings)
    assert served(sections).status == 503
    assert "statement cannot be run" in compared(url, sections, status=2)


def test_a_value_that_does_not_fit_denies_as_in_serve(url):
    sections = policy(url, "SELECT 1 / level AS it FROM levels")
    assert served(sections).status == 403
    assert compared(url, sections)["rows"]["only_in_database"] == 1


def test_a_case_that_the_database_leads_to_a_missing_answer_fails(url):
    asking = {"ask": {"authorizer": "acl", "input": "{}", "allow": "answer.ok"}, "all_rows": True}
    sections = policy(url, "SELECT 1 AS it", {"when": "facts.it == 0", **OWN}, asking)
    sections["authorizers"]["acl"] = {"url": "https://acl.invalid"}
    (failure,) = compared(url, sections, status=1)["failures"]
    assert "The authorizer acl was asked" in failure


def test_a_fact_that_comes_from_another_is_not_taken_from_the_case(url):
    sections = policy(url, "SELECT 1 AS it", {"when": "facts.is_low", **OWN}, {"all_rows": True})
    sections["facts"]["is_low"] = "facts.it == 0"
    result = compared(url, sections, status=1, facts={"is_low": True})
    assert result["facts"] == {"it": 1, "is_low": False}


def test_a_refused_credential_is_not_compared_as_a_visitor(url):
    sections = policy(url, "SELECT 1 AS it", {"all_rows": True})
    sections["shapes"]["docs"]["anonymous"] = True
    assert isinstance(served(sections), Allow)
    case = {"claims": None, "refused": "bearer", "expect": {"status": 401}}
    assert compared(url, sections, **case)["rows"]["only_in_shape"] == 0


@pytest.mark.parametrize(
    ("owners", "given", "answers"),
    [
        (f'facts.mine + ["{BOB}"]', ["mine"], {}),
        (f'facts.mine + ["{BOB}"]', [], {"app": [ANN]}),
        (f'facts.between + ["{BOB}"]', ["between"], {}),
        (f'issuer != "" ? ["{ANN}", "{BOB}"] : facts.mine', [], {}),
    ],
)
def test_a_fact_is_worked_out_where_the_case_has_what_it_reads(url, owners, given, answers):
    rule = {"where": "owner = ANY($1)", "params": ["facts.owners"]}
    mine = {"authorizer": "app", "value": "answer"}
    sections = {
        "authorizers": {"app": {"url": "http://127.0.0.1:1/"}},
        "facts": {"mine": mine, "between": "facts.mine", "owners": owners},
        "shapes": {"docs": {"table": "docs", "rules": [rule]}},
    }
    facts = {name: [ANN] for name in ("owners", *given)}
    result = compared(url, sections, "--strict", status=1, facts=facts, answers=answers)
    assert result["failures"] == ["rows that only the shape gives: 1: (2)"]
