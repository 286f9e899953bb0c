"""Runs the examples of each of Electric's faults, and writes the tables of docs/filters.md.

A pass's file has examples with a blank line between them. Each is a line for every parameter, as in
`-- $1: text`, then one line of SQL, and then what the service makes of it. A pass on tables has the
name of one of `TABLES` in place of SQL. A risk's example with parameters shows what it denies.
The manual shows the first few that the pass acts on.
"""

import re
import sys
import textwrap
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from authz.electric.corrections import Correction
from authz.electric.faults import PASSES, Pass
from authz.electric.faults.sites import CORRECTING, TableSite, WrittenTest
from authz.electric.identifiers import Table
from authz.electric.misreadings import misreadings_at
from authz.electric.operands import Misread, Operand
from authz.electric.review import Review, tables_read
from authz.electric.schema import TableSchema
from authz.electric.shape import Grant

_ROOT = Path(__file__).parents[1]
EXAMPLES = _ROOT / "tests/electric/faults"
NO_CHANGE = "-- passes as it is"
_SHOWN = 3  # examples of each pass, in the manual
_TABLE = Table("public", "items")
# Every table of an example has these columns. Each can be null, but for `id`.
COLUMNS = {
    column.name: column._replace(is_nullable=column.name != "id")
    for column in (
        Operand("int4", "id"),
        Operand("int4", "n"),
        Operand("int8", "big"),
        Operand("bool", "done"),
        Operand("uuid", "ref"),
        Operand("text", "title", sorts_by_bytes=False),
        Operand("text", "c_text"),
        Operand("text", "caseless", sorts_by_bytes=False, equals_by_bytes=False),
        Operand("bpchar", "padded", length=3),
        Operand("numeric", "price"),
        Operand("numeric", "account", is_long=True, is_always_read=False),
        Operand("float4", "real_number"),
        Operand("float8", "ratio"),
        Operand("date", "day", is_always_read=False),
        Operand("timestamptz", "sent", is_always_read=False),
        Operand("interval", "span", is_always_read=False),
        Operand("enum", "mood", is_always_read=False),
        Operand("jsonb", "doc", is_always_read=False),
        Operand("text", "domain", is_domain=True, is_always_read=False),
        Operand("int4", "generated", is_generated=True),
        Operand("text", "tags", is_array=True, is_always_read=False),
        Operand("int4", "nums", is_array=True, is_always_read=False),
        Operand("float8", "ratios", is_array=True, is_always_read=False),
    )
}
_PLAIN = TableSchema(COLUMNS, key=["id"])
TABLES = {
    "plain": TableSite(_TABLE, _PLAIN),
    "parent_of_heirs": TableSite(_TABLE, replace(_PLAIN, heirs=["a", "b", "c", "d"])),
    "unlogged": TableSite(_TABLE, replace(_PLAIN, unlogged=["items"])),
    "partitioned": TableSite(_TABLE, replace(_PLAIN, is_partitioned=True)),
    "partitioned_in_a_subquery": TableSite(_TABLE, replace(_PLAIN, is_partitioned=True), True),
    "partition_without_identity": TableSite(
        _TABLE, replace(_PLAIN, partitions_without_identity=["items_1"])
    ),
    "keyless": TableSite(_TABLE, TableSchema({"id": COLUMNS["id"]})),
    "keyless_with_a_boolean": TableSite(_TABLE, TableSchema(COLUMNS)),
    "boolean_in_key": TableSite(_TABLE, replace(_PLAIN, key=["id", "done"])),
    "unusual_key": TableSite(_TABLE, replace(_PLAIN, key=["padded", "mood", "sent", "doc"])),
    "dotted_name": TableSite(Table("public", "a.b"), _PLAIN),
}


class Example(NamedTuple):
    params: tuple[str, ...]
    before: str
    after: str


def examples_of(one: Pass) -> Iterator[Example]:
    for block in (EXAMPLES / f"{one.name}.sql").read_text().strip().split("\n\n"):
        lines, params = block.split("\n"), []
        while lines[0].startswith("-- $"):
            params.append(lines.pop(0).partition(": ")[2])
        yield Example(tuple(params), lines[0], "\n".join(lines[1:]))


def _action(one: Pass) -> str:
    if one.site is WrittenTest:
        return "denial"
    return "correction" if one.site in CORRECTING else "risk"


def review_of(where: str, accepted: Collection[str] = ()) -> Review:
    return Review(_TABLE, where, dict.fromkeys(tables_read(_TABLE, where), _PLAIN), accepted)


def _risks(one: Pass, example: Example) -> list[Misread]:
    if one.site is TableSite:
        return list(misreadings_at(TABLES[example.before]))
    return review_of(example.before).risks


def outcome(one: Pass, example: Example) -> str:
    """What the service makes of it, by all the passes of this one's action."""
    if _action(one) == "risk" and not example.params:
        return "\n".join(f"-- {r.name}: {r.message}" for r in _risks(one, example)) or NO_CHANGE
    try:
        correction = Correction(example.before)
        correction.check(example.params)
        grant = correction.applied_to(Grant(_TABLE, example.before, example.params))
        corrected = review_of(example.before).applied_to(grant).corrected
    except ValueError as error:
        return f"-- denied: {error}"
    if _action(one) != "correction" or not corrected:
        return NO_CHANGE
    where, params = corrected
    added = [f"-- ${n}: {text}" for n, text in enumerate(params, 1) if n > len(example.params)]
    return "\n".join([*added, where.replace("\n", "\\n")])


def _code(text: str) -> str:
    return f"`{textwrap.shorten(text, 100, placeholder=' …')}`"


def _spelled(example: Example) -> str:
    return " with ".join(map(_code, (example.before, *example.params)))


def _row(one: Pass) -> list[str]:
    shown = [example for example in examples_of(one) if example.after != NO_CHANGE][:_SHOWN]
    spelled = "A table" if one.site is TableSite else "<br>".join(map(_spelled, shown))
    cells = [f"`{one.name}`", spelled, one.run.__doc__ or ""]
    if _action(one) == "risk":
        remedies = dict.fromkeys(risk.remedy for example in shown for risk in _risks(one, example))
        cells.append(" ".join(f"{remedy[0].upper()}{remedy[1:]}." for remedy in remedies))
    return [cell.replace("|", "\\|") for cell in cells]


def _table(action: str) -> str:
    heads = ["Pass", "For example", "Why", *(["Instead"] if action == "risk" else [])]
    rows = [heads, ["---"] * len(heads), *(_row(one) for one in PASSES if _action(one) == action)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def manual() -> str:
    """The page, with a fresh table after each comment that names an action."""
    page = (_ROOT / "docs/filters.md").read_text()
    marked = r"(<!-- `make generated` writes each (\w+) here\. -->\n\n)(?:\|.*\n)*"
    return re.sub(marked, lambda match: match[1] + _table(match[2]), page)


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(manual())
