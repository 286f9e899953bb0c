"""Conditions that are true or false, never unknown, and how they read in CEL and in SQL.

Apart from `Not`, which is removed before anything is left out, a condition only grows when one of
its parts does. So putting FALSE in the place of a `Gap` can only narrow it.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Parameter:
    cel: str
    type: str


@dataclass(frozen=True)
class Sql:
    text: str
    parameters: tuple[Parameter, ...]


Text: TypeAlias = tuple[str | Parameter, ...]
Tables: TypeAlias = tuple[tuple[int, str], ...]  # each source, and its table in SQL


@dataclass(frozen=True)
class Column:
    source: int  # which use of a table
    sql: str
    type: str
    is_nullable: bool = True
    is_key: bool = False  # its table's primary key, by itself


@dataclass(frozen=True)
class All:
    parts: tuple["Condition", ...]


@dataclass(frozen=True)
class Either:
    parts: tuple["Condition", ...]


@dataclass(frozen=True)
class Guard:
    """CEL about the caller."""

    cel: str
    is_negated: bool = False
    example: tuple[tuple[str, ...], Any] | None = field(default=None, compare=False)

    @property
    def tests_presence(self) -> bool:
        return self.cel.startswith(("has(", '"'))


@dataclass(frozen=True)
class Test:
    """SQL that Electric takes, with no AND or OR."""

    text: Text
    sources: frozenset[int]
    pins: Column | None = None  # it is true for one value of this column at most

    @property
    def parameters(self) -> list[Parameter]:
        return [piece for piece in self.text if isinstance(piece, Parameter)]


@dataclass(frozen=True)
class Link:
    """Columns of two sources are equal."""

    columns: tuple[Column, Column]


@dataclass(frozen=True)
class Exists:
    tables: Tables
    where: "Condition"
    name: str = field(default="", compare=False)  # of the function that it is all of


@dataclass(frozen=True)
class In:
    columns: tuple[Column, ...]
    selected: tuple[Column, ...]
    table: str
    where: "Condition"
    is_negated: bool = False


@dataclass(frozen=True)
class AnyRow:
    """Some row of a table meets a condition, whatever the shape's row is."""

    table: str
    where: "Condition"
    is_negated: bool = False
    name: str = field(default="", compare=False)


@dataclass(frozen=True)
class Not:
    where: "Condition"


@dataclass(frozen=True)
class Gap:
    """What could not be translated."""

    cause: str
    policy: str = ""
    is_harmless: bool = False  # it gives the app's own callers nothing either
    is_correlated: bool = False  # it is a subquery that could not be parted from the row
    keeps_cause: bool = False  # even if a fact in its place is refused for another reason


Condition: TypeAlias = All | Either | Guard | Test | Link | Exists | In | AnyRow | Not | Gap
Change: TypeAlias = Callable[[Condition], Condition | None]
TRUE, FALSE = All(()), Either(())


class Untranslatable(Exception):
    """Its text follows a policy's name, as in "calls now(), which Electric lacks"."""


def _join(
    kind: type[All | Either], other: type[All | Either], given: Iterable[Condition]
) -> Condition:
    flat = (part for one in given for part in (one.parts if isinstance(one, kind) else [one]))
    parts = dict.fromkeys(flat)
    if other(()) in parts:
        return other(())
    # Beside `a`, both `a OR b` in a conjunction and `a AND b` in a disjunction add nothing.
    kept = [p for p in parts if not (isinstance(p, other) and any(q in parts for q in p.parts))]
    return kept[0] if len(kept) == 1 else kind(tuple(kept))


def both(*parts: Condition) -> Condition:
    return _join(All, Either, parts)


def either(*parts: Condition) -> Condition:
    return _join(Either, All, parts)


def known(is_true: bool) -> Condition:
    return TRUE if is_true else FALSE


def conjuncts(condition: Condition) -> tuple[Condition, ...]:
    return condition.parts if isinstance(condition, All) else (condition,)


def every_part(condition: Condition) -> Iterator[Condition]:
    """Parents first."""
    yield condition
    if isinstance(condition, All | Either):
        for part in condition.parts:
            yield from every_part(part)
    elif isinstance(condition, Exists | In | AnyRow | Not):
        yield from every_part(condition.where)


def has_subquery(condition: Condition) -> bool:
    return any(isinstance(part, In) for part in every_part(condition))


def rewrite(condition: Condition, change: Change) -> Condition:
    """Looks inside each part for which `change` returns None."""
    if (changed := change(condition)) is not None:
        return changed
    if isinstance(condition, All | Either):
        join = both if isinstance(condition, All) else either
        return join(*(rewrite(part, change) for part in condition.parts))
    if isinstance(condition, In | AnyRow):
        where = rewrite(condition.where, change)
        return known(condition.is_negated) if where == FALSE else replace(condition, where=where)
    return condition


def assume(condition: Condition, part: Guard | AnyRow, is_true: bool) -> Condition:
    return rewrite(condition, lambda one: known(is_true) if one == part else None)


def opposite(part: Guard | AnyRow) -> Guard | AnyRow:
    return replace(part, is_negated=not part.is_negated)


def about_the_caller(condition: Condition) -> Guard | AnyRow | None:
    """A part that is the same for every row, and holds no other such part."""
    parts = list(every_part(condition))
    guards = (part for part in parts if isinstance(part, Guard))
    innermost_facts = (part for part in reversed(parts) if isinstance(part, AnyRow))
    return next(guards, None) or next(innermost_facts, None)


def gaps_in(condition: Condition) -> list[Gap]:
    return [part for part in every_part(condition) if isinstance(part, Gap)]


def null_test(column: Column, is_null: bool) -> Condition:
    if not column.is_nullable:
        return known(not is_null)
    return Test((f"{column.sql} IS {'' if is_null else 'NOT '}NULL",), frozenset({column.source}))


def words_in(condition: Condition) -> list[str]:
    """What it is about, to name it by: the text that it looks for, and the flags that it wants."""
    tests = (part for part in every_part(condition) if isinstance(part, Test))
    texts = ("".join(piece for piece in test.text if isinstance(piece, str)) for test in tests)
    found = (re.fullmatch(r".* = '([\w:.-]{1,30})'|(\w+) = true", text) for text in texts)
    return list(dict.fromkeys(match[1] or match[2] for match in found if match))


def cel_of(condition: Condition) -> str:
    """Raises Untranslatable unless it is only about the caller."""
    if isinstance(condition, Guard):
        is_one_term = re.fullmatch(r"facts\.[\w\0]+", condition.cel)
        term = condition.cel if is_one_term else f"({condition.cel})"
        return f"!{term}" if condition.is_negated else condition.cel
    if not isinstance(condition, All | Either):
        raise Untranslatable("reads a row")
    sign, empty = (" && ", "true") if isinstance(condition, All) else (" || ", "false")
    return f"({sign.join(map(cel_of, condition.parts)) or empty})"


def sql_of(condition: Condition, implied_schema: str = "", is_for_postgres: bool = False) -> Sql:
    tests = (part for part in every_part(condition) if isinstance(part, Test))
    parameters = tuple(dict.fromkeys(one for test in tests for one in test.parameters))
    numbers = {parameter: f"${number}" for number, parameter in enumerate(parameters, 1)}

    def beside(column: Column, selected: Column) -> str:
        """Electric wants one type on both sides."""
        is_alike = column.type == selected.type or is_for_postgres
        return column.sql if is_alike else f"{column.sql}::{selected.type}"

    def text_of(part: Condition) -> str:
        if isinstance(part, Test):
            return "".join(p if isinstance(p, str) else numbers[p] for p in part.text)
        if isinstance(part, All | Either):
            inner = [(text_of(one), isinstance(one, All | Either)) for one in part.parts]
            word = " AND " if isinstance(part, All) else " OR "
            return word.join(f"({text})" if is_nested else text for text, is_nested in inner)
        assert isinstance(part, In | AnyRow)
        where = "" if part.where == TRUE else f" WHERE {text_of(part.where)}"
        negation = "NOT " if part.is_negated else ""
        table = part.table.removeprefix(implied_schema)
        if isinstance(part, AnyRow):
            return f"{negation}EXISTS (SELECT FROM {table}{where})"
        tested = ", ".join(map(beside, part.columns, part.selected))
        tested = f"({tested})" if len(part.columns) > 1 else tested
        selected = ", ".join(column.sql for column in part.selected)
        return f"{tested} {negation}IN (SELECT {selected} FROM {table}{where})"

    return Sql(text_of(condition), parameters)
