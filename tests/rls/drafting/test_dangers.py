"""Where a plain translation would give more than the app's users see."""

import contextlib

import psycopg
import pytest

from authz.loader import risks
from tests.support.rls import ANN, BOB, Drafting, run, set_for

SIGNED_IN = {"role": "authenticated", "sub": ANN}
DOCS = f"""
create table docs (id int primary key, org int, user_id uuid);
insert into docs values (1, 1, '{ANN}'), (2, 2, '{BOB}');
alter table docs enable row level security;
"""
OWN = "create policy own on docs to authenticated using (user_id = auth.uid());"


@pytest.mark.parametrize("body", ["{}", "perform 1; {}"], ids=["translated", "asked"])
def test_a_function_is_read_by_the_roles_own_search_path(url, body):
    query = body.format("return query select org from mine;")
    run(
        url,
        f"""{DOCS} create schema app; grant usage on schema app to public;
        create table public.mine as select 2 org; create table app.mine as select 1 org;
        grant select on app.mine to public;
        create function orgs() returns setof int language plpgsql as 'begin {query} end';
        create policy p on docs to authenticated using (org in (select orgs()))""",
    )
    set_for(url, "authenticated", "search_path = app, public")
    assert Drafting(url).rows(SIGNED_IN)["docs"] == {1}


def test_a_schema_that_postgrest_does_not_expose_has_no_shape(url):
    other = "create schema hidden; grant usage on schema hidden to public;"
    other += "create table hidden.t (id int primary key);"
    other += "alter table hidden.t enable row level security;"
    run(url, f"{DOCS}{OWN}{other} create policy p on hidden.t using (true)")
    run(url, "grant select on hidden.t to authenticated")
    assert list(Drafting(url).config.shapes) == ["docs"]
    own_app = {"role": "authenticated", "settings": {"app.user": "sub"}}
    assert "hidden.t" in Drafting(url, **own_app).config.shapes
    assert "hidden.t" not in Drafting(url, **own_app, anon="anon").config.shapes
    on_purpose = Drafting(f"{url} options='-c pgrst.db_schemas=public,hidden'")
    assert list(on_purpose.config.shapes) == ["hidden.t", "docs"]
    set_for(url, "keeper", "pgrst.db_schemas = 'public, api'")
    draft = Drafting(url)
    assert (list(draft.config.shapes), "does not expose" in draft.text) == (["docs"], True)


@pytest.mark.parametrize(
    ("body", "anns", "bobs"),
    [
        (f"if auth.uid() = ''{BOB}'' then raise sqlstate ''PT403''; end if", {1}, set()),
        ("perform set_config(''role'', ''anon'', true)", set(), set()),
        ("set role anon", set(), set()),
        ("set local schema ''other''", set(), set()),
        ("""perform "set_config"/**/(''role'', ''anon'', true)""", set(), set()),
        ("execute ''se'' || ''t role anon''", set(), set()),
    ],
    ids=["bars one", "changes the role", "by SET", "changes the path", "quoted", "by dynamic SQL"],
)
def test_the_pre_request_function_bars_whom_it_would(url, body, anns, bobs):
    run(
        url,
        f"{DOCS}{OWN} create function pre() returns void language plpgsql as 'begin {body}; end'",
    )
    set_for(url, "keeper", "pgrst.db_pre_request = 'public.pre'")
    draft = Drafting(url)
    assert [draft.rows(SIGNED_IN | {"sub": sub})["docs"] for sub in (ANN, BOB)] == [anns, bobs]


@pytest.mark.parametrize(
    "using",
    [
        "{0} is null or org = {0}::int",
        "coalesce({0}, '') = '' or org::text = {0}",
        "org = coalesce(nullif({0}, '')::int, org)",
        "case when {0} is null then true else org = {0}::int end",
        "user_id = auth.uid() and ({0} is null or org = {0}::int)",
    ],
)
def test_a_token_that_lacks_the_claim_does_not_get_every_row(url, using):
    using = using.format("current_setting('app.org', true)")
    run(url, f"{DOCS} create policy p on docs using ({using})")
    draft = Drafting(url, role="authenticated", settings={"app.org": "org"})
    assert [draft.rows({"sub": BOB, **org})["docs"] for org in ({"org": 2}, {})] == [{2}, set()]
    assert "lacks claims.org" in draft.text


def test_a_ban_does_not_shut_out_visitors(url):
    bans = "create table bans (org int, user_id uuid);"
    using = "not exists (select from bans b where b.org = docs.org and b.user_id = auth.uid())"
    run(
        url,
        f"{DOCS}{bans} insert into bans values (1, '{ANN}'); create policy p on docs using ({using})",
    )
    draft = Drafting(url)
    assert [draft.rows(claims)["docs"] for claims in (None, SIGNED_IN)] == [{1, 2}, {2}]


def test_a_switch_is_left_out_and_no_claim_is_advised_for_it(url):
    run(
        url,
        f"{DOCS}{OWN} create policy s on docs using (current_setting('app.bypass', true) = 'on')",
    )
    draft = Drafting(url)
    assert (draft.tables["docs"].status, draft.rows(SIGNED_IN)["docs"]) == ("translated", {1})
    assert ("switch for trusted code" in draft.text, "--setting" in draft.text) == (True, False)


def test_a_role_for_operations_gets_rules_only_if_it_is_named(url):
    with contextlib.suppress(psycopg.errors.DuplicateObject):
        run(url, "create role operator")
    run(url, f"{DOCS}{OWN} grant select on docs to operator")
    run(url, "create policy ops on docs to operator using (true)")
    run(url, "create policy other on docs to operator using (org = 1)")
    guessed, named = Drafting(url), Drafting(url, token_roles=("operator",))
    assert [one.rows({"role": "operator", "sub": ANN})["docs"] for one in (guessed, named)] == [
        set(),
        {1, 2},
    ]
    assert "Warning: The role operator is left out" in guessed.text


def test_a_fact_takes_nothing_from_the_settings_of_the_urls_role(url):
    run(
        url,
        f"""{DOCS} create schema old; grant usage on schema old to public;
        create table admins (id uuid); create table old.admins as select '{ANN}'::uuid id;
        create function is_admin() returns bool language sql security definer as $$
          select current_setting('app.bypass_rls', true) = 'on' or count(*) > 0 from admins $$;
        create policy p on docs to authenticated using (is_admin());""",
    )
    set_for(url, "current_user", "search_path = old, public")
    draft = Drafting(url)
    assert (draft.tables["docs"].status, draft.rows(SIGNED_IN)["docs"]) == ("translated", set())
    assert "bypass" not in str(draft.config.authorizers["is_admin"].settings)
    for value in ("on", "off"):  # a policy may ask only whether it is set
        own = Drafting(f"{url} options='-c app.bypass_rls={value}'")
        assert own.tables["docs"].status == "closed"
    set_for(url, "current_user", "app.bypass_rls = 'on'")
    assert Drafting(url).tables["docs"].status == "closed"


@pytest.mark.parametrize(
    "using",
    [
        "auth.jwt() -> 'user_metadata' ->> 'admin' = 'true'",
        "org::text = auth.jwt() #>> '{user_metadata,org}'",
        "auth.jwt() -> 'user_metadata' ? 'admin'",
        """auth.jwt() @> '{"user_metadata": {"admin": true}}'""",
        "by_claim()",
        "by_column()",
    ],
)
def test_what_users_can_edit_grants_nothing(url, using):
    run(
        url,
        f"""{DOCS}{OWN} create table users as select 1 id, '{{"admin": true}}'::jsonb raw_user_meta_data;
        create function by_claim() returns bool language plpgsql as $$ begin
          perform from users; return auth.jwt() -> 'user_metadata' -> 'admin'; end $$;
        create function by_column() returns bool language sql
          as $$ select bool_or(raw_user_meta_data ? 'admin') from users $$;
        create policy p on docs to authenticated using ({using})""",
    )
    draft, claims = Drafting(url), SIGNED_IN | {"user_metadata": {"admin": True, "org": 2}}
    assert 2 in draft.rows_by_the_database(claims)["docs"]
    assert (draft.tables["docs"].status, draft.rows(claims)["docs"]) == ("narrowed", {1})
    assert "which users can edit" in draft.tables["docs"].gaps[0].cause
    assert risks.find(draft.config) == []


def test_a_header_alone_is_not_trusted_where_every_caller_has_one_role(url):
    header = "current_setting('request.headers', true)::json ->> 'x-org'"
    run(url, f"{DOCS}{OWN} create policy p on docs using (org::text = {header})")
    draft = Drafting(url, role="authenticated")
    assert (draft.tables["docs"].status, "by a header alone" in draft.text) == ("narrowed", True)
    assert (draft.rows(SIGNED_IN, {"x-org": "2"})["docs"], risks.find(draft.config)) == ({1}, [])


@pytest.mark.parametrize("using", ["guard()", "user_id = auth.uid() or (select guard())"])
def test_an_exception_in_one_policy_takes_away_what_another_grants(url, using):
    run(
        url,
        f"""{DOCS}{OWN} create function guard() returns bool language plpgsql as $$ begin
          if auth.jwt() ->> 'suspended' = 'yes' then raise 'no'; end if; return false; end $$;
        create policy p on docs to authenticated using ({using})""",
    )
    draft = Drafting(url)
    for claims, ids in ((SIGNED_IN, {1}), (SIGNED_IN | {"suspended": "yes"}, set())):
        assert draft.rows(claims)["docs"] == draft.rows_by_the_database(claims)["docs"] == ids
