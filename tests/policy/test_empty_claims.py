"""Judged by the rows that PostgreSQL gives for the filter that Electric is sent."""

import psycopg
import pytest

from authz.electric.filters import parse_filter
from authz.policy.empty_claims import matching_parameters
from tests.support.core import core, items, sent, token

ROWS = """
create temporary table notes (id int, owner text, email text, readers text[]);
insert into notes values
    (1, 'someone', 'own', '{}'), (2, 'bob', '', '{""}'), (3, 'bob', 'a@b', '{a@b}'),
    (4, 'bob', null, '{}')
"""


@pytest.fixture
def rows(database):
    def of(where, value, email):
        rule = {"where": f"owner = $2 OR {where}", "params": [value, "claims.sub"]}
        upstream = sent(core(shapes=items(rule)).now(token(email=email, user={"email": email})))
        statement = f"select id from notes where {upstream['where']}"
        params = [upstream[f"params[{number}]"] for number in (1, 2)]
        return {row[0] for row in psycopg.RawCursor(connection).execute(statement, params)}

    with psycopg.connect(database.url) as connection:
        connection.execute(ROWS)
        yield of


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("email = $1", "claims.email"),
        ("email = $1", "claims.user.email.lowerAscii()"),
        ("email = $1", 'has(claims.email) ? claims.email : "none"'),
        ("lower(email) = lower($1::text)", "claims.email"),
        ("email IN ($1, 'none')", "claims.email"),
        ("email LIKE $1 || '%'", "claims.email"),
        ("email LIKE $1", 'claims.email + "%"'),
        ("readers = $1::text[]", "[claims.email]"),
        ("email = ANY($1)", "[claims.sub, claims.email]"),
        ("email = ANY($1)", 'claims.email.split(",")'),
        ("$1 = ANY(readers)", "claims.email"),
        ("readers && ARRAY[$1]", "claims.email"),
        ("id IN (SELECT id FROM notes WHERE email = $1)", "claims.email"),
    ],
)
def test_an_empty_claim_matches_no_row_and_the_caller_keeps_their_own(rows, where, value):
    assert [rows(where, value, email) for email in ("a@b", "")] == [{1, 3}, {1}]


@pytest.mark.parametrize(
    ("where", "value"),
    [
        ("email <> $1", "claims.email"),
        ("NOT email = $1", "claims.email"),
        ("(email = $1) IS NOT TRUE", "claims.email"),
        ("(email = $1) = false", "claims.email"),
        ("email NOT IN ($1, 'none')", "claims.email"),
        ("email <> ALL($1)", "[claims.email]"),
        ("id NOT IN (SELECT id FROM notes WHERE email = $1)", "claims.email"),
        ("email = $1 AND id = 0 OR email <> $1", "claims.email"),
        ("$1 = '' AND id = 3", "claims.email"),
        ("$1 LIKE left(email, 0) AND id = 3", "claims.email"),
        ("email = coalesce(nullif($1, ''), 'a@b')", "claims.email"),
    ],
)
def test_an_empty_claim_that_does_more_than_match_is_sent_as_it_is(rows, where, value):
    assert rows(where, value, "") - {4} == {1, 3}


def test_an_expression_that_spells_out_empty_text_may_match_it(rows):
    assert rows("email = $1", 'has(claims.locale) ? claims.locale : ""', "a@b") == {1, 2}


def test_only_a_parameter_whose_every_use_lets_rows_in_is_replaced():
    where = "a = $1 AND NOT b = $2 AND (c = $3 OR d <> $3)"
    assert matching_parameters(parse_filter(where)) == {1}
