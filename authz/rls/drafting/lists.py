"""Turning memberships into lists, which revoke, and whatever else Electric cannot follow.

Of nested subqueries, the one that names the caller becomes the list. Those around it stay, so that
the list is short and seldom changes.
"""

import enum
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from authz.electric.faults.subqueries import MAX_DEPTH
from authz.rls.conditions import logic, values
from authz.rls.conditions.logic import All, Condition, Either, Gap, In, Test, both, either
from authz.rls.database.catalog import DatabaseCatalog, Relation
from authz.rls.database.names import name_in_sql
from authz.rls.translation.facts import DraftedFact, DraftedFacts, Runner, list_name

_LIMIT = 1000  # of a list that has a subquery to fall back on; far more than fits in a URL
_ANY_TEST = Test(("true",), frozenset())  # stands for a subquery that is judged by itself
_A_TENANT = re.compile(r"org|tenant|team|workspace|company", re.I).search


class Listing(enum.IntEnum):
    """Which subqueries become lists. Each has those before it too."""

    OBSTACLES = 0  # those that Electric cannot have
    MEMBERSHIPS = 1
    LINKS = 2  # a membership by way of another, as of my profile or of my groups


class ListBuilder:
    def __init__(
        self, facts: DraftedFacts, catalog: DatabaseCatalog, table: Relation, shown: list[str]
    ) -> None:
        self.facts, self.catalog, self.table = facts, catalog, table
        self._shown = set(map(name_in_sql, shown))

    def with_gaps(self, condition: Condition) -> Condition:
        """A gap takes the place of each part that neither Electric nor a list can serve."""

        def check(part: Condition) -> Condition | None:
            if isinstance(part, Test):
                cause = self._fault(self.table.sql, part)
            elif isinstance(part, In) and not _fits_a_list(part):
                cause = self._obstacle(part, is_outermost=True)
            else:
                return part if isinstance(part, In | logic.AnyRow) else None
            return Gap(cause) if cause else part

        return logic.rewrite(condition, check)

    def applied(self, condition: Condition, listing: Listing, limit: bool) -> Condition:
        def change(part: Condition, levels: int = MAX_DEPTH) -> Condition | None:
            """`levels` is how deep subqueries may still go here."""
            if isinstance(part, All):
                return self._with_one_subquery(part, partial(change, levels=levels))
            if not isinstance(part, In):
                return None
            if _fits_a_list(part):
                if levels <= 0 or self._must_be_a_list(part, is_outermost=levels == MAX_DEPTH):
                    return self._as_list(part, limit=False)
                is_link = listing is Listing.LINKS and _is_link(part)
                if is_link or (listing and _is_membership(part)):
                    return self._as_list(part, limit)
                if listing and (halves := _split(part)):
                    return either(*(change(half, levels) or half for half in halves))
            inside = partial(change, levels=0 if part.is_negated else levels - 1)
            return replace(part, where=logic.rewrite(part.where, inside))

        return logic.rewrite(condition, change)

    def _with_one_subquery(self, whole: All, change: logic.Change) -> Condition:
        """All but one become lists, because of the fault `two_subqueries`."""

        def as_list(part: Condition) -> Condition | None:
            if isinstance(part, In):
                return self._as_list(part, limit=False) if _fits_a_list(part) else change(part)
            return None

        changed = {part: logic.rewrite(part, change) for part in whole.parts}
        left = [part for part in whole.parts if logic.has_subquery(changed[part])]
        for part in sorted(left, key=_suits_a_list)[1:]:
            changed[part] = logic.rewrite(part, as_list)
        return both(*changed.values())

    def _must_be_a_list(self, part: In, is_outermost: bool) -> bool:
        # A test that passes under AND may be a fault under OR, so each is also kept in its place.
        where = logic.rewrite(part.where, lambda one: _ANY_TEST if isinstance(one, In) else None)
        alone = In(part.selected, part.selected, part.table, where)
        return bool(self._obstacle(part, is_outermost) or self._fault(part.table, alone))

    def _obstacle(self, part: In, is_outermost: bool) -> str | None:
        """Why Electric cannot have this subquery."""
        if is_outermost and not {column.sql for column in part.columns} <= self._shown:
            # It tags each row with a hash of the columns before IN.
            return "has a subquery on a hidden column, which would give its values away"
        if any(column.type.startswith(("enum ", "type ")) for column in part.selected):
            return "joins on a type of its own, which Electric cannot"
        if not all(map(values.widens_to, part.columns, part.selected)):
            return "joins columns of different types"
        own = list(_own_parts(part.where))
        for inner in (one for one in own if isinstance(one, In) and not _fits_a_list(one)):
            if cause := self._obstacle(inner, is_outermost=False):
                return cause
        tests = both(*(one for one in own if isinstance(one, Test)))
        return self._fault(part.table, In(part.selected, part.selected, part.table, tests))

    def _fault(self, table: str, part: Condition) -> str | None:
        return next(iter(self.catalog.faults_in_electric(table, logic.sql_of(part).text)), None)

    def _as_list(self, part: In, limit: bool) -> Condition:
        (column,), (selected,) = part.columns, part.selected
        where = both(part.where, logic.null_test(selected, False))
        select = f"SELECT DISTINCT {selected.sql} AS value FROM {part.table}"
        statement = logic.sql_of(where, is_for_postgres=True)
        text = select if where == logic.TRUE else f"{select} WHERE {statement.text}"
        inputs = tuple(parameter.cel for parameter in statement.parameters)
        table = part.table.rpartition(".")[2]
        name = list_name(selected.sql, table)
        apart = "_".join([name, *logic.words_in(where)[:2]])
        names = name, apart, f"{apart}_in_{table}"
        text += f" LIMIT {_LIMIT}" if limit else ""
        fact = self.facts.add(DraftedFact(text, Runner(), inputs, is_list=True, names=names))
        return values.in_list(column, f"facts.{fact}", selected.type, not part.is_negated)


def _own_parts(where: Condition) -> Iterator[Condition]:
    """Not those inside its subqueries."""
    if isinstance(where, All | Either):
        for part in where.parts:
            yield from _own_parts(part)
    else:
        yield where


def _fits_a_list(part: In) -> bool:
    return len(part.columns) == 1 and values.fits_a_fact(part.selected[0].type)


def _suits_a_list(where: Condition) -> tuple[bool, bool]:
    """Whether its subqueries can be lists, and whether those would be short."""
    subqueries = [part for part in _own_parts(where) if isinstance(part, In)]
    return all(map(_fits_a_list, subqueries)), all(map(_is_membership, subqueries))


def _is_membership(part: In) -> bool:
    """A tenant's own rows, such as its projects, are no membership: they come and go too often."""
    return _names_the_caller(part.where, counts_tenants=not part.selected[0].is_key)


def _is_link(part: In) -> bool:
    """With a key of its own it is a thing, such as a channel, and stays a subquery."""
    if part.selected[0].is_key:
        return False
    inner = (one for one in logic.conjuncts(part.where) if isinstance(one, In))
    return any(_is_membership(one) or _is_link(one) for one in inner if not one.is_negated)


def _names_the_caller(where: Condition, counts_tenants: bool) -> bool:
    if isinstance(where, All | Either):
        each = (_names_the_caller(part, counts_tenants) for part in where.parts)
        return any(each) if isinstance(where, All) else bool(where.parts) and all(each)
    if not (isinstance(where, Test) and where.sources and _equals_the_caller(where)):
        return False
    column = where.text[0]
    is_a_tenant = isinstance(column, str) and _A_TENANT(column)
    return counts_tenants or not is_a_tenant or any(".sub" in one.cel for one in where.parameters)


def _equals_the_caller(test: Test) -> bool:
    """Whether it is an equality with a claim or a single fact, and no flag."""
    is_equality = any(isinstance(part, str) and part.startswith(" = ") for part in test.text)
    has_a_list = any(p.type.endswith("[]") and p.cel.startswith("facts") for p in test.parameters)
    return is_equality and not has_a_list and any(p.type != "bool" for p in test.parameters)


def _split(part: In) -> tuple[In, In] | None:
    """`mine OR public`, as a subquery for each."""
    terms = logic.conjuncts(part.where)
    for term in (term for term in terms if isinstance(term, Either) and not part.is_negated):
        rest = [other for other in terms if other != term]
        mine = [one for one in term.parts if _is_membership(replace(part, where=one))]
        if mine:
            others = [one for one in term.parts if one not in mine]
            first, second = (both(*rest, either(*choices)) for choices in (mine, others))
            return replace(part, where=first), replace(part, where=second)
    return None
