"""The commands that write a policy: a first one, or a draft to keep up to date."""

import contextlib
import re
import shlex
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from authz.base.paths import cannot
from authz.cli import options
from authz.cli.output import CannotRun, count, explaining, print_json
from authz.starter import files as tool

if TYPE_CHECKING:
    from authz.rls.writing.files import Files

Summary = dict[str, Any]  # of a draft, as --json prints it


@click.command()
@click.option(
    "-c",
    "--config",
    "path",
    type=options.FILE,
    default="electric-authz.yaml",
    show_default=True,
    help="The configuration to write.",
)
@options.database("Draft the policy from this PostgreSQL's row-level security, read-only.")
@options.convention
@click.option("--schema", is_flag=True, help="Only print the JSON Schema for editors.")
@options.as_json
def init(path: Path, database: str | None, schema: bool, as_json: bool, **convention: Any) -> None:
    """Write a starting policy, its tests, and fresh secrets in a file of their own."""
    if schema:
        return click.echo(tool.json_schema(), nl=False)
    options.check_needs_database(database, convention)
    if re.search(r"[\n{]|: ", str(path)):
        raise CannotRun("-c takes the path of the file to write, not a policy's text")
    try:
        paths = tool.unused_paths(path)
        if database:
            summary = _write_first_draft(paths, database, convention)
        else:
            summary = {}
            tool.write(paths, tool.POLICY.read_text(), tool.TESTS.read_text())
    except OSError as error:
        raise CannotRun(cannot("write", error) if error.errno else str(error)) from None
    if as_json:
        return print_json({kind: str(file) for kind, file in paths.items()} | summary)
    if summary:
        _print_summary(**summary)
    config, secrets, tests = (
        shlex.quote(str(paths[kind].absolute())) for kind in ("config", "secrets", "tests")
    )
    click.echo(f"Wrote {', '.join(map(str, paths.values()))}.")
    click.echo(f"Keep {paths['secrets']} out of version control. Edit the policy, then:\n")
    click.echo(f"  . {secrets}\n  export ELECTRIC_AUTHZ_CONFIG={config}\n  electric-authz check")
    if database:
        given = shlex.join(_as_arguments(convention))
        click.echo(f"  electric-authz test {tests} --database URL {given}".rstrip())
    click.echo("  electric-authz serve --proxy caddy")


def _as_arguments(convention: dict[str, Any]) -> Iterator[str]:
    """These options of the current command, as they are written on a command line."""
    for option in click.get_current_context().command.params:
        given = convention.get(option.name or "") or ()
        if isinstance(given, dict):
            given = map("=".join, given.items())
        for value in [given] if isinstance(given, str) else given:
            yield from (option.opts[0], value)


@click.command()
@options.database("The PostgreSQL whose row-level security is drafted, read-only.", required=True)
@click.option("-o", "--output", type=options.FILE, required=True, help="The file, for `include`.")
@click.option("--check", is_flag=True, help="Write nothing, and exit 1 if the file is stale.")
@click.option(
    "--except",
    "but",
    metavar="TABLE",
    multiple=True,
    help="Leave this table out, to write its shape yourself or to have none. Repeatable.",
)
@options.convention
@options.as_json
def draft(
    database: str, output: Path, check: bool, but: list[str], as_json: bool, **convention: Any
) -> None:
    """Write the shapes that row-level security calls for, in a file of their own."""
    from authz.rls.writing import redraft

    with explaining(before="the file that -o names "):
        old = redraft.earlier_text(output)
    with _drafted(database, convention, but) as files:
        new = redraft.text_of(files)
    is_stale = check and new != old
    try:
        if new != old and not check:
            redraft.write(output, new)
    except OSError as error:
        raise CannotRun(cannot("write", error)) from None
    if as_json:
        print_json({"ok": not is_stale, "changed": new != old, **_summary(files)})
    elif is_stale:
        click.echo(redraft.changes(old, new, str(output)) if old else "", nl=False)
        state = "is stale" if old else "does not exist"
        click.echo(f"{output} {state}. Run this again without --check, and review what changes.")
    else:
        if not check:
            _print_summary(**_summary(files))
        click.echo(f"Wrote {output}." if new != old else f"{output} is up to date.")
        if not old:
            needs = " It reads DATABASE_URL from the environment." if files.authorizers else ""
            click.echo(f"List it under include in your policy.{needs}")
    sys.exit(int(is_stale))


@contextlib.contextmanager
def _drafted(url: str, convention: dict[str, Any], but: list[str]) -> Iterator["Files"]:
    """The catalog can be asked until the block ends."""
    from authz.postgres.session import read_only
    from authz.rls.database import callers
    from authz.rls.database.catalog import DatabaseCatalog
    from authz.rls.drafting.draft import Draft
    from authz.rls.writing.first_policy import preamble_for
    from authz.rls.writing.risky_rules import files_without_risks

    with explaining(), read_only(url, 60) as db:
        found = Draft(DatabaseCatalog(db), callers.Convention(**convention), but)
        yield files_without_risks(found, preamble_for(found.catalog))


def _write_first_draft(paths: dict[str, Path], url: str, convention: dict[str, Any]) -> Summary:
    from authz.rls.writing.first_policy import preamble_for, tests_for

    with _drafted(url, convention, []) as files:
        policy = files.policy(preamble_for(files.draft.catalog))
    tool.write(paths, policy, tests_for(files, policy), url if files.authorizers else None)
    return _summary(files)


def _summary(files: "Files") -> Summary:
    from authz.rls.writing.files import explained

    tables = []
    for one in files.draft.tables:
        name = files.names[one.table]
        causes = [explained(gap) for gap in one.gaps]
        tables.append(
            {"name": name, "status": one.status, "has_shape": bool(one.access), "causes": causes}
        )
    return {"callers": files.callers, "tables": tables, "warnings": files.draft.warnings}


def _print_summary(callers: str, tables: list[dict[str, Any]], warnings: list[str]) -> None:
    for table in tables:
        label = "note" if table["status"] == "translated" else table["status"]
        for cause in table["causes"]:
            click.echo(f"{label:10}{table['name']}: {cause}")
    for warning in warnings:
        click.echo(f"{'warning':10}{warning}")
    totals = Counter(table["status"] for table in tables)
    empty = sum(t["status"] == "translated" and not t["has_shape"] for t in tables)
    click.echo(
        f"{count(len(tables), 'table')}: {totals['translated']} translated in full "
        f"({empty} of them show callers nothing), {totals['narrowed']} narrowed, "
        f"{totals['closed']} closed, {totals['unprotected']} with no row-level security "
        f"(commented out).\n{callers}\n"
    )
    if totals["unprotected"] == len(tables):
        click.echo(
            "No table has row-level security, so there are no shapes yet. Write a rule for each "
            "table that clients should sync: start from the commented ones, or follow "
            "docs/tutorial.md.\n"
        )
