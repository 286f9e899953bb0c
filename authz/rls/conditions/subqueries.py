"""Turning EXISTS and NOT into what Electric takes: `column IN (SELECT column FROM one_table)`."""

from collections.abc import Sequence
from dataclasses import replace

from authz.rls.conditions import logic
from authz.rls.conditions.logic import FALSE, All, Condition, Either, Gap, In, Test, both, either

_MAX_JOINED = 10
_MAX_SPLITS = 8
_CORRELATED = Gap("ties a subquery to the row by more than equal columns", is_correlated=True)


def lowered(condition: Condition) -> Condition:
    """The same condition with no Exists and no Not."""

    def change(part: Condition) -> Condition | None:
        if isinstance(part, logic.Not):
            return _negated(lowered(part.where))
        return _without_exists(part) if isinstance(part, logic.Exists) else None

    return logic.rewrite(condition, change)


def merged(condition: Condition) -> Condition:
    """The same condition, with `a IN (S) OR a IN (T)` as one subquery where they read one table."""

    def change(part: Condition) -> Condition | None:
        if isinstance(part, In):
            return replace(part, where=logic.rewrite(merged(part.where), _in_one_order))
        if not isinstance(part, Either):
            return None
        groups: dict[Condition, list[Condition]] = {}
        for one in part.parts:
            if isinstance(one, In) and not one.is_negated:
                # An inner subquery must stay outside the OR, or it could not become a list.
                nested = (term for term in logic.conjuncts(one.where) if logic.has_subquery(term))
                groups.setdefault(replace(one, where=both(*nested)), []).append(one.where)
            else:
                groups[one] = []
        parts = [
            merged(replace(key, where=_factored(wheres)) if isinstance(key, In) and wheres else key)
            for key, wheres in groups.items()
        ]
        return either(*parts)

    return logic.rewrite(condition, change)


def _in_one_order(part: Condition) -> Condition | None:
    """So that equal subqueries are seen to be equal."""
    if isinstance(part, Either) and all(isinstance(one, Test) for one in part.parts):
        return either(*sorted(part.parts, key=repr))
    return None


def _factored(choices: list[Condition]) -> Condition:
    each = [logic.conjuncts(choice) for choice in choices]
    common = [term for term in each[0] if all(term in terms for terms in each)]
    rests = (both(*(term for term in terms if term not in common)) for terms in each)
    return both(*common, either(*rests))


def _sources_of(condition: Condition) -> frozenset[int]:
    if isinstance(condition, All | Either):
        return frozenset().union(*map(_sources_of, condition.parts))
    if isinstance(condition, logic.Link | In):
        return frozenset(column.source for column in condition.columns)
    return condition.sources if isinstance(condition, Test) else frozenset()


def _without_exists(exists: logic.Exists) -> Condition:
    inner = (part for part in logic.conjuncts(exists.where) if isinstance(part, logic.Exists))
    # An inner one that does not come apart by itself is joined to this one.
    if tied := next((part for part in inner if _still_correlated(lowered(part))), None):
        rest = (part for part in logic.conjuncts(exists.where) if part != tied)
        return _without_exists(logic.Exists(exists.tables + tied.tables, both(*rest, tied.where)))
    if len(exists.tables) > _MAX_JOINED:
        return Gap(f"joins more than {_MAX_JOINED} tables")
    where, left = lowered(exists.where), list(exists.tables)
    while left:  # a join comes apart only from its ends
        attempts = {one: _eliminate(*one, where, _MAX_SPLITS) for one in left}
        best = min(left, key=lambda one: _still_correlated(attempts[one]))
        where = attempts[best]
        left.remove(best)
    return replace(where, name=exists.name) if isinstance(where, logic.AnyRow) else where


def _still_correlated(condition: Condition) -> int:
    return sum(gap.is_correlated for gap in logic.gaps_in(condition))


def _eliminate(source: int, table: str, where: Condition, splits: int) -> Condition:
    """Some row of the table meets `where`, said without naming that row."""
    if where == FALSE:
        return FALSE
    parts = logic.conjuncts(where)
    outside = [part for part in parts if source not in _sources_of(part)]
    mixed = [part for part in parts if _sources_of(part) > {source}]
    for part in mixed:
        if isinstance(part, Either) and splits:
            rest = [other for other in parts if other != part]
            choices = (both(*rest, choice) for choice in part.parts)
            return either(*(_eliminate(source, table, one, splits - 1) for one in choices))
    found = _subquery(source, table, parts, mixed)
    return found if isinstance(found, Gap) else both(*outside, found)


def _subquery(
    source: int, table: str, parts: Sequence[Condition], ties: list[Condition]
) -> Condition:
    """`ties` are the parts that compare this table with others."""
    inside = (part for part in parts if _sources_of(part) == {source})
    where = logic.rewrite(both(*inside), _anonymous)
    if not ties:
        return logic.AnyRow(table, where)
    links = [part.columns for part in ties if isinstance(part, logic.Link)]
    pairs = [(b, a) if a.source == source else (a, b) for a, b in links]
    if len(links) < len(ties) or len({outer.source for outer, _ in pairs}) > 1:
        return _CORRELATED
    columns, selected = zip(*pairs, strict=True)
    if len(set(selected)) < len(selected):  # Electric cannot select one twice
        return Gap("ties one column of a subquery to two of the row")
    selected = _unplaced(selected)
    # On a live change, Electric takes one null to match another: the fault `null_matches_null`.
    where = both(where, *(logic.null_test(column, False) for column in selected))
    return In(columns, selected, table, where)


def _unplaced(columns: tuple[logic.Column, ...]) -> tuple[logic.Column, ...]:
    return tuple(replace(column, source=0) for column in columns)


def _anonymous(part: Condition) -> Condition | None:
    """Without the source's number, so that equal subqueries compare as equal."""
    if isinstance(part, In):
        return replace(part, columns=_unplaced(part.columns))
    return Test(part.text, frozenset({0})) if isinstance(part, Test) else None


def _negated(condition: Condition, splits: int = _MAX_SPLITS) -> Condition:
    if gaps := logic.gaps_in(condition):  # to leave a part out here would widen
        return replace(gaps[0], is_harmless=False)
    # Brought to the top first, so that nothing under a NOT IN depends on a later choice.
    if part := logic.about_the_caller(condition):
        if not splits:
            return Gap("has too many tests of the caller under a NOT")
        when_true, when_false = (
            logic.assume(logic.assume(condition, part, is_so), logic.opposite(part), not is_so)
            for is_so in (True, False)
        )
        if_so, if_not = _negated(when_true, splits - 1), _negated(when_false, splits - 1)
        return either(both(part, if_so), both(logic.opposite(part), if_not))
    if isinstance(condition, All | Either):
        join = either if isinstance(condition, All) else both
        return join(*map(_negated, condition.parts))
    if isinstance(condition, Test):
        return Test(("(", *condition.text, ") IS NOT TRUE"), condition.sources)
    if not isinstance(condition, In) or len(condition.columns) > 1:
        return Gap("negates a comparison of several columns")
    is_null = logic.null_test(condition.columns[0], True)
    if condition.is_negated:
        return either(is_null, replace(condition, is_negated=False))
    where = both(condition.where, logic.null_test(condition.selected[0], False))
    is_absent = replace(condition, where=where, is_negated=True)
    # Of a null, NOT IN is true or unknown, by whether the subquery is empty.
    return either(is_null, both(logic.null_test(condition.columns[0], False), is_absent))
