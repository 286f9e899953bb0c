"""What the page shows of a decision."""

import asyncio
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from authz.electric.identifiers import Table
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
    rule: int | None = None
    place: str = ""  # of that rule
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


def _place(survey: Survey, name: str, rule: int) -> str:
    at = survey.loaded.document.problem(survey.config.rule_location(name, rule - 1), "")
    return f"{at.file.rpartition('/')[2]}:{at.line}"


def _summary(
    survey: Survey, name: str, result: ShapeResult, tables: dict[Table, "Columns"]
) -> ShapeView:
    shape, grant = ShapeView(name, result), result.grant
    if result.outcome:
        record = result.outcome.record
        shape.rule, shape.facts = record.rule, as_plain(record.learned.facts)
        shape.place = _place(survey, name, record.rule) if record.rule else ""
    if grant and grant.columns and grant.table in tables:
        shape.hidden = ", ".join(one for one in tables[grant.table] if one not in grant.columns)
    elif grant and grant.columns:
        shape.hidden = f"all but {', '.join(sorted(grant.columns))}"
    return shape


async def _columns(
    results: list[ShapeResult], rows: "RowReader | None"
) -> tuple[dict[Table, "Columns"], str]:
    tables = [result.grant.table for result in results if result.grant]
    try:
        return (await asyncio.to_thread(rows.columns_of, tables) if rows else {}), ""
    except Unreachable as error:
        return {}, str(error)


async def summaries(
    survey: Survey, results: dict[str, ShapeResult], rows: "RowReader | None"
) -> tuple[list[ShapeView], str]:
    """And what is wrong with the database, if anything is."""
    tables, trouble = await _columns(list(results.values()), rows)
    return [_summary(survey, name, result, tables) for name, result in results.items()], trouble


async def count(result: ShapeResult, rows: "RowReader | None") -> str:
    if not (rows and result.grant):
        return ""
    try:
        number = await asyncio.to_thread(rows.count, result.grant, MOST_COUNTED + 1)
    except Unreachable:
        return "not counted"
    return (
        f"over {MOST_COUNTED:,} rows"
        if number > MOST_COUNTED
        else f"{number:,} row{'' if number == 1 else 's'}"
    )


async def details(
    survey: Survey, name: str, result: ShapeResult, rows: "RowReader | None", key: dict[str, str]
) -> ShapeView:
    tables, trouble = await _columns([result], rows)
    shape, grant = _summary(survey, name, result, tables), result.grant
    if result.outcome:
        tried = rules_tried(survey.config, result.outcome)
        shape.rules = [rule | {"place": _place(survey, name, rule["rule"])} for rule in tried]
    if not (rows and grant):
        return shape
    if not (columns := tables.get(grant.table)):
        shape.rows_error = trouble or f"The database has no table {grant.table}."
        return shape
    shape.columns = [one for one in columns if not grant.columns or one in grant.columns]
    shape.primary_key = [one for one, is_key in columns.items() if is_key]
    try:
        if key and list(key) == shape.primary_key:
            shape.why, shape.values = await asyncio.to_thread(rows.why, grant, key, columns)
    except Unreachable as error:
        shape.why_error = str(error)
    try:
        first = asyncio.to_thread(rows.first, grant, shape.columns)
        shape.rows, shape.count = await asyncio.gather(first, count(result, rows))
    except Unreachable as error:
        shape.rows_error = str(error)
    return shape
