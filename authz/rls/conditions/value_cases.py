"""An expression's value in each of the cases that it tells apart."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from authz.rls.conditions import logic, values
from authz.rls.conditions.logic import FALSE, TRUE, Condition, Untranslatable, both, either
from authz.rls.conditions.values import Value, is_null

_MAX_CASES = 64


@dataclass(frozen=True)
class ValueCase:
    when: Condition
    value: Value
    tables: logic.Tables = ()  # `when` and `value` are of some row of each of these


def only(value: Value) -> list[ValueCase]:
    return [ValueCase(TRUE, value)]


def across(tables: logic.Tables, when: Condition, cases: Iterable[ValueCase]) -> list[ValueCase]:
    joined = (ValueCase(both(when, case.when), case.value, tables + case.tables) for case in cases)
    return [case for case in joined if case.when != FALSE]


def combined(function: Callable[..., list[ValueCase]], *each: list[ValueCase]) -> list[ValueCase]:
    if math.prod(map(len, each)) > _MAX_CASES:
        raise Untranslatable("has too many cases")
    found = []
    for choice in itertools.product(*each):
        tables = tuple(table for case in choice for table in case.tables)
        when = both(*(case.when for case in choice))
        found += across(tables, when, function(*(case.value for case in choice)))
    return found


def holds(test: Callable[..., Condition], *each: list[ValueCase]) -> Condition:
    cases = combined(lambda *given: [ValueCase(test(*given), None)], *each)
    return either(*(logic.Exists(c.tables, c.when) if c.tables else c.when for c in cases))


def first_not_null(each: list[list[ValueCase]]) -> list[ValueCase]:
    def or_later(value: Value) -> list[ValueCase]:
        later = across((), is_null(value, True), first_not_null(each[1:]))
        return [ValueCase(is_null(value, False), value), *later]

    return each[0] if len(each) == 1 else combined(or_later, each[0])


def cast_each(cases: Iterable[ValueCase], to: str) -> list[ValueCase]:
    return [replace(case, value=values.cast(case.value, to)) for case in cases]


def distinct(one: Value, other: Value, differs: bool) -> Condition:
    def nulls(first: bool, second: bool) -> Condition:
        return both(is_null(one, first), is_null(other, second))

    if differs:
        return either(values.compare("<>", one, other), nulls(True, False), nulls(False, True))
    return either(values.compare("=", one, other), nulls(True, True))


def null_if(one: Value, other: Value) -> list[ValueCase]:
    if isinstance(one, values.Json) and other in values.EMPTY:
        return only(one)
    is_equal = values.compare("=", one, other)
    return [ValueCase(is_equal, None), ValueCase(logic.Not(is_equal), one)]
