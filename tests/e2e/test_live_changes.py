"""Each known way in which Electric gives other rows than PostgreSQL, and what stops it."""

import secrets
from typing import NamedTuple

import pytest

from authz.electric import faults
from authz.electric.corrections import Correction
from authz.electric.shape import Grant
from harness.evaluator import IMITATED
from harness.faults import review_of
from tests.support.live import Trial, spelled

COLUMNS = """id int primary key, n int, m int, big int8, acct numeric, ratio float8, small float4,
    title text, pad char(3), done bool, day date, tags text[], nums int[],
    price numeric(9, 2), sent timestamptz, doc jsonb, host inet, mood authz_humour"""


class Case(NamedTuple):
    name: str  # of the pass that stops it
    where: str
    row: str  # that is given wrongly, as `columns = values`
    params: tuple = ()
    others: tuple = ()  # rows of OTHER, for a subquery
    remedy: str = ""  # that `check --database` names, if the service cannot correct it


LINES = r"title = E'[private] a\nb'"
CORRECTED = {
    "% stops at a line break": Case("like_prefix", "title NOT LIKE '[private]%'", LINES),
    "% stops at a line break, in a parameter": Case(
        "like_prefix", "NOT title LIKE $1 || '%'", LINES, ["[private]"]
    ),
    "a pattern ends before a last line break": Case(
        "like_prefix", "title LIKE 'a'", r"title = E'a\n'"
    ),
    "an escape is text, in a prefix": Case("like_prefix", r"title NOT LIKE 'a\_%'", "title = 'a_'"),
    "padding counts": Case("short_char", "pad <> 'a'", "pad = 'a'"),
    "null differs from all of an empty list": Case(
        "null_in_no_list", "(n <> ALL($1)) IS NOT TRUE", "n = null", [[]]
    ),
    "a null element differs from all": Case(
        "array_membership", "NOT ('ann' = ANY(tags))", "tags = '{bob,NULL}'"
    ),
    "a null element differs from all, under ALL": Case(
        "array_membership", "1 <> ALL(nums)", "nums = '{2,NULL}'"
    ),
    "a nested array holds everything": Case(
        "array_membership", "$1 = ANY(tags) OR done", "tags = '{{b},{c}}'", ["a"]
    ),
    "a backslash in a list is two": Case(
        "list_backslashes", "title = ANY($1)", r"title = 'a\\b'", [["a\\b"]]
    ),
    "null is in a subquery that has one": Case(
        "null_matches_null", "n IN (SELECT n FROM OTHER)", "n = null", others=["n = null"]
    ),
    "a subquery's columns are sorted": Case(
        "column_order", "(n, m) IN (SELECT n, m FROM OTHER)", "n, m = 2, 1", others=["n, m = 1, 2"]
    ),
}
NAMED = {
    "numeric is a float": Case(
        "inexact_number",
        "acct = $1",
        "acct = 1234567890123456790",
        ["1234567890123456789"],
        remedy="use bigint",
    ),
    "real is read as double": Case(
        "rounded_real", "small = 0.1", "small = 0.1", remedy="double precision"
    ),
    "fractions are added as floats": Case(
        "inexact_arithmetic", "acct + 0.2 > 0.3", "acct = 0.1", remedy="use integers"
    ),
    "a length is ignored": Case(
        "cast_length", "title::varchar(1) <> 'a'", "title = 'ab'", remedy="leave that out"
    ),
    "padding counts": Case("char_padding", "pad > 'a'", "pad = 'a'", remedy="text or varchar"),
    "a boolean prints as t": Case(
        "unlike_cast", "done::text <> 'true'", "done = true", remedy="own type"
    ),
    "_ is a byte": Case("like_pattern", "title NOT LIKE '_'", "title = 'é'", remedy="a prefix"),
    "an escape is text": Case(
        "like_pattern", r"title NOT LIKE '%a\%'", "title = 'a%'", remedy="a prefix"
    ),
    "upper follows other rules": Case(
        "letter_case", "upper(title) = 'SS'", "title = 'ß'", remedy="one case"
    ),
    "a null in a list differs from all": Case(
        "list_literal", "n <> ALL('{1,NULL}')", "n = 2", remedy="plain list"
    ),
    "any of a nested array is true": Case(
        "any_over_column", "1 > ANY(nums)", "nums = '{{2}}'", remedy="use &&"
    ),
    "a backslash in an array is two": Case(
        "text_in_array",
        "title = ANY(tags)",
        r"title, tags = 'a\\b', ARRAY['a\b']",
        remedy="look for a parameter",
    ),
    "null over an empty list is null": Case(
        "null_over_empty_list",
        "(n <> ALL('{}')) IS NOT TRUE",
        "n = null",
        remedy="AND n IS NOT NULL",
    ),
    "null is not in a subquery": Case(
        "not_in_null",
        "n NOT IN (SELECT id FROM OTHER)",
        "n = null",
        others=["n = 1"],
        remedy="AND n IS NOT NULL",
    ),
    "a subquery's null keeps nothing out": Case(
        "not_in_null",
        "id NOT IN (SELECT n FROM OTHER)",
        "n = 1",
        others=["n = null"],
        remedy="AND n IS NOT NULL",
    ),
    "infinity keeps nothing out": Case(
        "unreadable_value",
        "id NOT IN (SELECT id FROM OTHER WHERE day > '2020-01-01')",
        "n = 1",
        others=["day = 'infinity'"],
        remedy="add CHECK (day BETWEEN",
    ),
}
# Each row is in the first sync, and Electric then misses its delete. A remedy marks a risk.
KEPT = [
    Case("like_prefix", "title LIKE $1 || '%'", LINES, ["[private]"]),
    Case("like_prefix", "title NOT LIKE 'a'", r"title = E'a\n'"),
    Case("like_prefix", r"title LIKE 'a\_%'", "title = 'a_b'"),
    Case("bare_enum", "mood IS NOT NULL", "mood = 'good'"),
    Case("short_char", "pad = 'a'", "pad = 'a'"),
    Case("short_char", "pad = $1", "pad = 'a'", ["a"]),
    Case("short_char", "pad = ANY($1)", "pad = 'a'", [["a", "abc"]]),
    Case("inexact_key", "price = 1", "price = 1.0"),
    Case(
        "added_interval",
        "sent + interval '7 days' > $1",
        "sent = '2020-01-01Z'",
        ["2020-01-02T00:00:00Z"],
    ),
    Case("null_in_no_list", "n <> ALL($1)", "n = null", [[]]),
    Case("unreadable_type", "doc IS NOT NULL", "doc = '{}'", remedy="a plain type"),
    Case("unreadable_type", "host IS NOT NULL", "host = '10.0.0.1'", remedy="a plain type"),
    Case("like_not_prefix", "title LIKE '%b'", LINES, remedy="a prefix"),
]
SHOWN_BY_THEIR_OWN_TESTS = {
    *(
        "null_branch",
        "like_line_breaks",
        "lost_brackets",
        "generated_column",
        "unreadable_member",
        "odd_key",
    ),
}
NEED_ANOTHER_LOCALE = {"ilike_case", "text_order", "ignored_collation"}  # the database's may be C


def insert(trial, table, number, row):
    names, _, values = row.partition(" = ")
    trial.insert(f"{table} (id, {names})", f"({number}, {values})")


def rule_in(trial, case):
    return case.where.replace("OTHER", trial.other), case.params


def change(trial, case):
    for number, row in enumerate(case.others, 1):
        insert(trial, trial.other, number, row)
    insert(trial, trial.table, 1, case.row)
    assert trial.allowed(*rule_in(trial, case)) == set()


@pytest.fixture(scope="module", autouse=True)
def humours(database):
    database.run("""do $$ begin create type authz_humour as enum ('good', 'bad');
        exception when duplicate_object then end $$""")


@pytest.fixture
def trial(stack, database, electric):
    return Trial(stack, database, electric, COLUMNS)


@pytest.mark.parametrize("case", CORRECTED.values(), ids=CORRECTED)
def test_the_service_sends_a_filter_that_electric_gets_right(trial, case):
    rule = rule_in(trial, case)
    direct, ours = trial.directly(*rule), trial.through_service(*rule)
    change(trial, case)
    assert direct.catch_up() == {1}
    assert (ours.catch_up(), trial.faults(*rule)) == (set(), [])


@pytest.mark.parametrize("case", NAMED.values(), ids=NAMED)
def test_the_check_fails_and_names_a_remedy(trial, case):
    rule = rule_in(trial, case)
    direct = trial.directly(*rule)
    change(trial, case)
    assert (direct.catch_up(), trial.through_service(*rule)) == ({1}, None)
    (fault,) = trial.faults(*rule)
    assert case.remedy in fault
    assert {one.name for one in trial.misreadings(rule[0])} == {case.name}


def test_a_delete_that_electric_would_miss_arrives_or_the_rule_is_refused(trial):
    for number, case in enumerate(KEPT):
        insert(trial, trial.table, number, case.row)
    rules = [rule_in(trial, case) for case in KEPT]
    syncs = [(trial.directly(*rule), trial.through_service(*rule)) for rule in rules]
    for number, (direct, ours) in enumerate(syncs):
        assert number in (ours or direct).ids
    trial.write(f"delete from {trial.table}")
    for number, (case, (direct, ours)) in enumerate(zip(KEPT, syncs, strict=True)):
        assert number in direct.catch_up(), case
        if case.remedy:
            (risk,) = trial.misreadings(case.where)
            assert (ours, risk.name, case.remedy in risk.remedy) == (None, case.name, True)
        else:
            assert ours.catch_up() == set(), case


def test_a_row_with_a_boolean_in_its_key_never_leaves(stack, database, electric):
    trial = Trial(stack, database, electric, "id int, done bool, primary key (id, done)")
    trial.insert(trial.table, "(1, true)")
    direct = trial.directly("id = 1", [])
    trial.write(f"delete from {trial.table}")
    assert (direct.catch_up(), trial.through_service("id = 1", [])) == ({1}, None)
    assert "no boolean" in trial.faults("id = 1", [])[0]


def test_an_accepted_pattern_lets_in_no_row_too_many(trial):
    rule = "title NOT LIKE '%b'", []
    direct, ours = trial.directly(*rule), trial.through_service(*rule, ["like_not_prefix"])
    insert(trial, trial.table, 1, LINES)
    assert (direct.catch_up(), ours.catch_up()) == ({1}, set())


@pytest.mark.parametrize("case", CORRECTED.values(), ids=CORRECTED)
def test_a_case_is_corrected_by_the_pass_that_it_names(case, monkeypatch):
    monkeypatch.setattr(faults, "PASSES", [p for p in faults.PASSES if p.name == case.name])
    where = case.where.replace("pad", "padded")
    grant = Correction(where).applied_to(Grant(None, where, tuple(spelled(case.params))))
    assert review_of(where).applied_to(grant).corrected


def test_the_stand_in_errs_for_just_the_passes_that_are_shown_here():
    shown = {case.name for case in (*CORRECTED.values(), *NAMED.values(), *KEPT)}
    shown |= SHOWN_BY_THEIR_OWN_TESTS | NEED_ANOTHER_LOCALE
    assert shown == IMITATED <= {one.name for one in faults.PASSES}


@pytest.mark.parametrize(
    "test",
    ["NOT (n = 1)", "n NOT IN (0, 1)", "(n NOT IN (0, 1))::bool", "(n NOT BETWEEN 0 AND 1)::bool"],
)
def test_not_null_is_not_true_beside_a_subquery(trial, test):
    rule = f"{test} AND m IN (SELECT m FROM {trial.other})", []
    direct, ours = trial.directly(*rule), trial.through_service(*rule)
    trial.insert(f"{trial.other} (id, m)", "(1, 5)")
    trial.insert(f"{trial.table} (id, n, m)", "(1, 2, 5)")
    assert direct.catch_up() == ours.catch_up() == {1}
    trial.write(f"update {trial.table} set n = null, title = 'secret'")
    assert (direct.catch_up(), ours.catch_up()) == ({1}, set())


@pytest.mark.parametrize(
    ("test", "row"),
    [
        ("day > '2020-01-01'", "day = 'infinity'"),
        ("price > 0", "price = 'NaN'"),
        ("title LIKE 'x%'", r"title = E'x\nadmin'"),
        ("price = 1", "price = 1.0"),
    ],
)
def test_a_membership_that_electric_would_never_see_end_gives_no_new_rows(trial, test, row):
    rule = f"n IN (SELECT id FROM {trial.other} WHERE {test})", []
    insert(trial, trial.other, 7, row)
    direct, ours = trial.directly(*rule), trial.through_service(*rule)
    trial.write(f"delete from {trial.other}")
    insert(trial, trial.table, 1, "n = 7")
    assert (direct.catch_up(), ours.catch_up()) == ({1}, set())


def test_underscores_in_a_prefix_are_not_bytes(trial):
    rule = "title LIKE $1 || '/%'", ["a__b"]
    direct, ours = trial.directly(*rule), trial.through_service(*rule)
    trial.insert(f"{trial.table} (id, title)", "(1, 'a__b/own'), (2, 'aéb/other')")
    assert (direct.catch_up(), ours.catch_up()) == ({1, 2}, {1})


def test_brackets_are_kept_in_print(trial):
    rule = "n = 1 AND (done OR m = 1) IS NOT NULL", []
    trial.insert(f"{trial.table} (id, n, m, done)", "(1, 1, 1, true), (2, 2, 1, true)")
    assert (trial.directly(*rule).ids, trial.through_service(*rule).ids) == ({1, 2}, {1})


def test_a_negation_in_an_or_beside_a_subquery_syncs(trial):
    rule = f"m IN (SELECT m FROM {trial.other}) AND (NOT done OR title = $1)", ["bob"]
    trial.insert(f"{trial.other} (id, m)", "(1, 5)")
    rows = "(1, 5, false, 'a'), (2, 5, true, 'bob'), (3, 5, true, 'a'), (4, 6, true, 'bob')"
    trial.insert(f"{trial.table} (id, m, done, title)", rows)
    ours = trial.through_service(*rule)
    trial.insert(f"{trial.table} (id, m, done, title)", "(5, 5, null, 'a'), (6, 5, false, 'a')")
    assert ours.catch_up() == {1, 2, 6}


@pytest.mark.parametrize(
    "branch", ["n = 7", "done", "n > 7 AND title IS NULL", "n IN (SELECT id FROM OTHER WHERE done)"]
)
def test_a_new_member_gets_rows_for_which_another_branch_is_null(trial, branch):
    rule = f"{branch} OR m IN (SELECT m FROM OTHER)".replace("OTHER", trial.other), []
    trial.insert(f"{trial.other} (id, done)", "(9, true)")
    trial.insert(
        f"{trial.table} (id, n, m, done)",
        "(1, null, 5, null), (2, 1, 5, false), (3, null, 6, null)",
    )
    ours = trial.through_service(*rule)
    trial.insert(f"{trial.other} (id, m)", "(1, 5)")
    assert ours.catch_up() == {1, 2}


@pytest.mark.parametrize(
    "test",
    [
        "(n = 1) = done",
        "(n = 1) IN (done)",
        "(n = 1 OR n = 3) IN (done)",
        "((n = 1) IS TRUE) = done",
    ],
)
def test_a_test_inside_a_comparison_syncs_beside_a_subquery(trial, test):
    trial.insert(f"{trial.other} (id, m)", "(1, 5)")
    trial.insert(f"{trial.table} (id, n, m, done)", "(1, 1, 5, true), (2, 2, 5, true)")
    ours = trial.through_service(f"{test} AND m IN (SELECT m FROM {trial.other})", [])
    trial.insert(f"{trial.table} (id, n, m, done)", "(3, 2, 5, false), (4, 1, 5, false)")
    assert ours.catch_up() == {1, 3}


@pytest.mark.parametrize(
    ("test", "value"),
    [
        ("mood::text = ANY($1)", ["good"]),
        ("mood::text LIKE $1 || '%'", "g"),
        ("mood = $1", "good"),
        ("mood::text <> ALL($1)", ["bad"]),
    ],
)
def test_an_enum_as_text_syncs_beside_a_subquery(stack, database, electric, test, value):
    mood = f"authz_{secrets.token_hex(4)}"
    database.run(f"create type {mood} as enum ('good', 'bad')")
    trial = Trial(stack, database, electric, f"id int primary key, m int, mood {mood}")
    trial.insert(trial.table, "(1, 5, 'good'), (2, 5, 'bad')")
    ours = trial.through_service(f"{test} AND m IN (SELECT m FROM {trial.other})", [value])
    trial.insert(trial.other, "(1, 5)")
    trial.insert(trial.table, "(3, 5, 'good'), (4, 5, 'bad')")
    assert ours.catch_up() == {1, 3}


def test_is_true_inside_a_comparison_keeps_its_brackets(trial):
    trial.insert(f"{trial.table} (id, n, done)", "(1, 1, false), (2, 1, null)")
    assert trial.through_service("done = ((n = 1) IS NOT TRUE)", []).ids == {1}


def test_a_long_or_stays_inside_its_rule(trial):
    rule = f"n = 1 AND ({' OR '.join(f'm = {m}' for m in range(101))} OR done)", []
    trial.insert(f"{trial.table} (id, n, m, done)", "(1, 1, 1, true), (2, 2, 500, true)")
    assert trial.through_service(*rule).ids == {1}


def test_a_corrected_filter_still_gives_what_it_should(trial):
    ours = trial.through_service("title NOT LIKE '[private]%' AND $1 = ANY(tags)", ["a"])
    rows = r"(1, 'open', '{a,NULL}'), (2, E'open\nlines', '{a}'), (3, 'open', '{b}')"
    trial.insert(f"{trial.table} (id, title, tags)", rows)
    assert ours.catch_up() == {1, 2}


def test_a_generated_column_is_null_to_electric(stack, database, electric):
    columns = "id int primary key, n int, twice int generated always as (2 * n) stored"
    trial = Trial(stack, database, electric, columns)
    direct = trial.directly("twice IS NULL", [], columns="id,n")
    trial.insert(f"{trial.table} (id, n)", "(1, 1)")
    assert direct.catch_up() == {1}
    assert "by a trigger" in trial.faults("twice IS NULL", [])[0]
