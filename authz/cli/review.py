"""Commands that put the callers of a test file to a policy."""

import asyncio
import contextlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authz.cli import options
from authz.cli.output import CannotRun, explaining, finish, mark
from authz.inspection import diff_text
from authz.inspection.diff import compare
from authz.inspection.survey import Survey
from authz.inspection.workspace import Workspace
from authz.loader.load import load
from authz.offline.cases import CaseResult, read_cases, run_cases

if TYPE_CHECKING:
    from authz.inspection.rows import RowReader


@click.command()
@click.argument("cases", type=options.FILE)
@options.config
@click.option(
    "--strict",
    is_flag=True,
    help="Also exit 1 if no case reaches some rule; with --database, or if a case meets no row.",
)
@options.database(
    "Also fail a case whose shape has a row that row-level security hides here. Read-only."
)
@options.convention
@options.duration("--timeout", "60s", "With --database: the limit of each comparison.")
@options.as_json
def test(
    cases: Path,
    path: Path | None,
    strict: bool,
    database: str | None,
    timeout: float,
    as_json: bool,
    **convention: Any,
) -> None:
    """Run a YAML file of CASES through the decision core. Exits 1 if one fails."""
    options.check_needs_database(database, convention)
    loaded = load(path, need_secrets=False)
    config = loaded.config
    if database:
        from authz.postgres.session import read_only
        from authz.rls.compare import Comparison
        from authz.rls.database.settings import Unsettled

        with explaining(Unsettled), read_only(database, 60) as db:
            comparison = Comparison(config, db, convention, database, timeout, needs_rows=strict)
            results, unreached = asyncio.run(run_cases(config, cases, comparison))
    else:
        results, unreached = asyncio.run(run_cases(config, cases))
    ok = not any(result.failures for result in results) and not (strict and unreached)
    missed = []
    for name, number in unreached:
        at = loaded.document.problem(config.rule_location(name, number - 1), "")
        missed.append({"shape": name, "rule": number, "line": at.line, "file": at.file})
        if rule_set := config.shapes[name].rule_set:
            missed[-1]["rule_set"] = rule_set
    document = {"ok": ok, "cases": list(map(asdict, results)), "unreached": missed}
    finish(ok, as_json, document, _test_lines(cases, results, missed))


def _test_lines(
    cases: Path, results: list[CaseResult], missed: list[dict[str, Any]]
) -> Iterator[str]:
    for result in results:
        place = f"  ({cases}:{result.line})" if result.failures else ""
        alike = f"  (rows in both: {result.rows['in_both']})" if result.rows else ""
        yield f"{mark('failed' if result.failures else 'ok')}{result.name}{place}{alike}"
        facts = [f"fact {name}: {json.dumps(value)}" for name, value in result.facts.items()]
        yield from (f"{'':8}{line}" for line in (*result.failures, *result.notes, *facts))
    for rule in missed:
        owner = f"rule set {rule['rule_set']}" if "rule_set" in rule else rule["shape"]
        yield f"{mark('no case')}rule {rule['rule']} of {owner}  ({rule['file']}:{rule['line']})"
    failed = sum(bool(result.failures) for result in results)
    yield f"\n{len(results) - failed} passed, {failed} failed"


def _rows_in(database: str | None, seconds: float) -> "RowReader | None":
    if not database:
        return None
    from authz.inspection.rows import RowReader

    rows = RowReader(database, seconds)
    rows.columns_of([])  # names the cause now, if it is out of reach
    return rows


@click.command()
@options.config
@click.option(
    "--callers",
    metavar="CASES",
    type=options.FILE,
    help="A test file whose callers to offer; by default the .test.yaml beside the configuration.",
)
@options.database("Also show the rows in this PostgreSQL, read-only.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="By default, a free one.")
def inspect(path: Path | None, callers: Path | None, database: str | None, port: int) -> None:
    """Serve a page on loopback: what one caller gets from each shape, and why."""
    from authz.inspection.server import Page

    if path and not callers and path.with_suffix(".test.yaml").exists():
        callers = path.with_suffix(".test.yaml")

    async def run() -> None:
        rows = _rows_in(database, 3)
        workspace = Workspace(path, callers, database)
        try:
            url = await Page(workspace, rows).start(port)
        except OSError:
            raise CannotRun(f"cannot listen on port {port}; choose another") from None
        click.echo(f"Open {url}\nIt follows your edits. Ctrl-C stops it.")
        await workspace.keep_following()

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(run())


@click.command()
@click.argument("old", type=options.FILE)
@click.argument("new", type=options.FILE)
@click.option("--callers", metavar="CASES", type=options.FILE, required=True, help="A test file.")
@options.database("Also count the rows in this PostgreSQL, read-only.")
@options.duration("--timeout", "60s", "Of each count.")
@click.option("--format", "form", type=click.Choice(["text", "markdown"]), default="text")
@options.as_json
def diff(
    old: Path,
    new: Path,
    callers: Path,
    database: str | None,
    timeout: float,
    form: str,
    as_json: bool,
) -> None:
    """Show what each caller gains or loses if NEW replaces OLD. Exits 1 if anything differs."""
    cases, rows = read_cases(callers)[0], _rows_in(database, timeout)
    before, after = (Survey(load(p, need_secrets=False), database, False) for p in (old, new))
    report = asyncio.run(compare(before, after, cases, rows))
    is_same = not (report.differences or report.unreached or report.settings)
    text = diff_text.as_text(report) if form == "text" else diff_text.as_markdown(report)
    finish(is_same, as_json, {"ok": is_same, **asdict(report)}, [text])
