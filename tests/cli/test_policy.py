import re

import jwt
import pytest

from authz.cli import main
from tests.support.commands import ANN, CONFIG, NO_SECRETS, write
from tests.support.core import items


@pytest.mark.parametrize("command", main.commands)
def test_help(run, command):
    assert "Options:" in run(command, "--help")


def test_check_reports_problems_and_warnings(run):
    unset = run("check", "--json", status=1, **NO_SECRETS)["problems"]
    assert [problem["line"] for problem in unset] == [5, 6, 13]
    assert run("check", "--no-secrets", "--json", **NO_SECRETS)["ok"]
    write(shapes=items({"where": "false"}, {"all_rows": True}))
    assert "the rules after it are never tried" in run("check")
    by_team = {"where": "team IN (SELECT team FROM members WHERE site IN (SELECT id FROM sites))"}
    write(shapes=items(by_team, columns=["id"]))
    assert "with what it holds in team, so callers can guess" in run("check", status=1)
    write(shapes=items(by_team, columns=["id", "team"]))
    assert "tags each row" not in run("check")
    assert "cannot be read" in run("serve", "-c", "missing.yaml", status=2)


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


def test_two_shapes_of_one_table_draw_no_warning(run):
    write(shapes=items() | {"second": {"table": "items", "rules": [{"all_rows": True}]}})
    assert run("check", "--json")["warnings"] == []


def test_token_signs_shapes_with_the_environment_alone(run):
    alone = {"ELECTRIC_AUTHZ_CONFIG": None, "ELECTRIC_SECRET": None}
    assert "shape_tokens: true" in run("token", "--table", "items", status=2)
    CONFIG.unlink()
    bearer = run("token", "--table", "items", "--where", "a = $1", "--param", "x", **alone)
    shape = jwt.decode(bearer.strip(), run.env["AUTH_SECRET"], ["HS256"])["shape"]
    assert shape == {"table": "public.items", "where": "a = $1", "params": {"1": "x"}}
    for given, signed in (("1h", 3600), ("all", "all")):
        bearer = run("token", "--table", "items", "--history", given, **alone).strip()
        assert jwt.decode(bearer, run.env["AUTH_SECRET"], ["HS256"])["shape"]["history"] == signed
    assert "set AUTH_SECRET" in run("token", status=2, AUTH_SECRET=None, **alone)
