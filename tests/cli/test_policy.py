import json
import re
from pathlib import Path

import jwt
import pytest
import yaml

from authz.cli import main
from tests.support.core import document, items
from tests.support.deployment import ITEMS

CONFIG, CASES = Path("electric-authz.yaml"), Path("electric-authz.test.yaml")
NO_SECRETS = {"AUTH_SECRET": None, "ELECTRIC_SECRET": None, "ELECTRIC_URL": None}
ANN = '{"sub": "ann"}'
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
    unset = run("check", "--json", status=1, **NO_SECRETS)["problems"]
    assert [problem["line"] for problem in unset] == [9, 10, 17]
    assert run("check", "--no-secrets", "--json", **NO_SECRETS)["ok"]
    write(shapes=items({"where": "false"}, {"all_rows": True}))
    assert "the rules after it are never tried" in run("check")
    by_team = {"where": "team IN (SELECT team FROM members WHERE site IN (SELECT id FROM sites))"}
    write(shapes=items(by_team, columns=["id"]))
    assert "with a hash of team, so callers can guess" in run("check")
    write(shapes=items(by_team, columns=["id", "team"]))
    assert "hash" not in run("check")
    write(shapes=items({"all_rows": True}, anonymous=True))
    assert "has no history" in run("check")
    write(shapes=items({"all_rows": True}, anonymous=True, history="1h"))
    assert "history needs electric.url" in run("check", status=1)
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


def test_check_warns_of_columns_that_cannot_always_be_compared(run, database):
    table = database.new_table()
    database.run(
        f"alter table {table} add n numeric, add ratio real, add docs box[], add fine text[]"
    )
    for columns, named in ((None, ["ratio, docs"]), (["id", "ratio"], [])):
        write(shapes=items(table=table, **({"columns": columns} if columns else {})))
        warnings = run("check", "--database", database.url, "--json")["warnings"]
        assert re.findall(r"comparison with (.*?) can fail", str(warnings)) == named


def test_check_asks_electric_about_each_rule_and_makes_no_shape(run, database, electric):
    table = database.new_table()
    database.run(f"create type {table}_mood as enum ('ok')")
    database.run(
        f"alter table {table} add u uuid, add at timestamptz, add m {table}_mood, add j jsonb"
    )
    good = [
        ("u = $1 and at > $2 and id = ANY($3) and org_id = $4", 4),
        (f"org_id IN (SELECT org_id FROM {ITEMS} WHERE id = $1) or m::text = $2", 2),
    ]
    bad = [("m = $1", 1), ("at > now()", 0), ("j ->> 'a' = $1", 1), ("length(title) = 1", 0)]
    rules = [{"when": "true", "where": where, "params": ["1"] * n} for where, n in good + bad]
    settings = {"url": electric.url, "secret": electric.secret}
    write(
        electric=settings,
        shapes=items(*rules, table=table)
        | {"b": {"table": "no_such", "rules": [{"all_rows": True}]}},
    )
    before = electric.process and electric.report()["shapes"]
    problems = run("check", "--electric", "--json", status=1)["problems"]
    refused = [f"shapes.items.rules[{n}]" for n in range(2, 6)] + ["shapes.b.rules[0]"]
    assert [problem["setting"] for problem in problems] == refused
    assert "function now/0" in problems[1]["message"]
    assert before == (electric.process and electric.report()["shapes"])

    write(electric=settings | {"secret": "wrong-hush"}, shapes=items(table=table))
    assert run("check", "--electric", status=2) == "Error: cannot ask Electric: it answered 401\n"
    write(shapes=items(table=table))
    assert "needs electric.url" in run("check", "--electric", status=2)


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


def test_check_holds_statements_against_the_database(run, database):
    statements = {
        "good": f"SELECT id FROM {ITEMS} WHERE id = ANY($1)",
        "typo": f"SELECT idd FROM {ITEMS}",
        "twice": "SELECT 1 a, 2 a",
    }
    lookup = {"url": "${DATABASE_URL}", "sql": "SELECT 1 FROM no_such WHERE a = $1"}
    write(
        authorizers={
            name: {"postgres": "${DATABASE_URL}", "sql": sql} for name, sql in statements.items()
        },
        issuers=[{"name": "keys", "postgres": lookup}],
    )
    problems = run("check", "--no-secrets", "--database", database.url, "--json", status=1)[
        "problems"
    ]
    assert [p["setting"] for p in problems] == [
        "issuers[0].postgres.sql",
        "authorizers.typo.sql",
        "authorizers.twice.sql",
    ]


def test_check_fails_for_a_risk_with_its_remedy_and_then_its_code(run):
    rules = [{"all_rows": True}, {"where": "published"}]
    write(shapes=items(*rules))
    (line, *_) = run("check", status=1).splitlines()
    assert re.fullmatch(
        r"electric-authz.yaml:\d+: shapes.items.rules\[0\]: give this rule a when, .*"
        r"\(risk: shadowed_rule\)",
        line,
    )
    report = run("check", "--json", status=1)
    assert ([one["risk"] for one in report["problems"]], report["warnings"]) == (
        ["shadowed_rule"],
        [],
    )
    assert "503 unsafe_policy" in run("explain", "/shapes/items", "--claims", ANN, status=1)
    write(shapes=items(*rules, accept=["shadowed_rule"]))
    assert "is valid" in run("check")
    assert "200 allowed" in run("explain", "/shapes/items", "--claims", ANN)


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


def test_two_shapes_of_one_table_draw_no_warning(run):
    write(shapes=items() | {"second": {"table": "items", "rules": [{"all_rows": True}]}})
    assert run("check", "--json")["warnings"] == []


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


def test_a_rule_sets_rule_needs_one_case_and_is_reported_once(run):
    rules = [{"when": f'claims.sub == "{name}"', "all_rows": True} for name in ("ann", "bob")]
    write(rule_sets={"set": rules}, shapes={n: {"table": n, "rules": "set"} for n in "abc"})
    case = {"name": "a", "claims": {"sub": "ann"}, "request": "/shapes/b", "expect": {"rule": 1}}
    CASES.write_text(json.dumps({"cases": [case]}))
    (line,) = (line for line in run("test", str(CASES)).splitlines() if "no case" in line)
    assert "rule 2 of rule set set" in line


def test_a_case_may_have_a_refused_credential_and_a_time(run):
    rule = {"where": "at >= $1", "params": ['today - duration("24h")']}
    write(
        issuers=[{"name": "app", "secret": "${AUTH_SECRET}", "cookie": "sid"}],
        shapes=items(rule, anonymous=True, stale_cookie="ignore"),
    )
    CASES.write_text(
        """cases:
        - &ended {name: a, refused: cookie, request: /shapes/items, now: 2026-03-10T09:00:00Z,
           expect: {shape: {params: [2026-03-09T00:00:00Z]}}}
        - {<<: *ended, refused: bearer, expect: {reason: invalid_token}}
        """
    )
    assert "2 passed" in run("test", str(CASES))
    CASES.write_text(CASES.read_text().replace("bearer", "header"))
    assert "no issuer takes a header" in run("test", str(CASES), status=2)


def test_explain_shows_that_a_capture_is_text(run):
    write(shapes=items({"when": "path.id in claims.ids", "all_rows": True}, path="/of/{id}"))
    output = run("explain", "/of/1", "--claims", '{"ids": [1]}', status=1)
    assert 'path      id: "1"  (always text' in output


def test_a_case_that_lacks_an_answer_is_not_said_to_get_the_wrong_rule(run):
    write(**ASKING)
    case = {"name": "a", "claims": {}, "request": "/shapes/items", "expect": {"rule": 2}}
    CASES.write_text(json.dumps({"cases": [case]}))
    output = run("test", str(CASES), status=1)
    assert ("facts or answers" in output, "rule: expected" in output) == (True, False)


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
        - {name: listed, claims: {sub: a}, request: /shapes/items, answers: {acl: {ok: true, ids: [no, 2]}},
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
    assert "shape_tokens: true" in run("token", "--table", "items", status=2)
    CONFIG.unlink()
    bearer = run("token", "--table", "items", "--where", "a = $1", "--param", "x", **alone)
    shape = jwt.decode(bearer.strip(), run.env["AUTH_SECRET"], ["HS256"])["shape"]
    assert shape == {"table": "public.items", "where": "a = $1", "params": {"1": "x"}}
    assert "set AUTH_SECRET" in run("token", status=2, AUTH_SECRET=None, **alone)


WITH_FACTS = """
issuers: [{name: app, secret: "${AUTH_SECRET}"}]
authorizers: {acl: {url: "http://127.0.0.1:1"}}
facts:
  teams: {authorizer: acl, input: "[claims.sub]", value: answer.teams}
shapes:
  items:
    table: items
    anonymous: true
    rules:
      - ask: {authorizer: acl, input: "{'user': claims.sub}", allow: answer.is_admin}
        all_rows: true
      - {where: team = ANY($1), params: [facts.teams]}
"""


def test_explain_shows_facts_what_was_asked_and_why_a_rule_failed(run):
    Path("electric-authz.yaml").write_text(WITH_FACTS)
    answers = '{"acl": {"is_admin": false, "teams": [7]}}'
    said = run("explain", "/shapes/items", "--claims", '{"sub": "ann"}', "--answers", answers)
    for part in ("teams: [7]", 'input: {"user": "ann"}', 'answer: {"is_admin": false'):
        assert part in said
    (first, _) = run("explain", "/shapes/items", "--json", status=1)["rules"]
    assert first["cause"] == "input: sub is missing"


def test_a_case_gives_facts_expects_them_and_takes_lists_as_parameters(run):
    Path("electric-authz.yaml").write_text(WITH_FACTS)
    case = {"name": "a", "request": "/shapes/items", "claims": {"sub": "ann"}}
    case |= {"answers": {"acl": {"is_admin": False, "teams": [7]}}}
    cases = [
        case | {"expect": {"shape": {"params": [[7]]}, "facts": {"teams": [7]}}},
        case | {"facts": {"teams": [2, 1]}, "expect": {"shape": {"params": [[1, 2]]}}},
        case | {"expect": {"status": 200, "facts": {"teams": [8]}}},
    ]
    Path("cases.yaml").write_text(json.dumps({"cases": cases}))
    said = run("test", "cases.yaml", status=1)
    for part in ("fact teams: [2, 1]", "facts.teams: expected [8], got [7]", "2 passed, 1 failed"):
        assert part in said
