"""Generated policies, rows and callers, with PostgreSQL as the judge."""

import os
import random
from collections import Counter

import pytest

from authz.rls import draft, logic, subqueries
from authz.rls.catalog import Catalog
from tests.support.rls import Drafting, Generator, run

SCHEMAS = int(os.environ.get("TEST_RLS_SCHEMAS", 30))


def differences(url, seeds):
    """Counts of what was seen, and a description of each fault."""
    seen, faults = Counter(), []
    for seed in seeds:
        generator = Generator(random.Random(seed))
        run(url, "drop type if exists mood cascade; create type mood as enum ('glad', 'sad')")
        run(url, generator.schema())
        drafting = Drafting(url, settings={"app.org": "org"})
        seen.update(one.status for one in drafting.tables.values())
        for claims, headers in (generator.caller() for _ in range(10)):
            shown = drafting.rows_by_the_database(claims, headers)
            for name, granted in drafting.rows(claims, headers).items():
                is_exact = drafting.tables[name].status == "translated"
                if shown[name] is None and not is_exact:
                    continue
                seen["some rows"] += is_exact and 0 < len(granted) < 8
                if granted - shown[name] or (is_exact and granted != shown[name]):
                    kind = "wider" if granted - shown[name] else "narrower"
                    faults.append(f"{kind}: seed {seed}, {name}, {claims}, {headers}")
        run(url, f"drop table {', '.join(generator.names)} cascade")
        run(url, f"drop function {', '.join(name for name, _ in generator.functions)}")
    return seen, faults


def test_a_draft_is_never_wider_and_is_equal_where_it_says_so(url):
    seen, faults = differences(url, range(SCHEMAS))
    assert faults == []
    assert seen["translated"] > 2 * SCHEMAS
    assert min(seen["narrowed"], seen["closed"]) > SCHEMAS / 10
    assert seen["some rows"] > 5 * SCHEMAS


def skip_inner_policies(monkeypatch):
    real = Catalog.policies_for
    monkeypatch.setattr(
        Catalog,
        "policies_for",
        lambda self, role, table: None if role == "keeper" else real(self, role, table),
    )


def keep_what_is_not_understood(monkeypatch):
    monkeypatch.setattr(draft, "FALSE", logic.TRUE)


def forget_nulls(monkeypatch):
    monkeypatch.setattr(subqueries.logic, "null_test", lambda _, is_null: logic.known(not is_null))


@pytest.mark.parametrize(
    "mistake", [skip_inner_policies, keep_what_is_not_understood, forget_nulls]
)
def test_a_mistake_would_be_noticed(mistake, url, monkeypatch):
    mistake(monkeypatch)
    faults = (fault for seed in range(200) for fault in differences(url, [seed])[1])
    assert any(fault.startswith("wider") for fault in faults)
