import pytest

from authz.diagnosis.database import examine, missing_columns
from tests.support.core import config, items

TEAMS = {"postgres": "postgresql://localhost/app", "sql": "SELECT 1 AS team_id, true AS lead"}
RULE = {"where": "org_id = ANY($1)", "params": ["facts.teams"]}


def with_fact(value, **sections):
    facts = {"teams": {"authorizer": "teams", "value": value}}
    return config(authorizers={"teams": TEAMS}, facts=facts, **{"shapes": items(RULE)} | sections)


@pytest.mark.parametrize(
    ("value", "named"),
    [
        ("answer.rows.map(r, r.team_id)", []),
        ("answer.rows.map(r, r.team)", ["team"]),
        ("answer.rows.map(r, r.leads, r.team_id)", ["leads"]),
        ("answer.rows.filter(r, r.lead).map(r, r['id'])", ["id"]),
        ("answer.rows.map(r, r.lead, claims).map(c, c.id)", []),
        ("answer.rows.map(r, 'id' in r ? r.id : r.team_id)", []),
        ("[answer.rows[0].id]", ["id"]),
        ("answer.rows.map(r, claims.teams.exists(t, t.id == r.id))", ["id"]),
        ("answer.rows.map(r, has(r.id) ? r.id : r.team_id)", []),
        ("answer.rows.map(r, r.lead.inside_json)", []),
        ("answer.rows.map(r, claims.teams.map(r, r.other))", []),
        ("answer.rows.map(r, claims.teams.map(answer, answer.rows[0].other))", []),
    ],
)
def test_a_column_that_the_statement_lacks_is_named(value, named):
    found = [
        message for _, message in missing_columns(with_fact(value), "teams", ["team_id", "lead"])
    ]
    assert [message.split("no column ")[1].split(";")[0] for message in found] == named


def test_the_check_finds_it_wherever_an_answer_is_read(database):
    ask = {"authorizer": "teams", "input": "[]", "allow": "answer.rows[0].leed"}
    rule = {"ask": ask, "where": "org_id = $1", "params": ["answer.rows[0].zzz"]}
    policy = with_fact("answer.rows.map(r, r.teamid)", shapes=items(rule, RULE))
    problems, _ = examine(policy, database.url)
    at = ("shapes", "items", "rules", 0)
    lacks = "the statement of teams has no column"
    assert {place: text for place, text in problems if lacks in text} == {
        ("facts", "teams", "value"): f"{lacks} teamid; did you mean team_id?",
        (*at, "ask", "allow"): f"{lacks} leed; did you mean lead?",
        (*at, "params", 0): f"{lacks} zzz; it has team_id, lead",
    }
