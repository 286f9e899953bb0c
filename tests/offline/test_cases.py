import json
from pathlib import Path

import pytest

from tests.support.commands import ASKING, CASES, WITH_FACTS, write
from tests.support.core import items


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


def test_a_case_that_lacks_an_answer_is_not_said_to_get_the_wrong_rule(run):
    write(**ASKING)
    case = {"name": "a", "claims": {}, "request": "/shapes/items", "expect": {"rule": 2}}
    CASES.write_text(json.dumps({"cases": [case]}))
    output = run("test", str(CASES), status=1)
    assert ("facts or answers" in output, "rule: expected" in output) == (True, False)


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
        ({"expect": {"status": 200}, "request": "http://[/a"}, "URL is not valid"),
    ],
)
def test_a_case_that_could_not_fail_properly_is_an_error(run, case, said):
    CASES.write_text(json.dumps({"cases": [{"name": "a", "request": "/shapes/items", **case}]}))
    assert said in run("test", str(CASES), status=2)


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


def test_a_case_may_be_a_preflight(run):
    headers = {"Origin": "https://app.example", "Access-Control-Request-Method": "GET"}
    case = {"name": "a", "request": "/shapes/items", "method": "OPTIONS", "headers": headers}
    CASES.write_text(json.dumps({"cases": [case | {"expect": {"status": 204}}]}))
    assert "1 passed" in run("test", str(CASES))
