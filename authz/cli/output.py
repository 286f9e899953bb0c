"""What the commands print, their errors included."""

import contextlib
import json
from collections.abc import Iterator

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


def mark(result: str) -> str:
    colour = {"ok": "green", "failed": "red"}.get(result, "yellow")
    return click.style(f"{result:8}", fg=colour)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
