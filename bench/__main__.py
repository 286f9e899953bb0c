import asyncio
import os
import resource
import statistics
from pathlib import Path

import click
import uvloop

from authz.loopback.stack import StackError
from bench import (
    changes,
    chart,
    facts,
    in_process,
    memory,
    one_worker,
    resilience,
    shadow,
    tenants,
    throughput,
)

PARTS = (
    "changes",
    "throughput",
    "in-process",
    "facts",
    "users",
    "tenants",
    "shadow",
    "bodies",
    "memory",
    "polls",
    "disturbances",
)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--seconds", type=click.IntRange(1, 60), default=2, help="Of each timed run.")
@click.option("--rounds", type=click.IntRange(1, 25), default=7)
@click.option(
    "--only", default="", metavar="REGEX", help="The throughput paths, or kinds of refusal, to run."
)
@click.option("--against", type=click.Path(path_type=Path), help="An earlier checkout to compare.")
@click.option("--charts", type=click.Path(path_type=Path), help="A directory for the charts.")
@click.option(
    "--electric-pid",
    type=int,
    help="Of the real Electric that TEST_ELECTRIC_URL, TEST_ELECTRIC_SECRET and "
    "TEST_DATABASE_URL name. The part `changes` needs one, on this machine.",
)
def main(
    parts: tuple[str, ...],
    seconds: int,
    rounds: int,
    only: str,
    against: Path | None,
    charts: Path | None,
    electric_pid: int | None,
) -> None:
    """Run some parts of the benchmark, or all. It needs wrk, nginx and Varnish."""

    def draw(name: str, title: str, values: dict[str, float]) -> None:
        if charts:
            (charts / f"{name}.svg").write_text(chart.draw(title, values))

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    try:
        for part in parts or PARTS:
            if part == "changes" and not electric_pid:
                click.echo("Skipped `changes`, which needs --electric-pid.", err=True)
            elif part == "changes" and electric_pid:
                names = ("ELECTRIC_URL", "ELECTRIC_SECRET", "DATABASE_URL")
                url, secret, database = (os.environ[f"TEST_{name}"] for name in names)
                electric = changes.Electric(url, secret, database, electric_pid)
                times = uvloop.run(changes.run(electric, rounds))
                medians = {name: statistics.median(ms) for name, ms in times.items()}
                draw(part, "Milliseconds until 2,000 clients of 20 shapes have a change", medians)
            elif part == "throughput":
                rates = throughput.run(seconds, rounds, only, against)
                shown = {
                    f"{name} + authz" if name in throughput.NAMES.values() else name: rate
                    for (name, tokens), rate in rates.items()
                    if tokens in ("", "RS256") and "before" not in name
                }
                draw(part, "Requests/s, 1,000 live RS256 tokens", shown)
            elif part == "in-process":
                in_process.run(rounds)
            elif part == "facts":
                facts.run(rounds)
            elif part == "users":
                one_worker.many_users(200_000, seconds, rounds, against)
            elif part == "tenants":
                tenants.run(seconds, rounds)
            elif part == "shadow":
                shadow.run(seconds, rounds)
            elif part == "bodies":
                one_worker.bodies(5 * seconds)
            elif part == "memory":
                memory.run(20_000, only)
            elif part == "polls":
                asyncio.run(resilience.polls(5000))
            else:
                asyncio.run(resilience.disturbances(50))
    except StackError as error:
        raise click.ClickException(str(error)) from None


main()
