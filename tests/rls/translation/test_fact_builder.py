"""What is left to PostgreSQL, as a fact."""

import pytest

from authz.diagnosis.database import examine
from tests.support.rls import ANN, BOB, Drafting, run

SIGNED_IN = {"role": "authenticated", "sub": ANN}
SCHEMA = f"""
create table members (id int primary key, org bigint, user_id uuid, until timestamptz);
create table channels (id int primary key, org int, is_open bool not null);
create table docs (id int primary key, org int, channel int);
insert into members values (1, 1, '{ANN}', null), (2, 2, '{BOB}', null), (3, 2, '{ANN}', '2001-01-01');
insert into channels values (1, 1, false), (2, 3, true), (3, 3, false);
insert into docs values (1, 1, 1), (2, 2, 2), (3, 3, 3), (4, null, null);
alter table docs enable row level security;
create function my_orgs() returns setof bigint language plpgsql security definer as
  'declare o bigint; begin for o in select org from members where user_id = auth.uid() loop
     return next o; end loop; end';
create function is_admin() returns bool language plpgsql security definer as
  'begin perform from members where user_id = auth.uid(); return found; end';
create function in_org(given int, least_id int) returns bool language plpgsql as
  'declare me uuid := auth.uid(); ok bool; begin
     if given = 3 then return true; end if;
     select exists (select from members m left join channels c on c.id = m.id
       where m.org = given and m.user_id = me and m.id >= least_id) into ok;
     return ok; end';
"""
MY_ORGS = "select org from members where user_id = auth.uid()"


def drafted(url, using, more="", **convention):
    run(url, f"{SCHEMA}{more} create policy p on docs to authenticated using ({using})")
    return Drafting(url, **convention)


@pytest.mark.parametrize(
    ("using", "fact", "where", "ids"),
    [
        ("(select is_admin())", "is_admin", None, {1, 2, 3, 4}),
        ("org in (select my_orgs())", "my_orgs", "org = ANY($1::int8[])", {1, 2}),
        ("org not in (select my_orgs())", "my_orgs", "org <> ALL($1::int8[])", {3}),
        ("exists (select from my_orgs() o where o = org)", "my_orgs", "org = ANY($1::int8[])", {1, 2}),
        ("org = (select min(o) from my_orgs() o)", "my_orgs", "org = $1::int8", {1}),
        (f"org in ({MY_ORGS} and coalesce(until > now(), true))", "orgs", "org = ANY($1::int8[])", {1}),
        ("in_org(org, 2)", "orgs_2", "org = 3 OR org = ANY($1::int8[])", {2, 3}),
        (f"channel in (select id from channels where is_open or org in ({MY_ORGS}))", "orgs", "channel IN (SELECT id FROM channels WHERE is_open = true OR org = ANY($1::int8[]))", {1, 2}),
        ("org = ((auth.jwt() ->> 'meta')::jsonb ->> 'org')::int", "meta", "org = $1::int4", {2}),
    ],
)  # fmt: skip
def test_what_does_not_read_the_row_becomes_a_fact(url, using, fact, where, ids):
    draft, claims = drafted(url, using), SIGNED_IN | {"meta": '{"org": 2}'}
    assert (draft.tables["docs"].status, draft.grants(claims)["docs"].where) == (
        "translated",
        where,
    )
    assert draft.rows(claims)["docs"] == draft.rows_by_the_database(claims)["docs"] == ids
    assert fact in draft.config.facts


@pytest.mark.parametrize("first", [f"org in ({MY_ORGS})", "org in (select org from members)"])
def test_only_one_subquery_stays_under_an_and(url, first):
    draft = drafted(url, f"{first} and channel in (select id from channels where id < 3)")
    assert draft.tables["docs"].status == "translated"
    assert examine(draft.config, url) == ([], [])
    assert draft.grants(SIGNED_IN)["docs"].where.count("SELECT") == 1
    assert draft.rows(SIGNED_IN)["docs"] == draft.rows_by_the_database(SIGNED_IN)["docs"] == {1, 2}


@pytest.mark.parametrize(
    "using",
    [
        "channel in (select id from channels where id in (select id from members where id in (select id from channels where is_open)))",
        "not exists (select from channels c where c.id = channel and c.id in (select id from members where until is null))",
        "channel in (select id from channels c where id in (select id from members) and not exists (select from members m where m.id = c.org))",
    ],
)
def test_subqueries_nest_only_as_electric_can_follow(url, using):
    draft = drafted(url, using)
    assert draft.tables["docs"].status == "translated"
    assert examine(draft.config, url) == ([], [])
    assert draft.rows(SIGNED_IN)["docs"] == draft.rows_by_the_database(SIGNED_IN)["docs"]


def test_a_list_that_is_too_long_falls_back_to_the_subquery(url):
    many = f"insert into members select n, n, '{BOB}' from generate_series(4, 2000) n;"
    draft = drafted(url, f"org in ({MY_ORGS})", many)
    anns, bobs = (draft.grants(SIGNED_IN | {"sub": sub})["docs"].where for sub in (ANN, BOB))
    assert (anns, bobs) == (
        "org = ANY($1::int8[])",
        "org::int8 IN (SELECT org FROM members WHERE user_id = $1 AND org IS NOT NULL)",
    )
    assert "falls back to a subquery" in draft.text.replace("\n#", "")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (
            "/* SET app.tier first */ return current_setting(''app.tier'', true) is null",
            "pass --setting app.tier",
        ),
        ("return session_user = ''postgres''", "uses session_user"),
        ("return current_setting(''app.user'', true) is null", "pass --setting app.user"),
        (
            "return current_setting(''app.service_tier'', true) is null",
            "pass --setting app.service_tier",
        ),
        (
            "return current_setting(''request.headers'')::json ->> ''x-real-ip'' is null",
            "a proxy's header",
        ),
        ("return current_setting(''app.'' || ''user'', true) is null", "only the app can know"),
    ],
)
def test_what_would_differ_on_our_connection_is_not_asked(url, body, cause):
    function = f"create function f() returns bool language plpgsql as 'begin perform from members; {body}; end';"
    draft = drafted(url, "f()", function)
    assert (draft.tables["docs"].status, cause in draft.tables["docs"].gaps[0].cause) == (
        "closed",
        True,
    )


def test_a_definer_in_a_schema_that_the_role_may_not_use_is_still_asked(url):
    hidden = "create schema private; alter function is_admin set schema private;"
    draft = drafted(url, "private.is_admin()", hidden)
    assert [draft.rows(SIGNED_IN | {"sub": s})["docs"] for s in (ANN, "0" * 32)] == [
        {1, 2, 3, 4},
        set(),
    ]


def test_neons_user_id_is_the_subject(url):
    # The extension is not here, so a function of that name passes for one in C.
    neon = """create function auth.user_id() returns text language sql as 'select null';
    create table notes (id int primary key, author text); alter table notes enable row level security;
    create policy p on notes to authenticated using (author = (select auth.user_id()));
    create policy q on notes to keeper using (author = 'all'); grant select on notes to keeper;
    update pg_proc set prolang = (select oid from pg_language where lanname = 'c'), probin = 'none'
    where proname = 'user_id';"""
    run(url, neon)
    draft = Drafting(url, role="authenticated", anon="keeper")
    grants = [draft.grants(claims)["notes"] for claims in ({"sub": "ann"}, None)]
    assert [grant[1:3] for grant in grants] == [("author = $1", ("ann",)), ("author = 'all'", ())]


def test_a_membership_by_way_of_a_profile_is_a_list_too(url):
    more = "create table profiles (id int primary key, login uuid); alter table members add profile int;"
    using = "exists (select from members m join profiles p on p.id = m.profile where p.login = auth.uid() and m.org = docs.org)"
    wheres = [rule.where for rule in drafted(url, using, more).config.shapes["docs"].rules]
    assert (wheres[0], [where.count("SELECT") for where in wheres]) == (
        "org = ANY($1::int8[])",
        [0, 1, 2],
    )


GUARD = """create function me() returns uuid language plpgsql as 'begin
  if auth.jwt() ? ''suspended'' then raise ''no''; end if; return auth.uid(); end';"""


@pytest.mark.parametrize(
    ("setup", "claims"),
    [
        (GUARD + "create function f(o int) returns bool language plpgsql as 'declare it uuid := me(); begin return o > 0; end';", {"suspended": 1}),
        ("create function f(o int) returns bool language plpgsql as 'declare it channels.is_open%type := auth.jwt() ->> ''guest''; begin if it = ''true'' then return false; end if; return o > 0; end';", {"guest": "yes"}),
        ("alter table members enable row level security; create function seen(uuid) returns bool language sql as 'select count(*) > 0 from members'; create operator @@! (function = seen, rightarg = uuid); create function f(o int) returns bool language sql security invoker return o > 0 and @@! auth.uid();", {}),
    ],
    ids=["a guard whose value is not used", "a variable of a column's type", "an operator"],
)  # fmt: skip
def test_what_bars_a_caller_in_the_database_bars_them_here(url, setup, claims):
    draft = drafted(url, "f(id)", setup)
    assert draft.rows(SIGNED_IN | claims)["docs"] == set()
    assert draft.rows_by_the_database(SIGNED_IN | claims)["docs"] == set()


def test_two_memberships_of_one_table_make_one_list(url):
    draft = drafted(url, f"org in ({MY_ORGS} and id = 1) or org in ({MY_ORGS} and id = 3)")
    (authorizer,) = draft.config.authorizers.values()
    assert "WHERE user_id = $1 AND org IS NOT NULL AND (id = 1 OR id = 3)" in authorizer.sql
    assert draft.rows(SIGNED_IN)["docs"] == {1, 2}


def test_a_list_is_not_given_up_to_share_a_subquery(url):
    setup = "create table shares (id int primary key, doc int, org int, is_public bool not null);"
    shared = f"id in (select doc from shares where org in ({MY_ORGS}))"
    draft = drafted(url, f"{shared} or id in (select doc from shares where is_public)", setup)
    assert "id = ANY($1)" in draft.grants(SIGNED_IN)["docs"].where
