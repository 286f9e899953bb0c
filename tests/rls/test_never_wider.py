"""Generated policies, rows and callers, with PostgreSQL as the judge."""

import os
from collections import Counter

import pytest

from authz.rls.conditions import logic, subqueries
from authz.rls.database.catalog import DatabaseCatalog
from authz.rls.drafting import draft
from authz.rls.translation import fact_builder
from authz.rls.translation.facts import Runner
from tests.support.rls import Drafting, Generator, run

SCHEMAS = int(os.environ.get("TEST_RLS_SCHEMAS", 30))


def kinds_of(config, facts):
    for name in filter(None, (config.facts[name].authorizer for name in facts)):
        one = config.authorizers[name]
        yield "a list" if "DISTINCT" in one.sql else "a value"
        if "search_path" in one.settings:
            yield "as a role" if one.role else "with the caller's claims"


def differences(url, seeds):
    """Counts of what was seen, and a description of each fault."""
    seen, faults = Counter(), []
    for seed in seeds:
        generator = Generator(seed)
        run(url, "drop type if exists mood cascade; create type mood as enum ('glad', 'sad')")
        run(url, generator.schema())
        drafting = Drafting(url, settings={"app.org": "org"})
        seen.update(one.status for one in drafting.tables.values())
        for claims, headers in (generator.caller() for _ in range(10)):
            # An error inside a function is an accident, which a draft need not copy.
            shown = drafting.rows_by_the_database(claims, headers, in_functions=None)
            outcomes = drafting.outcomes(claims, headers)
            for name, granted in drafting.rows_of(outcomes).items():
                if shown[name] is None:
                    continue
                learned = outcomes[name].record.learned
                # A fact may fail where PostgreSQL never gets to it, and needs a token's role.
                is_exact = not (drafting.tables[name].gaps or learned.failure)
                is_exact &= claims is None or "role" in claims
                seen["some rows"] += is_exact and 0 < len(granted) < 8
                seen.update(kinds_of(drafting.config, learned.facts) if granted else ())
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
    assert seen["some rows"] > 3 * SCHEMAS
    kinds = ("a list", "a value", "as a role", "with the caller's claims")
    assert min(seen[kind] for kind in kinds) > SCHEMAS / 3, seen


def skip_inner_policies(monkeypatch):
    real = DatabaseCatalog.policies_for
    monkeypatch.setattr(
        DatabaseCatalog,
        "policies_for",
        lambda self, role, table: None if role == "keeper" else real(self, role, table),
    )


def keep_what_is_not_understood(monkeypatch):
    monkeypatch.setattr(draft, "FALSE", logic.TRUE)


def forget_nulls(monkeypatch):
    monkeypatch.setattr(subqueries.logic, "null_test", lambda _, is_null: logic.known(not is_null))


def ask_as_ourselves(monkeypatch):
    monkeypatch.setattr(fact_builder, "Runner", lambda _, path, *__: Runner(None, path, False))


@pytest.mark.parametrize(
    "mistake", [skip_inner_policies, keep_what_is_not_understood, forget_nulls, ask_as_ourselves]
)
def test_a_mistake_would_be_noticed(mistake, url, monkeypatch):
    mistake(monkeypatch)
    faults = (fault for seed in range(200) for fault in differences(url, [seed])[1])
    assert any(fault.startswith("wider") for fault in faults)
