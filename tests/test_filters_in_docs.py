"""The filters in the manual need no `accept`, on tables with the types that their names imply."""

import re

import pytest
import yaml
from postgast import pg_query_pb2 as pg

from authz.electric.corrections import Correction
from authz.electric.filters import parse_filter, placeholders_in, tables_in
from authz.electric.identifiers import Table
from authz.electric.operands import Operand
from authz.electric.review import Review, schemaless_risks, tables_read
from authz.electric.schema import TableSchema, unreadable_values
from authz.electric.sql import BadSql, find_all
from tests.support.docs import PAGES, examples

ABOUT_FAULTS = ("filters.md", "CHANGELOG.md")
TYPES = {r"published|hidden|shared": "bool", r"(.*_)?at": "timestamptz", r"(.*_)?id": "uuid"}


def wheres_in(part):
    """Each `where` in a piece of YAML, at any depth."""
    if isinstance(part, dict):
        if isinstance(part.get("where"), str):
            yield part["where"]
        part = list(part.values())
    if isinstance(part, list):
        for item in part:
            yield from wheres_in(item)


def is_a_filter(code):
    """Whether it is a condition on a column, with a parameter or a subquery of a table."""
    try:
        condition = parse_filter(code)
    except BadSql:
        return False
    is_on_a_column = bool(find_all(condition, pg.ColumnRef, skip="subselect"))
    return is_on_a_column and bool(placeholders_in(condition) or tables_in(condition))


def filters_in(page):
    text = page.read_text()
    for example in examples(page):
        yield from wheres_in(yaml.safe_load(example))
    blocks = re.findall(r"^```sql\n(.*?)\n```", text, re.DOTALL | re.MULTILINE)
    spans = re.findall(r"`(?:where: )?([^`\n]+)`", text)
    arguments = [found[1] for found in re.findall(r"""where(?:=|": | )(["'])(.+?)\1""", text)]
    yield from filter(is_a_filter, [*blocks, *spans, *arguments])


FILTERS = [
    (page.name, where)
    for page in PAGES
    if page.name not in ABOUT_FAULTS
    for where in filters_in(page)
]


def column(name):
    """As Electric shows it, so with no collation or constraint."""
    kind = next((kind for names, kind in TYPES.items() if re.fullmatch(names, name)), "text")
    return Operand(
        kind,
        name,
        is_nullable=name != "id",
        sorts_by_bytes=kind != "text",
        is_always_read=unreadable_values(kind, False) == (),
    )


@pytest.mark.parametrize("where", sorted({where for _, where in FILTERS}))
def test_a_filter_in_the_manual_has_no_risk(where):
    table = Table("public", "items")
    names = {one.fields[-1].string.sval for one in find_all(parse_filter(where), pg.ColumnRef)}
    schema = TableSchema({name: column(name) for name in {"id", *names}}, key=["id"])
    Correction(where)
    review = Review(table, where, dict.fromkeys(tables_read(table, where), schema))
    assert [risk.name for risk in (*schemaless_risks(where), *review.risks)] == []


def test_filters_are_found_in_each_kind_of_example():
    assert {"README.md", "facts.md", "shape-tokens.md"} <= {name for name, _ in FILTERS}
    assert sum("SELECT" in where for _, where in FILTERS) >= 2
