"""Commands that show who gets what, and what a change to the policy does."""

import asyncio
import contextlib
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from authz.cli.options import DURATION, FILE, config_option, json_option
from authz.cli.output import CannotRun, print_json
from authz.loader.load import load
from authz.offline.cases import read_cases

if TYPE_CHECKING:
    from authz.inspection.rows import RowReader


def _rows_in(database: str | None, seconds: float) -> "RowReader | None":
    if not database:
        return None
    from authz.inspection.rows import RowReader

    rows = RowReader(database, seconds)
    rows.columns_of([])  # names the cause now, if it is out of reach
    return rows


@click.command()
@config_option
@click.option(
    "--callers",
    metavar="CASES",
    type=FILE,
    help="A test file whose callers to offer; by default the .test.yaml beside the configuration.",
)
@click.option("--database", metavar="URL", help="Also show the rows in this PostgreSQL, read-only.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="By default, a free one.")
def inspect(path: Path | None, callers: Path | None, database: str | None, port: int) -> None:
    """Serve a page on loopback: what one caller gets from each shape, and why."""
    from authz.inspection.server import Page
    from authz.inspection.workspace import Workspace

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
@click.argument("old", type=FILE)
@click.argument("new", type=FILE)
@click.option("--callers", metavar="CASES", type=FILE, required=True, help="A test file.")
@click.option(
    "--database", metavar="URL", help="Also count the rows in this PostgreSQL, read-only."
)
@click.option("--timeout", type=DURATION, default="60s", show_default=True, help="Of each count.")
@click.option("--format", "form", type=click.Choice(["text", "markdown"]), default="text")
@json_option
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
    from authz.inspection import diff_text
    from authz.inspection.diff import compare
    from authz.inspection.survey import Survey

    cases, rows = read_cases(callers)[0], _rows_in(database, timeout)
    before, after = (Survey(load(p, need_secrets=False), database, False) for p in (old, new))
    report = asyncio.run(compare(before, after, cases, rows))
    is_same = not (report.differences or report.unreached or report.settings)
    if as_json:
        print_json({"ok": is_same, **asdict(report)})
    else:
        click.echo(diff_text.as_text(report) if form == "text" else diff_text.as_markdown(report))
    sys.exit(0 if is_same else 1)
