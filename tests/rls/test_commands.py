"""`init --database` and `test --database`."""

import json
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from authz.cli import main
from tests.support.core import SECRET, Core, load_text, reason, token
from tests.support.rls import ANN, BOB, run, set_for

SCHEMA = f"""
create table docs (id int primary key, user_id uuid, note text);
insert into docs select n, case when n <= 2 then '{ANN}' else '{BOB}' end::uuid, 'hush' from generate_series(1, 20) n;
create table admins (id uuid primary key); insert into admins values ('{BOB}');
alter table docs enable row level security;
create policy own on docs to authenticated using (user_id = auth.uid());
create policy "the admins" on docs to authenticated using (exists (select from admins where id = auth.uid()));
"""
POLICY, CASES = Path("electric-authz.yaml"), Path("electric-authz.test.yaml")
TEST = ("test", str(CASES), "-c", str(POLICY))


def command(*args, status=0):
    result = CliRunner().invoke(main, args, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in args else result.output


@pytest.fixture(autouse=True)
def schema(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(url, SCHEMA)


def write_cases(*subjects, role="authenticated", facts=None):
    base = {
        "request": "/shapes/docs",
        "facts": facts or {"in_admins": False},
        "expect": {"status": 200},
    }
    cases = [base | {"name": sub, "claims": {"role": role, "sub": sub}} for sub in subjects]
    CASES.write_text(yaml.safe_dump({"cases": cases}))


def test_a_draft_comes_with_tests_that_pass_and_a_summary(url):
    run(url, "create policy recent on docs using (length(note) > 0)")
    said = command("init", "--database", url)
    assert 'narrowed  docs: policy "recent" calls length()' in said
    assert "2 tables: 0 translated in full" in said
    assert "2 passed, 0 failed" in command(*TEST, "--strict")
    assert "rows that only the database gives: 20: (1) (10)" in command(*TEST, "--database", url)
    assert "is valid" in command("check", "-c", str(POLICY), "--no-secrets", "--database", url)
    assert ("authz_" in POLICY.read_text(), "authz_" in Path("electric-authz.env").read_text()) == (
        False,
        True,
    )


def test_a_database_with_no_row_level_security_is_told_what_to_do_next(url):
    for table in ("docs", "admins"):
        run(url, f"alter table {table} disable row level security")
    assert "Write a rule for each table" in command("init", "--database", url)


def test_a_row_that_only_the_shape_gives_fails_with_keys_and_no_other_value(url):
    command("init", "--database", url)
    write_cases(ANN, BOB)
    cases = command(*TEST, "--database", url, "--json")["cases"]
    assert [case["rows"]["in_both"] for case in cases] == [2, 20]
    run(url, "create policy newer on docs as restrictive using (id > 7)")
    said = command(*TEST, "--database", url, status=1)
    assert "only the shape gives: 2: (1) (2)\n" in said
    assert "only the shape gives: 7: (1) (2) (3) (4) (5) ...\n" in said
    assert "hush" not in said


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("revoke select on docs from authenticated", "refuses this caller: InsufficientPrivilege"),
        ("create policy odd on docs as restrictive using (note::int = 1)", "refuses this caller: InvalidTextRepresentation"),
        ("revoke select on docs from authenticated; grant select (id, user_id) on docs to authenticated", "only the shape gives note"),
        ("alter table docs rename to gone", "no table public.docs"),
        ("alter table docs rename user_id to owner", "filter fails with UndefinedColumn"),
        ("alter table docs drop constraint docs_pkey; drop policy own on docs", "only the shape gives: 2\n"),
        ("create function writes() returns bool language sql as 'delete from admins returning true' security definer; create policy w on docs as restrictive using (writes())", "ReadOnlySqlTransaction"),
    ],
)  # fmt: skip
def test_other_ways_for_the_database_to_give_less(url, change, said):
    command("init", "--database", url)
    write_cases(ANN)
    run(url, change)
    output = command(*TEST, "--database", url, status=1)
    assert (said in output, "hush" in output) == (True, False), output


def test_what_cannot_be_compared_is_an_error_and_never_a_pass(url):
    command("init", "--database", url)
    write_cases(ANN)
    run(url, "drop role if exists visitor; create role visitor login")
    as_visitor = (*TEST, "--database", f"{url} user=visitor")
    assert "statement cannot be run" in command(*as_visitor, status=2)
    run(url, "grant select on docs, admins to public")
    assert "BYPASSRLS" in command(*as_visitor, status=2)
    run(url, "alter role visitor bypassrls")
    assert "must be a member of authenticated" in command(*as_visitor, status=2)
    run(url, "create policy slow on docs as restrictive using (pg_sleep(60) is null)")
    assert "raise --timeout" in command(*TEST, "--database", url, "--timeout", "1s", status=2)


def test_a_failed_init_says_why_and_writes_nothing(url):
    gone = "postgresql://ann:hunter2@127.0.0.1:1/db"
    assert "cannot use the database" in (said := command("init", "--database", gone, status=2))
    assert "not a PostgreSQL URL" in (other := command("init", "--database", "hunter2", status=2))
    assert "hunter2" not in said + other
    assert "names no role" in command("init", "--database", url, "--role", "nobody", status=2)
    run(url, "revoke select on pg_policy from public")
    as_anon = f"{url} options='-c role=anon'"
    assert "permission denied" in command("init", "--database", as_anon, status=2)
    assert list(Path().iterdir()) == []
    CASES.write_text("mine")
    assert "exists already" in command("init", "--database", url, status=2)
    assert (list(Path().iterdir()), CASES.read_text()) == ([CASES], "mine")


def test_five_hundred_tables_share_their_rules(url):
    table = """create table t{0} (id int primary key, doc int);
      alter table t{0} enable row level security;
      create policy p on t{0} to authenticated using (doc in (select id from docs));"""
    run(url, "".join(map(table.format, range(500))))
    tables = command("init", "--database", url, "--json")["tables"]
    assert sum(table["status"] == "translated" for table in tables) == 501
    assert list(yaml.safe_load(POLICY.read_text())["rule_sets"]) == ["like_t0"]
    assert max(map(len, POLICY.read_text().splitlines())) <= 120
    said = command("check", "-c", str(POLICY), "--no-secrets")
    assert said.count("does not revoke") == 1


def test_rows_with_no_key_are_counted_and_never_shown(url):
    command("init", "--database", url)
    run(url, "alter table docs drop constraint docs_pkey")
    write_cases(ANN)
    assert "(rows in both: 2)" in command(*TEST, "--database", url)
    run(url, "drop policy own on docs")
    assert "hush" not in str(command(*TEST, "--database", url, "--json", status=1))


def test_strictly_a_case_must_meet_a_row(url):
    command("init", "--database", url)
    write_cases("00000000-0000-0000-0000-00000000000f")
    assert "(rows in both: 0)" in command(*TEST, "--database", url)
    assert "it met no row" in command(*TEST, "--database", url, "--strict", status=1)


DRAFT = ("draft", "-o", "drafted.yaml", "--database")


@pytest.mark.parametrize(
    "change",
    [
        "create policy newer on docs as restrictive using (id > 7)",
        "alter policy own on docs rename to mine",
        "revoke select on docs from anon",
        "alter table docs add secret text",
        "alter table docs disable row level security",
        "create table more (id int)",
    ],
)
def test_a_draft_is_stale_once_a_policy_a_grant_or_a_table_changes(url, change):
    assert "does not exist" in command(*DRAFT, url, "--check", status=1)
    command(*DRAFT, url)
    run(url, "delete from docs")
    assert "up to date" in command(*DRAFT, url, "--check")
    before = Path("drafted.yaml").read_text()
    run(url, change)
    assert "is stale" in command(*DRAFT, url, "--check", status=1)
    assert Path("drafted.yaml").read_text() == before
    command(*DRAFT, url)
    assert command(*DRAFT, url, "--check", "--json")["ok"]


def test_drafting_again_loses_no_edit(url):
    command("init")
    POLICY.write_text("include: [drafted.yaml]\n" + POLICY.read_text())
    command(*DRAFT, url)
    check = ("check", "-c", str(POLICY), "--no-secrets")
    assert "2 shapes" in command(*check)
    assert "not written by draft" in command(
        "draft", "-o", str(POLICY), "--database", url, status=2
    )
    POLICY.write_text(POLICY.read_text().replace("  items:", "  docs:"))
    assert "is also in" in command(*check, status=1)
    command(*DRAFT, url, "--except", "docs")
    assert "1 shape" in command(*check)
    assert "no table public.doc" in command(*DRAFT, url, "--except", "doc", status=2)


@pytest.mark.parametrize(
    "setting", ["pgrst.db_schemas = 'api'", "pgrst.db_pre_request = 'bar'", "search_path = other"]
)
def test_the_callers_view_is_postgrests(url, setting):
    run(
        url,
        """create schema other; grant usage on schema other to public;
        create table flags as select true is_on; create table other.flags as select false is_on;
        grant select on other.flags to public;
        create function bar() returns void language plpgsql as 'begin raise ''no''; end';
        create function is_on(int) returns bool language sql as 'select exists (select from flags where is_on) and $1 > 0';
        create policy flag on docs as restrictive using (is_on(id))""",
    )
    command("init", "--database", url)
    write_cases(ANN, facts={"in_admins": False, "is_on": True})
    assert "(rows in both: 2)" in command(*TEST, "--database", url)
    set_for(url, "authenticated", setting)
    assert "only the shape gives: 2" in command(*TEST, "--database", url, status=1)


@pytest.mark.parametrize(
    ("claims", "outcome"),
    [
        ({"sub": ANN, "aud": "authenticated", "is_anonymous": False}, "allowed"),
        ({"sub": ANN, "aud": "authenticated", "is_anonymous": True}, "invalid_token"),
        ({"sub": ANN, "aud": "authenticated", "client_id": "other"}, "invalid_token"),
        ({"iss": "supabase", "role": "anon"}, "invalid_token"),
    ],
    ids=["a login", "an anonymous sign-in", "another app's", "the anon key"],
)
def test_a_supabase_project_gets_an_issuer_for_its_logins_alone(url, claims, outcome):
    run(url, 'drop policy "the admins" on docs')
    command("init", "--database", url)
    env = {"AUTH_SECRET": SECRET, "ELECTRIC_SECRET": "s", "ELECTRIC_URL": "http://127.0.0.1:1"}
    core = Core(load_text(POLICY.read_text(), env))
    bearer = token(**{"role": "authenticated", **claims})
    assert reason(core.now(bearer, "/shapes/docs?offset=-1")) == outcome


def test_a_rule_for_everyone_who_is_signed_in_gets_a_case_with_a_subject(url):
    run(url, "create policy everyone on docs using (true)")
    command("init", "--database", url, "--role", "authenticated")
    assert "1 passed, 0 failed" in command(*TEST, "--strict")


def test_another_app_gets_the_audience_that_postgrest_has(url):
    run(url, "alter function auth.uid rename to me")
    set_for(url, "keeper", "pgrst.jwt_aud = 'my-api'")
    command("init", "--database", url)
    (issuer,) = yaml.safe_load(POLICY.read_text())["issuers"]
    assert issuer == {"name": "app", "secret": "${AUTH_SECRET}", "audience": "my-api"}


def test_postgrests_settings_can_be_given_as_options(url):
    run(
        url,
        f"create function bar() returns int language sql return 1 / (auth.uid() <> '{BOB}')::int",
    )
    options = ("--pre-request", "bar", "--role-claim", ".app.roles[0]")
    assert "--pre-request bar --role-claim '.app.roles[0]'" in command(
        "init", "--database", url, *options
    )
    assert " 0 failed" in command(*TEST, "--strict")
    cases = yaml.safe_load(CASES.read_text())["cases"][:1] * 2
    cases = [
        case | {"name": sub, "claims": case["claims"] | {"sub": sub}}
        for case, sub in zip(cases, (ANN, BOB), strict=True)
    ]
    CASES.write_text(yaml.safe_dump({"cases": cases}))
    anns, bobs = command(*TEST, "--database", url, *options, "--json")["cases"]
    assert (anns["rows"]["in_both"], bobs["rows"]["in_both"]) == (2, 0)
    assert bobs["notes"] == ["the database refuses this caller: DivisionByZero"]
    assert "go with --database" in command(*TEST, *options, status=2)


def test_the_comparison_is_in_the_callers_time_zone(url):
    run(
        url,
        """create function is_early() returns bool language plpgsql
          as $$ begin perform 1; return to_char(now(), 'OF') <> '+09'; end $$;
        create policy z on docs as restrictive to authenticated using (is_early())""",
    )
    command("init", "--database", url)
    write_cases(ANN, facts={"in_admins": False, "is_early": True})
    set_for(url, "authenticated", "timezone = 'Asia/Tokyo'")
    assert "only the shape gives: 2" in command(*TEST, "--database", url, status=1)
    command("init", "-c", "again.yaml", "--database", url)
    assert "(rows in both: 0)" in command("test", str(CASES), "-c", "again.yaml", "--database", url)
