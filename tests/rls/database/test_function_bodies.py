import pytest

from authz.rls.database.auth_functions import claim_read_by
from authz.rls.database.catalog import Function
from authz.rls.database.function_bodies import only_select

ONE = "nullif(current_setting('request.jwt.claim.{0}', true), '')"
ALL = "(nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> '{0}')"


@pytest.mark.parametrize(
    ("language", "body", "is_one"),
    [
        ("sql", "-- a\nselect 'end; x';", True),
        ("sql", "RETURN (1 + 1)", True),
        ("sql", "BEGIN ATOMIC\n SELECT ';';\nEND", True),
        ("sql", "BEGIN ATOMIC SELECT 1; SELECT 2; END", False),
        ("sql", "select 1; select 2", False),
        ("plpgsql", "begin /* return 2; */ return 'a;b'; end;", True),
        ("plpgsql", "declare a int := 1; begin return a; end", False),
        ("plpgsql", "begin return 1; exception when others then return 2; end", False),
        ("plpgsql", "begin perform 1; return 1; end", False),
        ("plpython3u", "return 1", False),
    ],
)
def test_a_body_is_read_only_if_it_is_one_select(language, body, is_one):
    assert bool(only_select(language, body)) == is_one


@pytest.mark.parametrize(
    ("claim", "returns", "value", "is_stock"),
    [
        ("sub", "uuid", f"coalesce({ONE}, {ALL})::uuid", True),
        ("sub", "uuid", f"{ONE}::uuid", True),
        ("email", "text", f"coalesce({ONE}, {ALL})::text", True),
        ("email", "text", ONE, False),
        ("email", "text", f"nullif({ALL}, '')", False),
        ("sub", "text", f"{ALL}::uuid::text", False),
        ("sub", "uuid", f"coalesce({ALL}, '00000000-0000-0000-0000-000000000000')::uuid", False),
        ("sub", "uuid", f"{ALL}::uuid where false", False),
        ("sub", "uuid", ALL.format("other") + "::uuid", False),
    ],
)
def test_only_supabases_own_functions_are_stock(claim, returns, value, is_stock):
    body = f"select {value.format(claim)}"
    name, nothing = claim.replace("sub", "uid"), ([], True, None, [], [])
    function = Function(1, name, "sql", body, None, [], False, False, returns, *nothing, "auth")
    assert claim_read_by(function) == (claim if is_stock else None)
