"""The command that writes a first policy."""

import shlex
from collections import Counter
from pathlib import Path
from typing import Any

import click

from authz.cli.common import FILE, CannotRun, convention_options, count, json_option, print_json
from authz.tools import init as tool


@click.command()
@click.option(
    "-c",
    "--config",
    "path",
    type=FILE,
    default="electric-authz.yaml",
    show_default=True,
    help="The configuration to write.",
)
@click.option(
    "--database",
    metavar="URL",
    help="Draft the policy from this PostgreSQL's row-level security, read-only.",
)
@convention_options
@click.option("--schema", is_flag=True, help="Only print the JSON Schema for editors.")
@json_option
def init(
    path: Path,
    database: str | None,
    role: str | None,
    settings: list[tuple[str, str]],
    schema: bool,
    as_json: bool,
) -> None:
    """Write a starting policy, its tests, and fresh secrets in a file of their own."""
    if schema:
        return click.echo(tool.json_schema(), nl=False)
    if (role or settings) and not database:
        raise CannotRun("--role and --setting go with --database")
    try:
        paths = tool.unused_paths(path)
        texts, summary = _drafted(database, role, settings) if database else (tool.starter(), {})
        tool.write(paths, texts)
    except OSError as error:
        raise CannotRun(str(error)) from None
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
        given = ["--role", role] if role else []
        given += [word for name, claim in settings for word in ("--setting", f"{name}={claim}")]
        click.echo(f"  electric-authz test {tests} --database URL {shlex.join(given)}".rstrip())
    click.echo("  electric-authz serve --proxy caddy")


def _drafted(
    url: str, role: str | None, settings: list[tuple[str, str]]
) -> tuple[tool.Texts, dict[str, Any]]:
    from authz.postgres.session import Unreachable, read_only
    from authz.rls.callers import Convention
    from authz.rls.catalog import Catalog
    from authz.rls.draft import draft
    from authz.rls.files import Files, explained

    try:
        with read_only(url, 60) as db:
            found = draft(Catalog(db), Convention(role, dict(settings)))
    except (Unreachable, ValueError) as error:
        raise CannotRun(str(error)) from None
    files = Files(found)
    policy = files.policy(tool.starter().policy.partition("\nshapes:")[0])
    texts = tool.Texts(policy, files.tests(policy), url if files.authorizers else None)
    tables = [
        {
            "name": files.names[one.table],
            "status": one.status,
            "has_shape": bool(one.access),
            "causes": [explained(gap) for gap in one.gaps],
        }
        for one in found.tables
    ]
    return texts, {"callers": files.callers, "tables": tables}


def _print_summary(callers: str, tables: list[dict[str, Any]]) -> None:
    for table in tables:
        for cause in table["causes"]:
            click.echo(f"{table['status']:10}{table['name']}: {cause}")
    totals = Counter(table["status"] for table in tables)
    empty = sum(t["status"] == "translated" and not t["has_shape"] for t in tables)
    click.echo(
        f"{count(len(tables), 'table')}: {totals['translated']} translated in full "
        f"({empty} of them show callers nothing), {totals['narrowed']} narrowed, "
        f"{totals['closed']} closed, {totals['unprotected']} with no row-level security "
        f"(commented out).\n{callers}\n"
    )
