import asyncio
import os
import resource
import statistics
from pathlib import Path

import click
import uvloop

from authz.loopback.stack import StackError
from bench import (
    arrivals,
    changes,
    chart,
    facts,
    in_process,
    memory,
    one_worker,
    resilience,
    shadow,
    steady_polls,
    tenants,
    throughput,
)

PARTS = (
    "changes",
    "arrivals",
    "throughput",
    "in-process",
    "steady-polls",
    "facts",
    "users",
    "tenants",
    "shadow",
    "bodies",
    "memory",
    "polls",
    "disturbances",
)


def _real_electric(pid: int) -> changes.Electric:
    names = ("ELECTRIC_URL", "ELECTRIC_SECRET", "DATABASE_URL")
    url, secret, database = (os.environ[f"TEST_{name}"] for name in names)
    return changes.Electric(url, secret, database, pid)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--seconds", type=click.IntRange(1, 60), default=2, help="Of each timed run.")
@click.option("--rounds", type=click.IntRange(1, 25), default=7)
@click.option("--only", default="", metavar="REGEX", help="The paths, or kinds of refusal, to run.")
@click.option("--against", type=click.Path(path_type=Path), help="An earlier checkout to compare.")
@click.option("--charts", type=click.Path(path_type=Path), help="A directory for the charts.")
@click.option(
    "--electric-pid",
    type=int,
    default=0,
    help="Of the real Electric that TEST_ELECTRIC_URL, TEST_ELECTRIC_SECRET and "
    "TEST_DATABASE_URL name. The parts `changes` and `arrivals` need one, on this machine.",
)
def main(
    parts: tuple[str, ...],
    seconds: int,
    rounds: int,
    only: str,
    against: Path | None,
    charts: Path | None,
    electric_pid: int,
) -> None:
    """Run some parts of the benchmark, or all. It needs wrk, nginx and Varnish."""

    def draw(name: str, title: str, values: dict[str, float]) -> None:
        if charts:
            (charts / f"{name}.svg").write_text(chart.draw(title, values))

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    try:
        for part in parts or PARTS:
            if part in ("changes", "arrivals") and not electric_pid:
                click.echo(f"Skipped `{part}`, which needs --electric-pid.", err=True)
            elif part == "arrivals":
                uvloop.run(arrivals.run(_real_electric(electric_pid), rounds, only))
            elif part == "changes":
                times = uvloop.run(changes.run(_real_electric(electric_pid), rounds))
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
            elif part == "steady-polls":
                steady_polls.run(rounds, against)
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
