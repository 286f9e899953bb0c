"""A diff as text for a terminal, and as Markdown for a pull request."""

import json
import re
from typing import Any

from authz.inspection.diff import Difference, PolicyDiff

_SAME = "No caller gains or loses anything."
_UNSURE = "No difference was found for these callers, but some changes could not be tried."
_MOST_IN_MARKDOWN = 200  # a comment on a pull request has a limit
_LONGEST_CELL = 2000


def _printable(text: str) -> str:
    return text if text.isprintable() else json.dumps(text)[1:-1]


def _rows(side: dict[str, Any]) -> str:
    values = "".join(
        f", ${n} = {json.dumps(v, ensure_ascii=False)}" for n, v in side["params"].items()
    )
    where = " ".join((side["where"] or "").split())
    return f"{side['table']} where {where}{values}" if where else f"all of {side['table']}"


def _columns(names: list[str] | None) -> str:
    return ", ".join(names) if names else "all"


def _details(one: Difference) -> list[tuple[str, str]]:
    """Each a label of ours, and text that may be anyone's."""
    old, new, found = one.old, one.new, []
    if one.access != "changed":
        for label, side in (("was", old), ("now", new)):
            if "denied" in side:
                found.append((label, side["denied"]))
            else:
                found.append((label, f"{_rows(side)}; columns: {_columns(side['columns'])}"))
    for aspect in one.aspects:
        if aspect == "rows":
            found += [("rows were", _rows(old)), ("rows are", _rows(new))]
            if "columns" not in one.aspects:  # new rows come with every column of the old ones
                found.append(("columns", f"{_columns(new['columns'])}, as before"))
        elif aspect.endswith("columns"):
            found.append((aspect, f"{_columns(old[aspect])} -> {_columns(new[aspect])}"))
        else:
            found.append((aspect, f"{old[aspect]} -> {new[aspect]}"))
    if one.rows:
        counts = one.rows.get("error") or "{gained:,} gained, {lost:,} lost".format(**one.rows)
        found.append(("in the database", counts))
    return found


def _shape(one: Difference) -> str:
    inputs = ", ".join(f"{key}={value}" for key, value in one.inputs.items())
    return f"{one.shape} ({inputs})" if inputs else one.shape


def _remarks(report: PolicyDiff) -> list[tuple[str, str]]:
    untried = [(name, "it changed, and diff does not try it") for name in report.settings]
    return [(one["shape"], one["why"]) for one in report.unreached] + untried


def as_text(report: PolicyDiff) -> str:
    lines = []
    for one in report.differences:
        lines.append(f"{one.access:8} {one.caller}: {_shape(one)}")
        lines += [f"{'':9}{label}: {text}" for label, text in _details(one)]
    remarks = _remarks(report)
    lines = lines or [_UNSURE if remarks else _SAME]
    if remarks:
        lines += ["", "Review these by hand:", *(f"  {name}: {why}" for name, why in remarks)]
    return "\n".join(map(_printable, lines))


def _code(text: str) -> str:
    """Inside a table's cell, where nothing in it may act as Markdown, HTML or a mention."""
    if len(text) > _LONGEST_CELL:
        text = f"{text[:_LONGEST_CELL]}… (cut; --format text has all of it)"
    text = _printable(text).replace("\\|", "\\ |").replace("|", "\\|")
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}"


def as_markdown(report: PolicyDiff) -> str:
    lines = ["| Access | Caller | Shape | How |", "|---|---|---|---|"]
    ordered = sorted(report.differences, key=lambda one: one.access != "gained")
    for one in ordered[:_MOST_IN_MARKDOWN]:
        how = "<br>".join(f"{label}: {_code(text)}" for label, text in _details(one))
        lines.append(f"| **{one.access}** | {_code(one.caller)} | {_code(_shape(one))} | {how} |")
    if more := ordered[_MOST_IN_MARKDOWN:]:
        lines += ["", f"And {len(more)} more; `--format text` lists them all."]
    remarks = _remarks(report)
    lines = lines if ordered else [_UNSURE if remarks else _SAME]
    if remarks:
        lines += ["", "Review these by hand:", "", *(f"- `{name}`: {why}" for name, why in remarks)]
    return "\n".join(lines)
