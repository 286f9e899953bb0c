import json
from pathlib import Path

import pytest

from tests.support.commands import ANN, ASKING, CASES, NO_SECRETS, WITH_FACTS, write
from tests.support.core import items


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


@pytest.mark.parametrize(
    "test",
    [
        'header.typ == "JWT"',
        'header.typ == "at+jwt"',
        'header.typ != "refresh+jwt"',
        'claims.sub != "private_key_jwt"',
    ],
)
def test_claims_are_held_to_require_but_need_no_header(run, test):
    require = f"{test} && has(claims.sid)"
    issuer = {"name": "app", "secret": "${AUTH_SECRET}", "require": require}
    write(issuers=[issuer], shapes=items({"all_rows": True}))
    assert "401 invalid_token" in run("explain", "/shapes/items", "--claims", ANN, status=1)
    assert "200 allowed" in run("explain", "/shapes/items", "--claims", '{"sub": "a", "sid": 1}')


def test_explain_and_test_stand_in_for_a_database_and_take_the_apps_inputs(run):
    ask = {
        "authorizer": "db",
        "input": '[claims.sub, query.org, headers["x-a"]]',
        "allow": "size(answer.rows) > 0",
    }
    write(
        authorizers={"db": {"postgres": "${DATABASE_URL}", "sql": "SELECT $1, $2, $3"}},
        rule_sets={"set": [{"ask": ask, "all_rows": True}, {"when": "false", "all_rows": True}]},
        shapes=items(rules="set", query=["org"], headers=["x-a"], client_where="ignore"),
    )
    target, rows = "/shapes/items?org=a&utm=1&where=x&params[1]=y", {"db": {"rows": [{}]}}
    output = run("explain", target, "--claims", ANN, "-H", "X-A: 1", "--answers", json.dumps(rows))
    assert 'dropped   "utm", "where", "params[1]"' in output
    case = {"name": "a", "claims": {"sub": "ann"}, "request": target, "answers": rows}
    cases = [
        case | {"headers": {"X-A": 1}, "expect": {"rule": 1}},
        case | {"expect": {"reason": "missing_parameter"}},
    ]
    CASES.write_text(json.dumps({"cases": cases}))
    report = run("test", str(CASES), "--json")
    assert [(rule["rule"], bool(rule["line"])) for rule in report["unreached"]] == [(2, True)]


def test_explain_shows_that_a_capture_is_text(run):
    write(shapes=items({"when": "path.id in claims.ids", "all_rows": True}, path="/of/{id}"))
    output = run("explain", "/of/1", "--claims", '{"ids": [1]}', status=1)
    assert 'path      id: "1"  (always text' in output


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


def test_explain_shows_facts_what_was_asked_and_why_a_rule_failed(run):
    Path("electric-authz.yaml").write_text(WITH_FACTS)
    answers = '{"acl": {"is_admin": false, "teams": [7]}}'
    said = run("explain", "/shapes/items", "--claims", '{"sub": "ann"}', "--answers", answers)
    for part in ("teams: [7]", 'input: {"user": "ann"}', 'answer: {"is_admin": false'):
        assert part in said
    (first, _) = run("explain", "/shapes/items", "--json", status=1)["rules"]
    assert first["cause"] == "input: sub is missing"


def test_a_credential_in_a_header_is_verified(run):
    bearer = run("token", "--sub", "ann", "--claims", '{"org_id": "acme"}').strip()
    assert "200 allowed" in run("explain", "/shapes/items", "-H", f"Authorization: Bearer {bearer}")
    write(issuers=[{"name": "app", "secret": "${AUTH_SECRET}", "cookie": "sid"}], shapes=items())
    assert "200 allowed" in run("explain", "/shapes/items", "-H", f"Cookie: sid={bearer}")


def test_a_repeated_header_is_refused_as_in_serve(run):
    rule = {"where": "owner = $1 AND a = $2", "params": ["claims.sub", 'headers["x-a"]']}
    write(shapes=items(rule, headers=["x-a"]))
    twice = ("-H", "X-A: 1", "-H", "x-a: 2")
    said = run("explain", "/shapes/items", "--claims", ANN, *twice, status=1)
    assert "400 duplicate_parameter" in said
