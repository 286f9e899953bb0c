import asyncio
import resource
from pathlib import Path

import click

from authz.demo.stack import StackError
from bench import chart, in_process, one_worker, resilience, throughput

PARTS = ("throughput", "in-process", "users", "bodies", "polls", "disturbances")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--seconds", type=click.IntRange(1, 60), default=2, help="Of each timed run.")
@click.option("--rounds", type=click.IntRange(1, 25), default=7)
@click.option("--only", default="", metavar="REGEX", help="The throughput paths to run.")
@click.option("--svg", type=click.Path(path_type=Path), help="Write the throughput chart here.")
def main(parts: tuple[str, ...], seconds: int, rounds: int, only: str, svg: Path | None) -> None:
    """Run some parts of the benchmark, or all. It needs wrk and nginx, and prints Markdown."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    try:
        for part in parts or PARTS:
            if part == "throughput":
                rates = throughput.run(seconds, rounds, only)
                if svg:
                    svg.write_text(chart.draw(rates))
            elif part == "in-process":
                in_process.run(rounds)
            elif part == "users":
                one_worker.many_users(200_000, seconds, rounds)
            elif part == "bodies":
                one_worker.bodies(5 * seconds)
            elif part == "polls":
                asyncio.run(resilience.polls(5000))
            else:
                asyncio.run(resilience.disturbances(50))
    except StackError as error:
        raise click.ClickException(str(error)) from None


main()
