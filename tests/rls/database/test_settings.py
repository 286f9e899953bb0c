"""Time zones and PostgREST's own settings. The role `keeper` stands in for its authenticator."""

import secrets

import pytest

from authz.rls.database.settings import Unsettled
from tests.support.rls import ANN, BOB, Drafting, run, set_for

SIGNED_IN = {"role": "authenticated", "sub": ANN}
DOCS = """
create table docs (id int primary key, at timestamptz, day date);
insert into docs values (1, '2020-01-01 12:00Z', '2020-01-15'), (2, '2020-01-01 20:00Z', null);
alter table docs enable row level security;
"""
# It has run out in Tokyo, and has not in UTC.
PASS = """
create table passes as select (now() at time zone 'UTC') + interval '4 hours' as until;
grant select on docs, passes to public;
create policy p on docs to {} using (exists (select from passes where until > now()));
"""
TOKYO, UTC = "timezone = 'Asia/Tokyo'", "timezone = 'UTC'"
POSTGREST = ("keeper", "pgrst.db_schemas = 'public'")
HOOK = f"""
create policy p on docs to authenticated using (true);
create function bar() returns void language plpgsql as $$ begin
  if auth.uid() = '{BOB}' then raise 'no'; end if; end $$;
create function configure() returns void language sql as $$
  select set_config('pgrst.db_pre_request', 'public.bar', true) $$;
"""


@pytest.mark.parametrize(
    ("settings", "ids"),
    [
        ([(None, TOKYO)], set()),
        ([(None, UTC), POSTGREST, ("keeper", TOKYO)], set()),
        ([(None, TOKYO), POSTGREST, ("keeper", UTC)], {1, 2}),
        ([(None, TOKYO), ("current_user", UTC)], set()),
        ([(None, UTC), ("authenticated", TOKYO)], set()),
        ([(None, TOKYO), POSTGREST, ("authenticated", UTC)], set()),
    ],
    ids=["database", "authenticator", "over the database", "not ours", "an app's role", "ignored"],
)
def test_a_fact_is_asked_in_the_callers_time_zone(url, settings, ids):
    run(url, DOCS + PASS.format("authenticated"))
    for role, setting in settings:
        set_for(url, role, setting)
    draft = Drafting(url)
    draft.url += " options='-c timezone=America/Lima'"
    assert draft.rows(SIGNED_IN)["docs"] == ids


def test_postgrest_prefers_the_zone_of_the_callers_role_to_its_own(url):
    role = f"authz_{secrets.token_hex(4)}"
    run(url, f"create role {role}; alter role {role} set {TOKYO}; {DOCS}{PASS.format('public')}")
    try:
        for setting in (POSTGREST[1], UTC):
            set_for(url, "keeper", setting)
        draft = Drafting(url, token_roles=(role, "authenticated"))
        callers = (SIGNED_IN | {"role": role}, SIGNED_IN)
        assert [draft.rows(claims)["docs"] for claims in callers] == [set(), {1, 2}]
    finally:
        run(url, f"drop role {role}")


def test_the_zone_of_a_login_that_may_be_the_apps_is_not_passed_over(url):
    login = f"authz_{secrets.token_hex(4)}"
    run(
        url,
        f"create role {login} login in role authenticated; {DOCS}{PASS.format('authenticated')}",
    )
    try:
        set_for(url, None, UTC)
        set_for(url, login, TOKYO)
        with pytest.raises(Unsettled, match="say which zone callers get"):
            Drafting(url)
        set_for(url, "authenticated", TOKYO)
        assert Drafting(url).rows(SIGNED_IN)["docs"] == set()
    finally:
        run(url, f"drop role {login}")


@pytest.mark.parametrize(
    "body",
    [
        "select set_config('pgrst.' || 'db_pre_request', 'public.bar', true)",
        "set local pgrst.db_pre_request = 'public.bar'",
    ],
)
def test_a_pre_config_function_is_noticed_however_it_sets_things(url, body):
    run(url, f"{DOCS} create function configure() returns void language sql as $$ {body} $$")
    with pytest.raises(Unsettled, match="configures PostgREST"):
        Drafting(url)


def test_the_servers_zone_is_left_to_the_server_and_never_guessed(url):
    run(url, DOCS + PASS.format("authenticated"))
    assert "timezone" not in Drafting(url).text
    set_for(url, "current_user", TOKYO)
    with pytest.raises(Unsettled, match="ALTER DATABASE"):
        Drafting(url)


@pytest.mark.parametrize(
    ("test", "where"),
    [
        ("$1 < '2020-01-02'", "at < '2020-01-01 15:00:00+00'"),
        ("$1 < '2020-01-02T00:00'::timestamptz", "at < '2020-01-01 15:00:00+00'"),
        ("$1 < '2020-01-02 00:00+09'", "at < '2020-01-02 00:00+09'"),
        ("$1 not in ('2020-01-02 05:00', '2020-01-03')", None),
        ("$1 < '2020-01-02'::date", None),
        ("$1::date = '2020-01-01'", None),
        ("$1 < 'today'", None),
        ("$2 < '01/02/2020'", None),
    ],
)
def test_a_time_reaches_electric_only_in_a_form_with_one_meaning(url, test, where):
    run(
        url,
        f"""{DOCS} create function f(timestamptz, date) returns bool language sql as $$ select {test} $$;
        create policy p on docs to authenticated using (f(at, day))""",
    )
    set_for(url, None, TOKYO)
    draft = Drafting(url)
    grant = draft.grants(SIGNED_IN)["docs"]
    assert (grant and grant.where) == where
    assert not where or draft.rows(SIGNED_IN) == draft.rows_by_the_database(SIGNED_IN)


@pytest.mark.parametrize(
    ("setting", "using"),
    [
        ("datestyle = 'iso, dmy'", "(auth.jwt() ->> 'until')::date > current_date"),
        ("transform_null_equals = on", "f(day)"),
    ],
)
def test_a_setting_that_a_draft_cannot_follow_closes_the_table(url, setting, using):
    run(
        url,
        f"""{DOCS} create function f(date) returns bool language sql as 'select ($1 = null) is not true';
        create policy p on docs to authenticated using ({using})""",
    )
    for one in (POSTGREST[1], setting):
        set_for(url, "keeper", one)
    docs = Drafting(url).tables["docs"]
    assert (docs.status, setting.split()[0] in docs.gaps[0].cause) == ("closed", True)


def test_a_pre_config_function_is_followed_and_never_overlooked(url):
    def rows(url, **convention):
        draft = Drafting(url, **convention)
        return [draft.rows(SIGNED_IN | {"sub": sub})["docs"] for sub in (ANN, BOB)]

    run(url, DOCS + HOOK)
    with pytest.raises(Unsettled, match=r"pgrst\.db_pre_config=public\.configure"):
        Drafting(url)
    unused = f"{url} options='-c pgrst.db_pre_config='"
    assert rows(unused) == [{1, 2}, {1, 2}]
    assert rows(unused, pre_request="bar") == [{1, 2}, set()]
    assert rows(f"{url} options='-c pgrst.db_pre_config=configure'") == [{1, 2}, set()]
    set_for(url, "keeper", "pgrst.db_pre_config = 'public.configure'")
    assert rows(url) == [{1, 2}, set()]
    assert rows(url, pre_request="misspelled") == [set(), set()]
    set_for(url, "keeper", "pgrst.db_pre_config = 'gone'")
    with pytest.raises(Unsettled, match="fails with UndefinedFunction"):
        Drafting(url)


@pytest.mark.parametrize(
    ("path", "claims"),
    [
        (".app.role", {"app": {"role": "authenticated"}}),
        ("$.roles[1]", {"roles": ["anon", "authenticated"]}),
        ('."https://a.example/r".key', {"https://a.example/r": {"key": "authenticated"}}),
        ("$['https://a.example/r']", {"https://a.example/r": "authenticated"}),
    ],
)
def test_the_role_is_read_from_the_claim_that_postgrest_reads(url, path, claims):
    run(url, f"{DOCS} create policy p on docs using (id = 1 or auth.role() = 'authenticated')")
    set_for(url, "keeper", f"pgrst.jwt_role_claim_key = $a${path}$a$")
    draft = Drafting(url)
    callers = ({"sub": ANN, **claims}, SIGNED_IN, SIGNED_IN | {"roles": ["authenticated"]})
    assert [draft.rows(one)["docs"] for one in callers] == [{1, 2}, {1}, {1}]


def test_a_fact_does_not_read_a_role_claim_that_postgrest_would_overwrite(url):
    run(url, f"{DOCS} create policy p on docs to authenticated using (auth.role() ~ 'staff')")
    docs = Drafting(url, role_claim=".app.kind").tables["docs"]
    assert (docs.status, "PostgREST overwrites" in docs.gaps[0].cause) == ("closed", True)


@pytest.mark.parametrize(
    ("setting", "convention", "remedy"),
    [
        ("jwt_role_claim_key = '.roles[?(@ ^== \"a\")]'", {}, "use keys and at most a last index"),
        ("jwt_role_claim_key = '.a'", {"role_claim": ".b"}, "drop --role-claim"),
        ("jwt_role_claim_key = '.user_metadata.role'", {}, "users can edit user_metadata"),
        ("db_anon_role = 'gone'", {}, "pgrst.db_anon_role names no role"),
        ("jwt_aud = 'a'", {"settings": {"app.org": "user_metadata.org"}}, "users can edit"),
        ("jwt_aud = 'a'", {"role": "staff", "role_claim": ".b"}, "leave out"),
    ],
)
def test_a_role_that_cannot_be_told_stops_the_draft(url, setting, convention, remedy):
    set_for(url, "keeper", f"pgrst.{setting}")
    with pytest.raises(Unsettled, match=remedy):
        Drafting(url, **convention)


def test_behind_postgrest_the_only_role_is_not_everyones(url):
    run(url, f"{DOCS} create policy p on docs using (true); grant select on docs to keeper")
    run(url, "revoke select on docs from anon, authenticated")
    set_for(url, None, POSTGREST[1])
    draft = Drafting(url)
    callers = ({"sub": ANN}, {"sub": ANN, "role": "keeper"})
    assert [draft.rows(claims)["docs"] for claims in callers] == [set(), {1, 2}]
