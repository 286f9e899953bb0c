"""Under each generated rule that a plain service accepts, a client holds PostgreSQL's rows."""

import os
from collections import Counter
from contextlib import ExitStack
from itertools import cycle

import pytest

from authz.decision.outcomes import Allow
from authz.electric import corrections, review
from tests.support.live import Sync, Trial
from tests.support.rules import ARRAYS, COLUMNS, KEYS, Generator, definition

RULES = int(os.environ.get("TEST_LIVE_RULES", 100))
SEED = int(os.environ.get("TEST_LIVE_SEED", 1))
AT_ONCE = min(RULES // 4, 250)
OF_THE_SERVICE = ("unsafe_policy", "expression_failed")
# Electric spells these as a cast to text does. Each update changes `edits`.
COMPARED = ["id", "edits", "n", "title", "price", "mood", "doc", "tags"]


@pytest.fixture(scope="module", autouse=True)
def feelings(database):
    database.run("""do $$ begin create type authz_feeling as enum ('good', 'bad');
        exception when duplicate_object then end $$""")


class Batch:
    """Rules that follow the same changes of one new table."""

    def __init__(self, trial, generator, key, counts):
        self.trial, self.generator, self.key, self.counts = trial, generator, key, counts

    def rows(self, first, count):
        return ", ".join(self.generator.row(n, self.key) for n in range(first, first + count))

    def changes(self):
        table, other, names = self.trial.table, self.trial.other, ", ".join([*COLUMNS, *ARRAYS])
        swapped = (
            f"edits = edits + 1, ({names}) = (select {names} from {{0}} where id = {{1}} - t.id)"
        )
        return [
            f"insert into {table} values {self.rows(41, 20)}",
            f"insert into {other} values {self.rows(6, 3)}",  # which moves rows in and out
            f"update {table} t set {swapped.format(table, 61)} where id % 3 > 0",
            f"update {other} t set {swapped.format(other, 9)} where id < 3",
            f"delete from {other} where id between 3 and 6",
            f"update {table} set edits = edits + 1, id = id + 100 * (id % 2) where id % 4 < 2",
            f"delete from {table} where id % 5 > 0",
        ]

    def start(self):
        """Yields a rule that Electric takes only as it was written."""
        trial, self.syncs = self.trial, []
        trial.insert(trial.other, self.rows(1, 5))
        trial.insert(trial.table, self.rows(1, 40))
        while len(self.syncs) < AT_ONCE:
            rules = [self.generator.rule(trial.other) for _ in range(20)]
            rules = [rule for rule in rules if trial.runs(*rule)]
            for rule, outcome in zip(rules, trial.decided(rules), strict=True):
                if isinstance(outcome, Allow):
                    sync = Sync(trial.electric, outcome.target)
                    if sync.status == 200:
                        self.syncs.append((rule, sync, set()))
                        continue
                    refusal = f"{sync.status} from Electric"
                else:
                    refusal = outcome.reason
                self.counts[refusal] += 1
                if refusal not in OF_THE_SERVICE and trial.directly(*rule).status == 200:
                    yield "only its corrected form is refused", *rule
                elif refusal.endswith("Electric"):
                    print(refusal, *rule)

    def differences(self):
        """Yields each rule under which a client came to hold other rows than PostgreSQL's."""
        yield from self.start()
        for change in ["select", *self.changes()]:
            self.trial.write(change)
            for one in list(self.syncs):
                if difference := self.settled(*one):
                    self.syncs.remove(one)
                    yield self.trial.table, change[:24], *one[0], difference
        for _, sync, ever_allowed in self.syncs:
            self.counts.update(compared=1, rows=len(ever_allowed), resyncs=sync.restarts)

    def settled(self, rule, sync, ever_allowed):
        allowed = versions(self.trial.select(COMPARED, *rule))
        ever_allowed.update(allowed)
        for _ in self.trial.waits():
            sync.catch_up()
            held = versions(sync.rows.values())
            if (
                self.generator.has_odd_values
            ):  # a row may then be missed or kept, as the manual says
                wrong = {"too many": held.keys() - ever_allowed}
            else:
                wrong = {"too many, stale or kept": held - allowed, "too few": allowed - held}
            if not any(wrong.values()):
                return None
        return {kind: [row[:2] for row in rows][:5] for kind, rows in wrong.items() if rows}


def versions(rows):
    return Counter(tuple(row.get(name) for name in COMPARED) for row in rows)


def differences(database, electric, rules, counts, has_odd_values=False):
    generator, keys = Generator(SEED), cycle(KEYS)
    generator.has_odd_values = has_odd_values
    while counts["compared"] < rules:
        with ExitStack() as stack:
            key = next(keys)
            trial = Trial(stack, database, electric, definition(key))
            yield from Batch(trial, generator, key, counts).differences()


def check(database, electric, rules, has_odd_values):
    counts, found = Counter(), []
    for difference in differences(database, electric, rules, counts, has_odd_values):
        print(difference, flush=True)
        found.append(difference)
    print(dict(counts))
    assert not found
    assert counts["rows"] > 10 * rules


def test_a_client_holds_postgresqls_rows_after_each_change(database, electric):
    check(database, electric, RULES, has_odd_values=False)


def test_a_value_that_electric_cannot_read_gives_no_row_too_many(database, electric):
    check(database, electric, RULES // 5, has_odd_values=True)


@pytest.mark.parametrize(
    "guard",
    [(corrections, "_correct"), (review, "misreadings")],
    ids=["no corrections", "no risks"],
)
def test_a_loosened_guard_is_noticed(database, electric, monkeypatch, guard):
    monkeypatch.setattr(*guard, lambda *_: [])
    assert next(differences(database, electric, 1000, Counter()), None)
