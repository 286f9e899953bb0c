"""What the commands print, their errors included."""

import contextlib
import json
import sys
from collections.abc import Iterable, Iterator

import click


class CannotRun(click.ClickException):
    exit_code = 2


@contextlib.contextmanager
def explaining(kind: type[Exception] = ValueError, before: str = "") -> Iterator[None]:
    """For an error whose text is written for the user."""
    try:
        yield
    except kind as error:
        raise CannotRun(f"{before}{error}") from None


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2))


def finish(ok: bool, as_json: bool, document: object, lines: Iterable[str]) -> None:
    """Prints a command's result in one of its two forms, and exits 1 if it found a fault."""
    click.echo(json.dumps(document, indent=2) if as_json else "\n".join(lines))
    sys.exit(0 if ok else 1)


def mark(result: str) -> str:
    colour = {"ok": "green", "failed": "red"}.get(result, "yellow")
    return click.style(f"{result:8}", fg=colour)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
