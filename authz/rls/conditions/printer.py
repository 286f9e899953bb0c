"""A condition as SQL, with its parameters."""

from dataclasses import dataclass, field

from authz.rls.conditions import logic
from authz.rls.conditions.logic import All, AnyRow, Column, Condition, Either, In, Parameter, Test


@dataclass(frozen=True)
class Sql:
    text: str
    parameters: tuple[Parameter, ...]


@dataclass
class Printer:
    implied_schema: str = ""
    is_for_postgres: bool = False
    _parameters: list[Parameter] = field(default_factory=list)

    def sql(self, condition: Condition, before: str = "") -> Sql:
        return Sql(before + self._text(condition), tuple(self._parameters))

    def _number(self, parameter: Parameter) -> str:
        if parameter not in self._parameters:
            self._parameters.append(parameter)
        return f"${self._parameters.index(parameter) + 1}"

    def _text(self, part: Condition) -> str:
        if isinstance(part, Test):
            return "".join(p if isinstance(p, str) else self._number(p) for p in part.text)
        if isinstance(part, All | Either):
            inner = [(self._text(one), isinstance(one, All | Either)) for one in part.parts]
            word = " AND " if isinstance(part, All) else " OR "
            return word.join(f"({text})" if is_nested else text for text, is_nested in inner)
        assert isinstance(part, In | AnyRow)
        where = "" if part.where == logic.TRUE else f" WHERE {self._text(part.where)}"
        negation = "NOT " if part.is_negated else ""
        table = part.table.removeprefix(self.implied_schema)
        if isinstance(part, AnyRow):
            return f"{negation}EXISTS (SELECT FROM {table}{where})"
        tested = ", ".join(map(self._beside, part.columns, part.selected))
        tested = f"({tested})" if len(part.columns) > 1 else tested
        selected = ", ".join(column.sql for column in part.selected)
        return f"{tested} {negation}IN (SELECT {selected} FROM {table}{where})"

    def _beside(self, column: Column, selected: Column) -> str:
        """Electric wants one type on both sides."""
        is_alike = column.type == selected.type or self.is_for_postgres
        return column.sql if is_alike else f"{column.sql}::{selected.type}"
