"""The command that tests a policy."""

import asyncio
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from authz.cli.options import (
    DURATION,
    FILE,
    check_needs_database,
    config_option,
    convention_options,
    json_option,
)
from authz.cli.output import explaining, mark, print_json
from authz.loader.load import load
from authz.offline.cases import CaseResult, run_cases


@click.command()
@click.argument("cases", type=FILE)
@config_option
@click.option(
    "--strict",
    is_flag=True,
    help="Also exit 1 if no case reaches some rule; with --database, or if a case meets no row.",
)
@click.option(
    "--database",
    metavar="URL",
    help="Also fail a case whose shape has a row that row-level security hides here. Read-only.",
)
@convention_options
@click.option(
    "--timeout",
    type=DURATION,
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
    timeout: float,
    as_json: bool,
    **convention: Any,
) -> None:
    """Run a YAML file of CASES through the decision core. Exits 1 if one fails."""
    check_needs_database(database, convention)
    loaded = load(path, need_secrets=False)
    config = loaded.config
    if database:
        from authz.postgres.session import read_only
        from authz.rls.compare import Comparison
        from authz.rls.database.settings import Unsettled

        with explaining(Unsettled), read_only(database, 60) as db:
            compare = Comparison(config, db, convention, database, timeout, needs_rows=strict)
            results, unreached = asyncio.run(run_cases(config, cases, compare))
    else:
        results, unreached = asyncio.run(run_cases(config, cases))
    failed = sum(bool(result.failures) for result in results)
    ok = not failed and not (strict and unreached)
    missed = []
    for name, number in unreached:
        at = loaded.document.problem(config.rule_location(name, number - 1), "")
        missed.append({"shape": name, "rule": number, "line": at.line, "file": at.file})
        if rule_set := config.shapes[name].rule_set:
            missed[-1]["rule_set"] = rule_set
    if as_json:
        print_json({"ok": ok, "cases": [asdict(result) for result in results], "unreached": missed})
    else:
        for result in results:
            _print_result(result, cases)
        for rule in missed:
            owner = "rule set {rule_set}" if "rule_set" in rule else "{shape}"
            text = "rule {rule} of " + owner + "  ({file}:{line})"
            click.echo(mark("no case") + text.format(**rule))
        click.echo(f"\n{len(results) - failed} passed, {failed} failed")
    sys.exit(0 if ok else 1)


def _print_result(result: CaseResult, cases: Path) -> None:
    place = f"  ({cases}:{result.line})" if result.failures else ""
    alike = f"  (rows in both: {result.rows['in_both']})" if result.rows else ""
    click.echo(f"{mark('failed' if result.failures else 'ok')}{result.name}{place}{alike}")
    facts = [f"fact {name}: {json.dumps(value)}" for name, value in result.facts.items()]
    for line in (*result.failures, *result.notes, *facts):
        click.echo(f"{'':8}{line}")
