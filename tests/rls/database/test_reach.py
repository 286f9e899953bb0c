"""However a function spells its reading of the caller, its fact is asked as that caller."""

import pytest

from authz.rls.database.mentions import COMPUTED, mentions_in
from tests.support.rls import ANN, BOB, Drafting, run, scratch_database

CLAIMS = "'request.jwt.claims'"
IS_BOB = f"like '%{BOB}%'"
BODIES = {
    "quoted": f"""it := "current_setting"({CLAIMS}, true)""",
    "qualified": f"""it := "pg_catalog" . "current_setting" ({CLAIMS}, true)""",
    "unicode": r"""it := U&"current!005fsetting" uescape '!' (U&'request\002ejwt.claims', true)""",
    "comments": f"it := CURRENT_SETTING /* ( /* ' */ */ -- (\n ({CLAIMS} /**/, true)",
    "strings": "it := current_setting(E'request\\x2e'\n'jwt.claims', true)",
    "dollars": "it := current_setting($a$Request.JWT.Claims$a$, true)",
    "show": 'show "request.jwt".claims into it',
    "dynamic": f"execute 'select current_' || 'setting($1, true)' into it using {CLAIMS}",
    "ts_stat": "select word into it from ts_stat('select user_id::tsvector from pe' || 'ople')",
    "alias": f"it := alias({CLAIMS}, true)",
    "escaped_call": r'it := auth.U&"\006awt"()',
    "procedure": "call who(it)",
    "aggregate": "select whoever(1) into it",
    "domain": f"begin perform 1::not_bob; exception when check_violation then it := '{BOB}'; end",
    "hidden_table": "execute 'select max(user_id) from pe' || 'ople where not is_hidden' into it",
}
SCHEMA = f"""
create function alias(text, bool) returns text language internal stable as 'show_config_by_name_missing_ok';
create procedure who(inout it text) language sql as 'select auth.jwt()::text';
create function step(text, int) returns text language sql return auth.jwt()::text;
create aggregate whoever(int) (sfunc = step, stype = text);
create domain not_bob as int check (auth.jwt()::text not {IS_BOB});
create table people as select 1 id, '{BOB}' user_id, false is_hidden;
alter table people enable row level security;
create policy own on people using (user_id = auth.uid()::text);
"""


@pytest.fixture(scope="module")
def shared_url(database):
    with scratch_database(database.url) as url:
        run(url, SCHEMA + "create table docs (id int primary key); insert into docs values (1)")
        run(url, "alter table docs enable row level security")
        yield url


def drafted(url, body, using="not is_banned()"):
    run(
        url,
        f"""create or replace function is_banned() returns bool language plpgsql as $body$
          declare it text; begin perform 1; {body}; return coalesce(it {IS_BOB}, false); end $body$;
        drop policy if exists p on docs;
        create policy p on docs to authenticated using ({using})""",
    )
    return Drafting(url)


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_a_ban_holds_in_any_spelling(shared_url, body):
    draft = drafted(shared_url, body)
    for sub, ids in ((ANN, {1}), (BOB, set())):
        claims = {"role": "authenticated", "sub": sub}
        assert draft.rows(claims)["docs"] == draft.rows_by_the_database(claims)["docs"] == ids


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("""it := "current_setting"('app.user', true)""", "--setting app.user"),
        ("show app.banned into it", "--setting app.banned"),
        ("execute $a$ select current_setting('app.user', true) $a$ into it", "--setting app.user"),
        ("it := ('app.user'::text).current_setting", "only the app can know"),
        ("it := current_setting('request.headers')::json ->> 'authorization'", "reads authorization"),
        ("it := current_setting('request.header.host', true)", "reads host"),
        ("it := current_setting('request.headers')", "one at a time"),
    ],
)  # fmt: skip
def test_what_a_fact_cannot_be_told_closes_the_table(shared_url, body, cause):
    docs = drafted(shared_url, body).tables["docs"]
    assert (docs.status, cause in docs.gaps[0].cause) == ("closed", True)


def test_sql_in_a_string_is_run_as_the_callers_role(shared_url):
    words = "ts_stat('select user_id::tsvector from pe' || 'ople')"
    draft = drafted(shared_url, "null", f"exists (select from {words})")
    callers = ({"role": "authenticated", "sub": sub} for sub in (ANN, BOB))
    assert [draft.rows(claims)["docs"] for claims in callers] == [set(), {1}]


def test_a_comment_or_a_string_reads_nothing():
    found = mentions_in("select 'current_setting(''a.b'')' -- current_setting('c.d'), current_user")
    assert (found.reads, found.names_role, found.is_opaque) == (set(), False, False)


@pytest.mark.parametrize(
    ("code", "reads"),
    [
        (r"""plv8.execute("select \"current_setting\"('app.user')")""", {"app.user"}),
        ("plpy.execute('select current_setting(%s)' % name)", {COMPUTED}),
        ("return spi_exec_query($sql);", set()),
    ],
)
def test_another_language_may_read_anything(code, reads):
    found = mentions_in(code, is_sql=False)
    assert (found.reads, found.is_opaque) == (reads, True)
