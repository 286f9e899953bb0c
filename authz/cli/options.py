"""Options that the commands share."""

import os
import re
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from authz.cli.output import CannotRun
from authz.loader.load import POLICY_VARIABLE
from authz.settings.values import parse_duration

Option = Callable[[Callable[..., None]], Callable[..., None]]

FILE = click.Path(dir_okay=False, path_type=Path)
_USUAL_FILES = (Path("electric-authz.yaml"), Path("electric-authz.yml"))


def _one_source(ctx: click.Context, _: click.Parameter, path: Path | None) -> Path | None:
    has_text = os.environ.get(POLICY_VARIABLE)
    if has_text and ctx.get_parameter_source("path") is ParameterSource.ENVIRONMENT:
        raise CannotRun(f"both ELECTRIC_AUTHZ_CONFIG and {POLICY_VARIABLE} are set; unset one")
    if path is None and not {POLICY_VARIABLE, f"{POLICY_VARIABLE}_FILE"} & os.environ.keys():
        # Without its policy, the service would let AUTH_SECRET sign a token for any table.
        return next(filter(os.path.lexists, _USUAL_FILES), None)
    return path


config = click.option(
    "-c",
    "--config",
    "path",
    type=FILE,
    envvar="ELECTRIC_AUTHZ_CONFIG",
    show_envvar=True,
    callback=_one_source,
    help=f"The configuration. Without one, its text is read from {POLICY_VARIABLE}; "
    f"without that, from ./{_USUAL_FILES[0]}; and else AUTH_SECRET and ELECTRIC_SECRET are read.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
token = partial(click.option, "--token", envvar="ELECTRIC_AUTHZ_TOKEN", show_envvar=True)


class Parsed(click.ParamType[Any]):
    """A value read by one of our parsers. Its errors never repeat the value."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _header(text: str) -> tuple[str, str]:
    name, _, value = text.partition(":")
    if not re.fullmatch(r"[\w-]+", name, re.ASCII) or not value.isprintable():
        raise ValueError("write it as 'Name: value'")
    return name.lower(), value.strip()


def _setting(text: str) -> tuple[str, str]:
    name, _, claim = text.partition("=")
    if not (re.fullmatch(r"\w+(\.\w+)+", name) and claim):
        raise ValueError("write it as app.tenant_id=org_id")
    return name.lower(), claim.removeprefix("claims.")


def group(*options: Option) -> Option:
    """Several options as one decorator. The help lists them in this order."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def headers(help: str) -> Option:
    names, kind = ("-H", "--header", "headers"), Parsed("'NAME: VALUE'", _header)
    return click.option(*names, type=kind, multiple=True, help=f"{help} Repeatable.")


def duration(name: str, default: str, help: str | None = None) -> Option:
    kind = Parsed("DURATION", parse_duration)
    return click.option(name, type=kind, default=default, show_default=True, help=help)


def database(help: str, required: bool = False) -> Option:
    return click.option("--database", metavar="URL", required=required, help=help)


def _convention(*names: str, help: str, metavar: str = "NAME", **more: Any) -> Option:
    return click.option(*names, metavar=metavar, help=f"With --database: {help}", **more)


# How the app tells the database who is asking. They are the fields of a `Convention`.
convention = group(
    _convention("--role", help="every signed-in caller has this role, whatever their role claim."),
    _convention(
        "--anon-role", "anon", help="the role of callers with no credentials, if it is not anon."
    ),
    _convention(
        "--token-role",
        "token_roles",
        multiple=True,
        help="a role that a token's role claim may name. Repeatable.",
    ),
    _convention(
        "--setting",
        "settings",
        metavar="NAME=CLAIM",
        type=Parsed("NAME=CLAIM", _setting),
        multiple=True,
        callback=lambda _, __, pairs: dict(pairs),
        help="current_setting(NAME) holds this claim. Repeatable.",
    ),
    _convention(
        "--pre-request", help="PostgREST's db-pre-request, if the database does not show it."
    ),
    _convention(
        "--role-claim",
        metavar="PATH",
        help="PostgREST's jwt-role-claim-key, if the database does not show it.",
    ),
)


def check_needs_database(url: str | None, given: dict[str, Any]) -> None:
    if any(given.values()) and not url:
        raise CannotRun(
            "--role, --anon-role, --token-role, --setting, --pre-request and --role-claim "
            "go with --database"
        )
