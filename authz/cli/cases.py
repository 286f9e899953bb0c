"""The command that tests a policy."""

import asyncio
import contextlib
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import click

from authz.cli.common import (
    FILE,
    CannotRun,
    Parsed,
    config_option,
    convention_options,
    json_option,
    mark,
    print_json,
)
from authz.config.load import load
from authz.settings.model import Config
from authz.settings.values import parse_duration
from authz.tools.cases import Compare, Result, run_cases


@contextlib.contextmanager
def _comparison(
    config: Config, url: str, role: str | None, settings: dict[str, str], limit: float
) -> Iterator[Compare]:
    from authz.postgres.session import Unreachable, read_only
    from authz.rls import callers
    from authz.rls.catalog import Catalog
    from authz.rls.compare import Comparison

    try:
        with read_only(url, 60) as db:
            catalog = Catalog(db)
            convention = callers.settled(callers.Convention(role, settings), catalog)
            yield Comparison(config, catalog, convention, url, limit)
    except (Unreachable, callers.NoRole) as error:
        raise CannotRun(str(error)) from None


@click.command()
@click.argument("cases", type=FILE)
@config_option
@click.option("--strict", is_flag=True, help="Also exit 1 if no case reaches some rule.")
@click.option(
    "--database",
    metavar="URL",
    help="Also fail a case whose shape has a row that row-level security hides here. Read-only.",
)
@convention_options
@click.option(
    "--timeout",
    type=Parsed("DURATION", parse_duration),
    default="60s",
    show_default=True,
    help="With --database: the limit of each comparison.",
)
@json_option
def test(
    cases: Path,
    path: Path | None,
    strict: bool,
    database: str | None,
    role: str | None,
    settings: list[tuple[str, str]],
    timeout: float,
    as_json: bool,
) -> None:
    """Run a YAML file of CASES through the decision core. Exits 1 if one fails."""
    if (role or settings) and not database:
        raise CannotRun("--role and --setting go with --database")
    loaded = load(path, need_secrets=False)
    config = loaded.config
    with contextlib.ExitStack() as stack:
        comparison = database and _comparison(config, database, role, dict(settings), timeout)
        compare = stack.enter_context(comparison) if comparison else None
        results, unreached = asyncio.run(run_cases(config, cases, compare))
    failed = sum(bool(result.failures) for result in results)
    ok = not failed and not (strict and unreached)
    missed = [
        {"shape": name, "rule": n, "line": loaded.document.lines[config.rule_location(name, n - 1)]}
        for name, n in unreached
    ]
    if as_json:
        print_json({"ok": ok, "cases": [asdict(result) for result in results], "unreached": missed})
    else:
        for result in results:
            _print_result(result, cases)
        for rule in missed:
            click.echo(
                "{}rule {rule} of {shape}  ({}:{line})".format(mark("no case"), path, **rule)
            )
        click.echo(f"\n{len(results) - failed} passed, {failed} failed")
    sys.exit(0 if ok else 1)


def _print_result(result: Result, cases: Path) -> None:
    place = f"  ({cases}:{result.line})" if result.failures else ""
    alike = f"  (rows in both: {result.rows['in_both']})" if result.rows else ""
    click.echo(f"{mark('failed' if result.failures else 'ok')}{result.name}{place}{alike}")
    for line in (*result.failures, *result.notes):
        click.echo(f"{'':8}{line}")
