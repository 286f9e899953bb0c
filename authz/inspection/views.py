"""What the page shows of a decision."""

import asyncio
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from authz.electric.identifiers import Table
from authz.electric.shape import Grant
from authz.inspection.survey import ShapeResult, Survey
from authz.offline.explain import as_plain, rules_tried
from authz.postgres.exceptions import Unreachable

if TYPE_CHECKING:
    from authz.inspection.rows import Part, RowReader
    from authz.postgres.tables import Columns

MOST_COUNTED = 100_000


@dataclass
class ShapeView:
    name: str
    result: ShapeResult
    place: str = ""  # of the rule that decided
    facts: dict[str, Any] = field(default_factory=dict)
    hidden: str = ""
    # The rest is filled in only for a shape that is opened.
    rules: list[dict[str, Any]] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    primary_key: list[str] = field(default_factory=list)
    count: str = ""
    rows: list[Any] = field(default_factory=list)
    rows_error: str = ""
    why: "Part | None" = None
    values: dict[str, Any] = field(default_factory=dict)  # of the row that `why` is about
    why_error: str = ""


async def counted(rows: "RowReader | None", grant: Grant | None) -> str:
    if not (rows and grant):
        return ""
    try:
        number = await asyncio.to_thread(rows.count, grant, MOST_COUNTED + 1)
    except Unreachable:
        return "not counted"
    if number > MOST_COUNTED:
        return f"over {MOST_COUNTED:,} rows"
    return f"{number:,} row{'' if number == 1 else 's'}"


class Views:
    """For one request of the page."""

    def __init__(self, survey: Survey, rows: "RowReader | None") -> None:
        self._survey, self._rows = survey, rows
        self._tables: dict[Table, Columns] = {}
        self.trouble = ""  # what is wrong with the database, if anything is

    async def summaries(self, results: dict[str, ShapeResult]) -> list[ShapeView]:
        tables = [result.grant.table for result in results.values() if result.grant]
        try:
            if self._rows:
                self._tables = await asyncio.to_thread(self._rows.columns_of, tables)
        except Unreachable as error:
            self.trouble = str(error)
        return [self._summary(name, result) for name, result in results.items()]

    def _summary(self, name: str, result: ShapeResult) -> ShapeView:
        shape, grant = ShapeView(name, result), result.grant
        shape.facts = as_plain(result.outcome.record.learned.facts) if result.outcome else {}
        shape.place = self._place(name, result.rule) if result.rule else ""
        if grant and grant.columns and grant.table in self._tables:
            shape.hidden = ", ".join(c for c in self._tables[grant.table] if c not in grant.columns)
        elif grant and grant.columns:
            shape.hidden = f"all but {', '.join(sorted(grant.columns))}"
        return shape

    def _place(self, name: str, rule: int) -> str:
        loaded = self._survey.loaded
        at = loaded.document.problem(loaded.config.rule_location(name, rule - 1), "")
        return f"{at.file.rpartition('/')[2]}:{at.line}"

    async def details(self, name: str, result: ShapeResult, key: dict[str, str]) -> ShapeView:
        (shape,) = await self.summaries({name: result})
        for rule in rules_tried(self._survey.config, result.outcome) if result.outcome else ():
            shape.rules.append(rule | {"place": self._place(name, rule["rule"])})
        if self._rows and result.grant:
            await self._add_rows(shape, self._rows, result.grant, key)
        return shape

    async def _add_rows(
        self, shape: ShapeView, rows: "RowReader", grant: Grant, key: dict[str, str]
    ) -> None:
        if not (columns := self._tables.get(grant.table)):
            shape.rows_error = self.trouble or f"The database has no table {grant.table}."
            return
        shape.columns = [one for one in columns if not grant.columns or one in grant.columns]
        shape.primary_key = [one for one, is_key in columns.items() if is_key]
        try:
            if key and list(key) == shape.primary_key:
                shape.why, shape.values = await asyncio.to_thread(rows.why, grant, key, columns)
        except Unreachable as error:
            shape.why_error = str(error)
        try:
            first = asyncio.to_thread(rows.first, grant, shape.columns)
            shape.rows, shape.count = await asyncio.gather(first, counted(rows, grant))
        except Unreachable as error:
            shape.rows_error = str(error)
