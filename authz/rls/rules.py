"""A condition as a shape's rules: one for each kind of caller that it tells apart."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from authz.rls import logic
from authz.rls.logic import All, Condition, Either, Fact, Guard, In, Parameter, Test, Untranslatable
from authz.rls.values import quoted

_MAX_RULES = 24
_MAX_ALTERNATIVES = 100  # as in Electric
_MAX_LENGTH = 3000  # it has to fit in Electric's URL, escaped


@dataclass(frozen=True)
class Sql:
    text: str
    parameters: tuple[Parameter, ...]


@dataclass(frozen=True)
class Rule:
    guards: tuple[Guard, ...]
    question: Sql | None  # a statement that must give a row
    where: Sql | None


@dataclass
class _Printer:
    implied_schema: str = ""
    parameters: list[Parameter] = field(default_factory=list)

    def sql(self, condition: Condition, before: str = "") -> Sql:
        text = before + self._text(condition)
        if len(text) > _MAX_LENGTH:
            raise Untranslatable("makes a filter too long for Electric")
        return Sql(text, tuple(self.parameters))

    def _number(self, parameter: Parameter) -> str:
        if parameter not in self.parameters:
            self.parameters.append(parameter)
        return f"${self.parameters.index(parameter) + 1}"

    def _text(self, part: Condition) -> str:
        if isinstance(part, Test):
            return "".join(p if isinstance(p, str) else self._number(p) for p in part.text)
        if isinstance(part, All | Either):
            inner = [(self._text(one), isinstance(one, All | Either)) for one in part.parts]
            word = " AND " if isinstance(part, All) else " OR "
            return word.join(f"({text})" if is_nested else text for text, is_nested in inner)
        assert isinstance(part, In | Fact)
        where = "" if part.where == logic.TRUE else f" WHERE {self._text(part.where)}"
        negation, table = "NOT " * part.is_negated, part.table.removeprefix(self.implied_schema)
        if isinstance(part, Fact):
            return f"{negation}EXISTS (SELECT FROM {table}{where})"
        tested, selected = (", ".join(c.sql for c in cs) for cs in (part.columns, part.selected))
        tested = f"({tested})" if len(part.columns) > 1 else tested
        return f"{tested} {negation}IN (SELECT {selected} FROM {table}{where})"


def rules_of(condition: Condition) -> list[Rule]:
    """It has no gaps. Raises Untranslatable."""
    found: list[Rule] = []
    for assumed, rest in _branches(condition, ()):
        if len(found) == _MAX_RULES:
            raise Untranslatable(f"would take over {_MAX_RULES} rules")
        _check_subqueries(rest)
        guards = tuple(part for part in assumed if isinstance(part, Guard))
        facts = [part for part in assumed if isinstance(part, Fact)]
        where = None if rest == logic.TRUE else _Printer("public.").sql(rest)
        found.append(Rule(guards, _question(facts) if facts else None, where))
    return found


def _branches(
    condition: Condition, assumed: tuple[Guard | Fact, ...]
) -> Iterator[tuple[tuple[Guard | Fact, ...], Condition]]:
    """The first whose assumptions hold is exact.

    A later one need not say what it does not assume: the condition only grows with each part, so
    to fall through to it never gives more.
    """
    part = logic.about_the_caller(condition)
    if part is None:
        yield from [(assumed, condition)] * (condition != logic.FALSE)
        return
    when_true = logic.assume(logic.assume(condition, part, True), logic.opposite(part), False)
    when_false = logic.assume(condition, part, False)
    if when_true != when_false:
        yield from _branches(when_true, (*assumed, part))
    yield from _branches(when_false, assumed)


def _check_subqueries(where: Condition) -> None:
    parts = list(logic.every_part(where))
    subqueries = [part for part in parts if isinstance(part, In)]
    if subqueries and max(map(_alternatives, parts)) > _MAX_ALTERNATIVES:
        raise Untranslatable("has more alternatives than Electric takes")
    with_in, with_not_in = (
        {(one.table, one.selected, one.where) for one in subqueries if one.is_negated == is_so}
        for is_so in (False, True)
    )
    if with_in & with_not_in:
        raise Untranslatable("has one subquery under both IN and NOT IN, which Electric refuses")


def _alternatives(condition: Condition) -> int:
    if isinstance(condition, All | Either):
        sizes = map(_alternatives, condition.parts)
        return math.prod(sizes) if isinstance(condition, All) else sum(sizes)
    return 1


def _question(facts: list[Fact]) -> Sql:
    asked = logic.both(*facts)
    reads = [part for part in logic.every_part(asked) if isinstance(part, In | Fact)]
    if any(part.is_negated for part in reads):  # rows hidden from our own role would then widen
        checks = (f"NOT row_security_active({quoted(part.table)})" for part in reads)
        asked = logic.both(asked, *(Test((check,), frozenset()) for check in checks))
    return _Printer().sql(asked, before="SELECT 1 WHERE ")
