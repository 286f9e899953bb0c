import json
from pathlib import Path

import jwt
import pytest
import yaml

from authz.cli import main
from tests.support.core import document, items
from tests.support.deployment import ITEMS

CONFIG, CASES = Path("electric-authz.yaml"), Path("electric-authz.test.yaml")
NO_SECRETS = {"AUTH_SECRET": None, "ELECTRIC_SECRET": None}
ASKING = {
    "authorizers": {"acl": {"url": "https://acl.invalid"}},
    "shapes": items(
        {
            "ask": {"authorizer": "acl", "input": "{}", "allow": "answer.ok"},
            "where": "id = ANY($1)",
            "params": ["answer.ids"],
        },
        {"when": "has(claims.guest)", "where": "false"},
    ),
}


def write(**sections):
    CONFIG.write_text(yaml.safe_dump(document(**sections), sort_keys=False))


@pytest.mark.parametrize("command", main.commands)
def test_help(run, command):
    assert "Options:" in run(command, "--help")


def test_init_writes_a_working_policy_with_its_secrets_apart(run):
    assert "is valid: 1 issuer, 1 shape" in run("check")
    assert "3 passed, 0 failed" in run("test", "--strict", str(CASES), **NO_SECRETS)
    assert run.env["AUTH_SECRET"] not in CONFIG.read_text()
    assert Path("electric-authz.env").stat().st_mode & 0o077 == 0
    assert "exists already" in run("init", status=2)
    other = run("init", "-c", "other/policy.yaml", "--json")
    assert run.env["AUTH_SECRET"] not in Path(other["secrets"]).read_text()


def test_check_reports_problems_and_warnings(run):
    assert [p["line"] for p in run("check", "--json", status=1, **NO_SECRETS)["problems"]] == [
        5,
        12,
    ]
    assert run("check", "--no-secrets", "--json", **NO_SECRETS)["ok"]
    write(shapes=items({"all_rows": True}, {"where": "false"}))
    assert "the rules after it are never tried" in run("check")
    assert "cannot be read" in run("serve", "-c", "missing.yaml", status=2)


def test_check_against_a_database(run, database):
    good = {"where": "org_id = ANY($1) and id > $2", "params": ["claims.a", "claims.b"]}
    write(shapes=items(good, table=ITEMS, columns=["id", "title"]))
    assert run("check", "--database", database.url, "--json")["ok"]

    table = database.new_table()
    wheres = ["orgid = 'a'", "id = 'x'", "title"]
    rules = [
        *({"when": "true", "where": where} for where in wheres),
        {"where": "array[id] = $1", "params": ["1"]},
    ]
    write(
        shapes=items(*rules, table=table, columns=["Title"])
        | {"b": {"table": ITEMS[:-1], "rules": [good]}}
    )
    problems = run("check", "--database", database.url, "--json", status=1)["problems"]
    said = [
        "did you mean title?",
        "primary key; add id",
        '"orgid" does not exist',
        "invalid input syntax",
    ]
    said += [
        "must be type boolean",
        "mark it with a cast",
        f"did you mean public.{ITEMS}?",
    ]
    assert len(problems) == len(said)
    for text in said:
        assert any(text in problem["message"] and problem["line"] for problem in problems), text
    for url in ("hush-hush", "postgres://u:hush-hush@/db?host=/nonexistent"):
        assert "hush" not in run("check", "--database", url, status=2)


def test_explain_shows_each_step_and_masks_the_secret(run):
    bearer = run("token", "--sub", "ann", "--claims", '{"org_id": "acme"}').strip()
    output = run("explain", "https://sync.example/shapes/items?offset=-1", "--token", bearer)
    for step in (
        '"ann", from issuer app',
        "rule 1    when is false",
        "rule 2    granted",
        "&offset=-1&secret=***",
    ):
        assert step in output
    assert run.env["ELECTRIC_SECRET"] not in output
    assert bearer not in output
    assert "401 invalid_token" in run("explain", "/shapes/items", "--token", bearer[:-4], status=1)

    report = run(
        "explain",
        "/shapes/items?params[1]=x",
        "--claims",
        '{"org_id": "acme"}',
        "--json",
        status=1,
        **NO_SECRETS,
    )
    assert report["differences"] == {"params": {"granted": {"1": "acme"}, "requested": {"1": "x"}}}


def test_explain_with_a_canned_answer(run):
    write(**ASKING)
    report = run(
        "explain",
        "/shapes/items",
        "--claims",
        "{}",
        "--answers",
        '{"acl": {"ok": false}}',
        "--json",
        status=1,
    )
    assert [rule["result"] for rule in report["rules"]] == ["allow is false", "when is false"]


def test_cases_report_failures_and_rules_that_none_reached(run):
    write(**ASKING)
    CASES.write_text(
        """cases:
        - {name: listed, claims: {}, request: /shapes/items, answers: {acl: {ok: true, ids: [no, 2]}},
           expect: {rule: 1, shape: {table: ITEMS, params: ['{"2","no"}']}}}
        - {name: outage, claims: {}, request: /shapes/items, expect: {status: 503}}
        - {name: wrong, claims: {}, request: /shapes/items, answers: {acl: {ok: false}},
           expect: {shape: {where: null}}}
        """
    )
    report = run("test", str(CASES), "--json", status=1)
    assert [bool(case["failures"]) for case in report["cases"]] == [False, False, True]
    assert [(rule["shape"], rule["rule"]) for rule in report["unreached"]] == [("items", 2)]
    output = run("test", str(CASES), status=1)
    assert "status: expected 200, got 403" in output
    assert f"{CASES}:5" in output


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ({"expect": {}}, "give a status"),
        ({"expect": {"staus": 200}}, "did you mean status?"),
        ({"expect": {"status": 200}, "claims": {}, "issuer": "x"}, "no such issuer"),
    ],
)
def test_a_case_that_could_not_fail_properly_is_an_error(run, case, said):
    CASES.write_text(json.dumps({"cases": [{"name": "a", "request": "/shapes/items", **case}]}))
    assert said in run("test", str(CASES), status=2)


def test_token_signs_shapes_with_the_environment_alone(run):
    alone = {"ELECTRIC_AUTHZ_CONFIG": None, "ELECTRIC_SECRET": None}
    bearer = run("token", "--table", "items", "--where", "a = $1", "--param", "x", **alone).strip()
    shape = jwt.decode(bearer, run.env["AUTH_SECRET"], ["HS256"])["shape"]
    assert shape == {"table": "public.items", "where": "a = $1", "params": {"1": "x"}}
    assert "set AUTH_SECRET" in run("token", status=2, AUTH_SECRET=None, **alone)
    assert "shape_tokens: true" in run("token", "--table", "items", status=2)
