"""What particular policies become."""

import pytest

from authz.diagnosis import database
from authz.electric import faults
from authz.electric.faults.sites import TypedClause
from authz.electric.operands import Misread
from authz.rls.database.settings import Unsettled
from tests.support.rls import ANN, BOB, Drafting, run, scratch_database

SIGNED_IN = {"role": "authenticated", "sub": ANN}
TEAMS = f"""
create table members (id int primary key, team int not null, user_id uuid, is_admin bool, since date);
create table docs (id int primary key, team int, user_id uuid, note text, amount numeric);
insert into members values (1, 1, '{ANN}', false), (2, 2, '{ANN}', true), (3, 3, '{BOB}', true);
insert into docs values (1, 1, '{BOB}'), (2, 2, '{BOB}'), (3, 3, '{ANN}'), (4, null, null);
alter table members enable row level security;
alter table docs enable row level security;
create policy own on members to authenticated using (user_id = auth.uid() and not is_admin);
create function is_member(of_team int) returns bool language sql security definer set search_path = public
  as 'select exists (select from members where team = of_team and user_id = auth.uid())';
create function is_admin() returns bool language sql security definer
  as 'select exists (select from members where is_admin and user_id = auth.uid())';
create function opaque(id int) returns bool language plpgsql as 'begin perform 1; return true; end';
"""
AS_INVOKER = "alter function is_member security invoker; alter policy own on members using (true)"
MINE = "user_id = auth.uid()"


def drafted(url, *usings, more="", **convention):
    policies = (f'create policy "p {n}" on docs {using};' for n, using in enumerate(usings))
    run(url, TEAMS + "".join(policies) + more)
    return Drafting(url, **convention)


@pytest.mark.parametrize(
    ("using", "where", "ids"),
    [
        (MINE, "user_id = $1", {3}),
        ("exists (select from members m where m.team = docs.team)", "team = ANY($1)", {1}),
        ("is_member(team)", "team = ANY($1)", {1, 2}),
        ("is_admin()", None, {1, 2, 3, 4}),
        ("true or opaque(id)", None, {1, 2, 3, 4}),
    ],
)  # fmt: skip
def test_a_policy_becomes_sql_that_electric_takes(url, using, where, ids):
    draft = drafted(url, f"for select to authenticated using ({using})")
    assert (draft.tables["docs"].status, draft.grants(SIGNED_IN)["docs"].where) == (
        "translated",
        where,
    )
    assert draft.rows(SIGNED_IN)["docs"] == draft.rows_by_the_database(SIGNED_IN)["docs"] == ids
    assert [draft.grants(claims)["docs"] for claims in (None, {"role": "postgres"})] == [None, None]


@pytest.mark.parametrize(
    ("second", "status", "cause"),
    [
        ("using (opaque(id))", "narrowed", "calls opaque(), which is more than one plain SELECT"),
        ("using (team >= 9.00000000000000000001)", "narrowed", "a number of over 15 digits"),
        ("using (amount = 1.5)", "narrowed", "a numeric of over 15 digits"),
        ("using (note ~ 'a')", "narrowed", "uses the operator ~"),
        ("using (team = current_setting('app.team')::int)", "narrowed", "pass --setting app.team=CLAIM"),
        ("using (team = (select team from members where id > docs.id))", "narrowed", "may give several rows"),
        ("using (not exists (select from members where id > docs.id))", "narrowed", "by more than equal columns"),
        ("as restrictive using (opaque(id))", "closed", "calls opaque()"),
        ("as restrictive using (not (note > 'a' and id = 1) and note > 'b')", "closed", "uses > on text"),
        ("using (exists (select from docs))", "closed", "is recursive"),
    ],
)  # fmt: skip
def test_what_cannot_be_translated_is_left_out_or_closes_and_is_named(url, second, status, cause):
    draft = drafted(
        url,
        f"to authenticated using ({MINE})",
        second.replace("using", "to authenticated using", 1),
    )
    assert draft.tables["docs"].status == status
    assert draft.rows(SIGNED_IN)["docs"] == ({3} if status == "narrowed" else set())
    assert [one for one in draft.tables["docs"].gaps if one.policy == "p 1" and cause in one.cause]
    assert 'policy "p 1"' in draft.text


@pytest.mark.parametrize("collations", [['"C"', '"C"'], ['"C"', '"POSIX"']])
def test_columns_of_two_collations_rule_subsets_out(url, collations):
    more = "alter table docs add a text collate {}, add b text collate {}".format(*collations)
    grant = drafted(url, "using (id > 0)", more=more).grants(SIGNED_IN)["docs"]
    assert grant.subsets == (len(set(collations)) == 1)


def test_grants_decide_the_columns_and_who_gets_any(url):
    more = """
    alter table docs add twice int generated always as (id * 2) stored, add tags json[];
    revoke select on docs, members from anon; grant select (id, team) on docs to anon;
    revoke select on members from authenticated; grant select (team) on members to authenticated;
    """
    draft = drafted(url, "using (id > 0)", more=more)
    assert draft.grants(None)["docs"].columns == {"id", "team"}
    grant = draft.grants(SIGNED_IN)["docs"]
    assert grant.columns == {"id", "team", "user_id", "note", "amount", "tags"}
    assert database.examine(draft.config, url) == ([], [])
    assert "members is closed: Electric needs the primary key" in draft.text


def test_a_subquery_does_not_tag_rows_with_a_hidden_column(url):
    more = "revoke select on docs from authenticated; grant select (id) on docs to authenticated"
    draft = drafted(url, "to authenticated using (is_member(team))", more=more)
    assert [rule.where for rule in draft.config.shapes["docs"].rules] == ["team = ANY($1)"]


def test_a_negated_question_fails_closed_under_a_role_that_policies_bind(url):
    draft = drafted(url, "to authenticated using (not is_member(2))", more=AS_INVOKER)
    stranger = {"role": "authenticated", "sub": "0" * 32}
    assert [bool(draft.grants(claims)["docs"]) for claims in (stranger, SIGNED_IN)] == [True, False]
    draft.url += " options='-c role=anon'"
    assert draft.grants(SIGNED_IN)["docs"] is None


def test_an_app_with_one_role_and_its_own_settings(url):
    schema = """
    create table a (id int primary key, org int); insert into a values (1, 1), (2, 2);
    create table b (like a including all); create table plain (id int, tenant_id int);
    alter table a enable row level security; alter table b enable row level security;
    create policy p on a using (org = current_setting('app.org')::int);
    create policy p on b using (org = current_setting('app.org')::int);
    """
    with scratch_database(url, schema) as url:
        with pytest.raises(Unsettled, match="binds no role"):
            Drafting(url)
        run(url, "grant select on a, b to keeper")
        draft = Drafting(url, settings={"app.org": "user.org"})
        assert draft.rows({"role": "anything", "user": {"org": 2}})["a"] == {2}
        assert [draft.grants(claims)["a"] for claims in ({"user": {}}, None)] == [None, None]
    assert [shape.rule_set for shape in draft.config.shapes.values()] == ["like_a", "like_a"]
    assert "  #     - where: tenant_id = $1\n" in draft.text


@pytest.mark.parametrize("text", ["a\nshapes: {x: 1}\u2028#", "${HOME} $${", "it's \"so\" \\ 🙂", "$1 -- /* ;", "x headers.a \"b\" in query // y", "null", "select"])  # fmt: skip
def test_names_and_text_stay_text(url, text):
    name, literal = '"' + text.replace('"', '""') + '"', "'" + text.replace("'", "''") + "'"
    table = name.replace(".", "").replace("/", "")  # which Electric cannot have in a table's name
    run(
        url,
        f"""
        create schema {table}; create table {table}.{table} ({name} text primary key, owner_id int);
        create table {table} (id int primary key, {name} text, hidden int);
        insert into {table} values (1, {literal}), (2, 'other');
        revoke select on {table} from authenticated; grant select (id, {name}) on {table} to authenticated;
        alter table {table} enable row level security;
        create policy {name} on {table} to authenticated using (length({name}) = 0);
        create policy p on {table} to authenticated using ({name} = {literal} and auth.jwt() ->> {literal} = {literal}
          and {name} in (select {name} from {table}.{table}));
        insert into {table}.{table} values ({literal}); grant select on {table}.{table} to public;
        """,
    )
    draft = Drafting(url)
    (shape,) = draft.config.shapes
    assert draft.config.shapes[shape].columns == ["id", text]
    assert [draft.rows(SIGNED_IN | {text: value})[shape] for value in (text, "other")] == [
        {1},
        set(),
    ]


def test_a_subquery_never_selects_a_null(url):
    draft = drafted(url, "to authenticated using (user_id in (select user_id from members))")
    assert draft.config.shapes["docs"].rules[-1].where.endswith(" AND user_id IS NOT NULL)")
    assert database.examine(draft.config, url) == ([], [])


def test_a_whole_filter_is_put_to_every_pass_of_electrics_faults(url, monkeypatch):
    def two_terms(clause):
        if clause.condition.bool_expr.args:
            raise Misread("has two terms", "use one")

    added = faults.Pass("two_terms", TypedClause, two_terms)
    monkeypatch.setattr(faults, "PASSES", [*faults.PASSES, added])
    draft = drafted(url, "to authenticated using (id = 1 or team = 2)")
    assert draft.rows(SIGNED_IN)["docs"] == set()
    assert "docs is closed: for authenticated it has two terms; use one." in draft.text


def test_a_subquery_whose_test_is_a_fault_only_under_or_becomes_a_list(url):
    using = "team in (select team from members where extra is null or is_admin)"
    more = "alter table members disable row level security, add extra jsonb;"
    draft = drafted(url, more=f"{more} create policy p on docs to authenticated using ({using})")
    assert [rule.where for rule in draft.config.shapes["docs"].rules] == ["team = ANY($1)"]
    assert draft.rows(SIGNED_IN)["docs"] == draft.rows_by_the_database(SIGNED_IN)["docs"]
    assert database.examine(draft.config, url) == ([], [])


def test_subqueries_three_deep_that_cannot_be_lists_close_the_table(url):
    link = "exists (select from links {0} where {0}.id = {1}.id and {0}.team = {1}.team and {2})"
    using = link.format("a", "docs", link.format("b", "a", link.format("c", "b", "c.id > 0")))
    more = "create table links (id int primary key, team int);"
    draft = drafted(url, more=f"{more} create policy p on docs to authenticated using ({using})")
    assert draft.tables["docs"].status == "closed"
    assert "nests subqueries in a way that Electric gets wrong" in draft.text


def test_a_test_against_an_array_keeps_its_cause_when_no_fact_can_replace_it(url):
    more = "create function ids() returns int[] language sql return array[random()::int];"
    draft = drafted(url, more=f"{more} create policy p on docs using (team <> all (ids()))")
    assert "tests that a value is not in an array" in draft.text


def function(body, how="language sql", parameters="team int"):
    return f"create function f({parameters}) returns bool {how} as $$ {body} $$;"


@pytest.mark.parametrize(
    "setup",
    [
        function("begin return exists (select from members m where m.team = team); end", "language plpgsql"),
        function("select starts_with('a', 'b')") + "create function public.starts_with(text, text) returns bool language sql return true;",
        "create schema keeper authorization keeper; create table public.ids as select 1 id; create table keeper.ids (id int); grant select on keeper.ids, ids to keeper;" + function("select exists (select from ids)", "language sql security definer") + "alter function f owner to keeper;",
        "create schema hidden; create function hidden.g() returns bool language sql return true;" + function("select hidden.g()"),
        "create function g() returns bool language sql return exists (select from members);" + function("select g()", "language sql set row_security = off"),
        "revoke select on members from authenticated; grant select (id) on members to authenticated;" + function("select exists (select * from members)"),
        function("select not exists (select 1 from members where false order by count(*))"),
        "create table pg_prepared_xacts as select 1 id;" + function("select exists (select from pg_prepared_xacts)"),
        "alter function auth.uid set request.jwt.claims = '{}';" + function("select auth.uid() is not null"),
        function("select '2020-02-01'::date < '2020-1-10'::date"),
        function("select exists (select from members)", "language sql security definer") + "alter function f owner to pg_database_owner;",
        "create or replace function auth.uid() returns uuid language sql as $$ select (current_setting('request.jwt.claims')::jsonb ->> 'sub')::uuid where not exists (select from members where false) and false $$;" + function("select auth.uid() is not null"),
    ],
)  # fmt: skip
def test_functions_are_read_as_postgresql_reads_them(url, setup):
    draft = drafted(url, more=f"{setup} create policy p on docs to authenticated using (f(team))")
    assert draft.rows(SIGNED_IN)["docs"] == draft.rows_by_the_database(SIGNED_IN)["docs"] == set()


@pytest.mark.parametrize(
    ("using", "names_it"),
    [
        (MINE, False),
        ("since > '2020-01-01'", False),
        ("team in (select id from seasons where starts > '2020-01-01')", False),
        ("id not in (select id from seasons where starts > '2020-01-01')", True),
    ],
)
def test_a_draft_names_the_database_if_electric_does_not_show_what_makes_it_safe(
    url, using, names_it
):
    more = f"""
    drop table members cascade;
    alter table docs add since date;
    create table seasons (
      id int primary key, starts date check (starts between '2000-01-01' and '2100-01-01'));
    create policy p on docs to authenticated using ({using});
    """
    draft = drafted(url, more=more)
    assert (draft.tables["docs"].status, draft.config.facts) == ("translated", {})
    assert bool(draft.config.authorizers) == names_it


@pytest.mark.parametrize(
    ("more", "remedy"),
    [
        ("alter table docs set unlogged", "SET LOGGED"),
        ("create table old_docs () inherits (docs)", "partitions"),
    ],
)
def test_a_table_that_serve_would_close_gets_no_shape(url, more, remedy):
    draft = drafted(url, f"using ({MINE})", more=more)
    assert (draft.tables["docs"].status, "docs" in draft.config.shapes) == ("closed", False)
    assert remedy in draft.text


@pytest.mark.parametrize(
    "shared",
    [
        "(id int)",
        "(id int, is_open bool default true, primary key (id, is_open))",
        "(id int primary key) partition by hash (id);"
        "create table part partition of shared for values with (modulus 1, remainder 0);"
        "alter table part replica identity full",
    ],
    ids=["no key", "odd key", "partitions"],
)
def test_a_subquery_of_a_table_that_electric_cannot_follow_becomes_a_list(url, shared):
    more = f"""create table shared {shared}; insert into shared values (2);
    create policy p on docs to authenticated using (team in (select id from shared))"""
    draft = drafted(url, more=more)
    assert [rule.where for rule in draft.config.shapes["docs"].rules] == ["team = ANY($1)"]
    assert draft.rows(SIGNED_IN)["docs"] == draft.rows_by_the_database(SIGNED_IN)["docs"] == {2}
