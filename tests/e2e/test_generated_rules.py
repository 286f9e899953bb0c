"""Generated rules that `check --database` passes must give no row that PostgreSQL keeps out."""

import os
from collections import Counter
from contextlib import ExitStack

import pytest

from authz.electric import corrections, review
from tests.support.live import Trial
from tests.support.rules import ARRAYS, COLUMNS, DEFINITION, Generator

RULES = int(os.environ.get("TEST_LIVE_RULES", 200))
SEED = int(os.environ.get("TEST_LIVE_SEED", 1))
AT_ONCE = 100


@pytest.fixture(scope="module", autouse=True)
def feelings(database):
    database.run("""do $$ begin create type authz_feeling as enum ('good', 'bad');
        exception when duplicate_object then end $$""")


def rows(generator, first, count):
    return ", ".join(generator.row(number) for number in range(first, first + count))


def batch(trial, generator, counts):
    """Yields each rule that gave a row too many, with those rows."""
    syncs = []
    trial.insert(trial.other, rows(generator, 1, 4))
    while len(syncs) < AT_ONCE:
        rule = generator.rule(trial.other)
        if trial.is_misread(rule[0]) or trial.faults(*rule):
            counts["failed the check"] += 1
        elif not (sync := trial.through_service(*rule)):
            counts["denied for a parameter"] += 1
        elif sync.status != 200:
            counts["refused by Electric"] += 1
            if trial.directly(*rule).status == 200:
                yield "only its corrected form is refused", *rule
        else:
            syncs.append((rule, sync))
    trial.insert(trial.other, rows(generator, 5, 3))
    names = ", ".join([*COLUMNS, *ARRAYS])
    for change in (
        f"insert into {trial.table} values {rows(generator, 1, 100)}",
        f"insert into {trial.other} values {rows(generator, 8, 3)}",  # which moves rows in and out
        f"delete from {trial.other} where id < 6",
        f"update {trial.table} t set ({names}) = (select {names} from {trial.table} where id = 101 - t.id)",
    ):
        trial.write(change)
        for rule, sync in list(syncs):
            sync.ids.clear()
            allowed, sent = trial.allowed(*rule), sync.catch_up()
            if sent is None or allowed is None:  # as when a subquery's shape meets infinity
                counts["reset by Electric" if sent is None else "failed in PostgreSQL"] += 1
                syncs.remove((rule, sync))
            elif sent - allowed:
                yield trial.table, change[:6], *rule, sorted(sent - allowed)[:5]
            elif change.startswith("update"):
                counts.update(compared=1, rows_allowed=len(allowed), rows_sent=len(sent))


def leaks(database, electric, rules, counts):
    generator = Generator(SEED)
    while counts["compared"] < rules:
        with ExitStack() as stack:
            yield from batch(Trial(stack, database, electric, DEFINITION), generator, counts)


def test_no_rule_that_passes_the_check_gives_a_row_too_many(database, electric):
    counts = Counter()
    found = list(leaks(database, electric, RULES, counts))
    print(dict(counts), *found, sep="\n")
    assert not found
    assert counts["rows_sent"] > 0.8 * counts["rows_allowed"] > 10 * RULES


@pytest.mark.parametrize(
    "guard",
    [(corrections, "_correct"), (review, "misreadings")],
    ids=["no corrections", "no check"],
)
def test_a_loosened_guard_is_noticed(database, electric, monkeypatch, guard):
    monkeypatch.setattr(*guard, lambda *_: [])
    assert next(leaks(database, electric, 1000, Counter()), None)
