"""A condition as a shape's rules: one for each kind of caller that it tells apart."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import quote

from authz.electric.faults.subqueries import nested_subqueries
from authz.rls.conditions import logic
from authz.rls.conditions.logic import All, AnyRow, Condition, Guard, In, Sql, Untranslatable
from authz.rls.conditions.subqueries import merged
from authz.rls.drafting.lists import ListBuilder, Listing
from authz.rls.translation.facts import DraftedFact, DraftedFacts, Runner

_MAX_RULES = 24
_MAX_ALTERNATIVES = 100  # as in Electric
_MAX_LENGTH = 3000  # it has to fit in Electric's URL, escaped
_ROOM = 9000  # bytes of that URL, less the protocol's parameters and the secret
_ELEMENT = 45  # bytes for a UUID in a list
_MOST_ELEMENTS = 150
# For a fault whose own remedy, to make a fact, the draft has already tried.
_CAUSES = {nested_subqueries.__name__: "nests subqueries in a way that Electric gets wrong"}


@dataclass(frozen=True)
class DraftedRule:
    guards: tuple[Guard, ...]
    where: Sql | None
    is_fallback: bool = False  # for callers whose lists are too long for the rule before it

    @property
    def params(self) -> list[str]:
        return [parameter.cel for parameter in self.where.parameters] if self.where else []

    @property
    def sources(self) -> list[str]:
        """All of its CEL."""
        return [*(guard.cel for guard in self.guards), *self.params]


def rules_of(condition: Condition, lists: ListBuilder, taken: int) -> list[DraftedRule]:
    """It has no gaps. `taken` is the bytes of the URL that its columns take.

    Raises Untranslatable.
    """
    found: list[DraftedRule] = []
    for number, (assumed, rest) in enumerate(_branches(condition, ())):
        if number == _MAX_RULES:
            raise Untranslatable(f"would take over {_MAX_RULES} rules")
        guards = tuple(_as_guard(p, lists.facts) if isinstance(p, AnyRow) else p for p in assumed)
        *preferred, last = _filters_for(merged(rest), lists)
        for where in preferred:
            found.append(DraftedRule((*guards, _fits(where, last, taken, lists.facts)), where))
        found.append(DraftedRule(guards, last, is_fallback=bool(preferred)))
    return found


def _filters_for(condition: Condition, lists: ListBuilder) -> list[Sql | None]:
    """Equal filters, each with fewer lists than the one before it. Raises Untranslatable."""

    def filter_with(listing: Listing, limit: bool = False) -> Sql | None:
        return _checked_filter(lists.applied(condition, listing, limit), lists)

    usable = [Listing.LINKS]
    for listing in (Listing.MEMBERSHIPS, Listing.OBSTACLES):
        with contextlib.suppress(Untranslatable):
            filter_with(listing)
            usable.append(listing)
    # One listing for each different filter. Only a list with a way out may be cut short.
    *limited, last = {filter_with(one): one for one in usable}.values()
    return [*(filter_with(one, limit=True) for one in limited), filter_with(last)]


def _checked_filter(condition: Condition, lists: ListBuilder) -> Sql | None:
    """None for every row. Raises Untranslatable for a filter that Electric would get wrong."""
    if condition == logic.TRUE:
        return None
    _check_subqueries(condition)
    where = logic.sql_of(condition, implied_schema="public.")
    if len(where.text) > _MAX_LENGTH:
        raise Untranslatable("makes a filter too long for Electric")
    for fault in lists.catalog.misreadings(lists.table.name, where.text):
        raise Untranslatable(_CAUSES.get(fault.name, fault.message))
    return where


def _fits(where: Sql | None, fallback: Sql | None, taken: int, facts: DraftedFacts) -> Guard:
    """The condition that every list fits in the URL. If it fails, `fallback` applies."""
    assert where  # else neither would have a subquery
    kept = fallback.parameters if fallback else ()
    lists = [one.cel for one in where.parameters if one not in kept]
    lists = sorted(cel for cel in dict.fromkeys(lists) if cel.startswith("facts."))
    room = (_ROOM - taken - len(quote(where.text))) // _ELEMENT
    most = min(_MOST_ELEMENTS, max(room // 50 * 50, 10))
    first, *others = (cel.removeprefix("facts.") for cel in lists)
    name = f"{first}_and_more_fit" if others else f"{first}_fit"
    cel = " + ".join(f"size({one})" for one in lists) + f" <= {most}"
    fact = facts.add(DraftedFact(cel, names=(name,)))
    return Guard(f"facts.{fact}", example=(("facts", fact), True))


def _as_guard(fact: AnyRow, facts: DraftedFacts) -> Guard:
    positive = logic.opposite(fact) if fact.is_negated else fact
    statement = logic.sql_of(positive, is_for_postgres=True)
    inputs = tuple(parameter.cel for parameter in statement.parameters)
    table, words = fact.table.rpartition(".")[2], logic.words_in(fact.where)[:2]
    name = fact.name or (f"is_{words[0]}" if words else f"in_{table}")
    name = re.sub("^is_(?=(is|can|has)_)", "", name)
    names = name, "_".join([name, *(word for word in words if word not in name)]), f"{name}_{table}"
    text = f"SELECT {statement.text} AS value"
    mark = facts.add(DraftedFact(text, Runner(), inputs, names=names))
    return Guard(f"facts.{mark}", fact.is_negated, example=(("facts", mark), True))


def _branches(
    condition: Condition, assumed: tuple[Guard | AnyRow, ...], tried: tuple[Condition, ...] = ()
) -> Iterator[tuple[tuple[Guard | AnyRow, ...], Condition]]:
    """The first whose assumptions hold is exact.

    A later one need not say what it does not assume: the condition only grows with each part, so
    to fall through to it never gives more.
    """
    part = logic.about_the_caller(condition)
    if part is None:
        if condition != logic.FALSE:
            yield assumed, condition
        return
    when_true = logic.rewrite(condition, lambda other: _given(part, other))
    when_false = logic.assume(condition, part, False)
    if when_true != when_false:
        yield from _branches(when_true, (*assumed, part))
        tried = (*tried, part)
    if part not in tried or logic.opposite(part) not in tried:  # else no caller is left
        yield from _branches(when_false, assumed, tried)


def _given(known: Guard | AnyRow, other: Condition) -> Condition | None:
    """What follows for another part, if anything."""
    if other in (known, logic.opposite(known)):
        return logic.known(other == known)
    if isinstance(known, Guard) and isinstance(other, Guard) and not known.is_negated:
        tested, sign, value = known.cel.partition(" == ")
        also, _, another = other.cel.partition(" == ")
        if sign and tested == also and another not in ("", value):  # it cannot equal both
            return logic.known(other.is_negated)
    return None


def _check_subqueries(where: Condition) -> None:
    """The limits that the passes of `electric.faults` do not set."""
    parts = list(logic.every_part(where))
    subqueries = [part for part in parts if isinstance(part, In)]
    if subqueries and max(map(_alternatives, parts)) > _MAX_ALTERNATIVES:
        raise Untranslatable("has more alternatives than Electric takes")
    # The pass `two_subqueries` lets the same one stand twice, and a draft does not.
    if any(isinstance(p, All) and sum(map(logic.has_subquery, p.parts)) > 1 for p in parts):
        raise Untranslatable("needs two subqueries to hold at once, which Electric gets wrong")
    uses = {(one.table, one.selected, one.where, one.is_negated) for one in subqueries}
    if any((*select, not is_negated) in uses for *select, is_negated in uses):
        raise Untranslatable("has one subquery under both IN and NOT IN, which Electric refuses")


def _alternatives(condition: Condition) -> int:
    if isinstance(condition, All | logic.Either):
        sizes = map(_alternatives, condition.parts)
        return math.prod(sizes) if isinstance(condition, All) else sum(sizes)
    return 1
