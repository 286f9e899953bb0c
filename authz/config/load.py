"""From a file and the environment to a checked `Config`, or to every mistake at once."""

import os
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from authz.config import cautions, checks, validation
from authz.config.document import ConfigError, Document, Location, Problem, read_document, read_text
from authz.settings.model import Config

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_]\w*)\})?")
_ELECTRIC_URL = ("electric", "url")
_WITHOUT_A_FILE: dict[Location, str] = {
    ("issuers", 0, "secret"): "AUTH_SECRET",
    ("electric", "secret"): "ELECTRIC_SECRET",
}
# Valid parts that take the place of faulty ones, so that the rest can still be checked.
_FILLER_RULE = {"all_rows": True}
_FILLER_SHAPE = {"table": "filler", "rules": [_FILLER_RULE]}


@dataclass
class Loaded:
    config: Config
    document: Document
    files: list[Path]  # everything that was read; a change to one calls for a reload
    unset: set[Location]  # secrets that hold a filler

    @property
    def warnings(self) -> list[Problem]:
        return [
            self.document.problem(*found) for found in dict.fromkeys(cautions.warnings(self.config))
        ]


@dataclass
class _Environment:
    values: Mapping[str, str]
    need_secrets: bool
    files: list[Path] = field(default_factory=list)
    unusable: set[Location] = field(default_factory=set)

    def get(self, name: str) -> str:
        value, file = self.values.get(name), self.values.get(f"{name}_FILE")
        if value and file:
            raise ValueError(f"both {name} and {name}_FILE are set; unset one")
        if file:
            self.files.append(Path(file))
            try:
                value = read_text(Path(file)).rstrip("\n")
            except ValueError as error:
                raise ValueError(f"the file that {name}_FILE names: {error}") from None
        if not value:
            raise ValueError(f"{name} is empty or not set; set {name} or {name}_FILE")
        return value

    def filler(self, at: Location) -> str:
        self.unusable.add(at)
        return "http://127.0.0.1:3000" if at == _ELECTRIC_URL else secrets.token_hex(32)

    def expand(self, match: re.Match[str]) -> str:
        if match[0] == "$${":
            return "${"
        if not match[1]:
            raise ValueError("write ${NAME} to read the environment, or $${ for a plain ${")
        return self.get(match[1])

    def scalar(self, document: Document, at: Location, node: yaml.ScalarNode) -> str:
        """Every value stays text until its setting reads it: a column `no` is not a boolean."""
        try:
            if node.tag.endswith(":null"):
                raise ValueError("has no value; give it one or remove the key")
            return _REFERENCE.sub(self.expand, node.value)
        except ValueError as error:
            if (
                not self.need_secrets
                and "${" in node.value
                and (_is_secret(at) or at == _ELECTRIC_URL)
            ):
                return self.filler(at)
            document.report(at, str(error))
            self.unusable.add(at)
            return str(node.value)


def _is_secret(at: Location) -> bool:
    keys = {"secret", "secret_base64", "client_secret", "token", "proxy_key", "private_key"}
    keys |= {"public_key", "ca"}
    is_database = at[-1] == "postgres" or at[-2:] == ("postgres", "url")
    is_header = at[-2:-1] in (("headers",), ("jwks_headers",)) and at[0] != "shapes"
    return at[-1] in keys or at[-1] == "source_id" or is_database or is_header


def load(
    path: Path | None, environ: Mapping[str, str] | None = None, *, need_secrets: bool = True
) -> Loaded:
    """Raises ConfigError. Without `need_secrets`, unset ones get fillers: never serve those."""
    environment = _Environment(os.environ if environ is None else environ, need_secrets)
    if path is None:
        config = _from_environment(environment)
        return Loaded(config, Document("environment"), environment.files, environment.unusable)
    try:
        document = read_document(path, environment.scalar)
        config = _validate(document, environment.unusable)
        document.raise_problems()
    except ConfigError as error:
        error.files = environment.files
        raise
    return Loaded(config, document, [path, *environment.files], environment.unusable)


def _from_environment(environment: _Environment) -> Config:
    document, found = Document("environment"), {}
    for at, name in _WITHOUT_A_FILE.items():
        try:
            found[name] = environment.get(name)
        except ValueError as error:
            found[name] = environment.filler(at)
            if environment.need_secrets:
                document.report((), f"{error}, or pass a configuration with -c FILE")
    document.raise_problems()
    issuer = {"name": "default", "secret": found["AUTH_SECRET"], "shape_tokens": True}
    electric = {"secret": found["ELECTRIC_SECRET"]}
    if url := environment.values.get("ELECTRIC_URL"):
        electric["url"] = url
    config, errors = validation.validate(Config, {"electric": electric, "issuers": [issuer]})
    if config is None:
        message = errors[0]["msg"].removeprefix("Value error, ")
        raise ConfigError([document.problem(("ELECTRIC_URL",), message)])
    for at, message in checks.problems(config):
        document.report((_WITHOUT_A_FILE.get(at, ""),), message)
    document.raise_problems()
    return config


def _validate(document: Document, unusable: set[Location]) -> Config:
    config, errors = validation.validate(Config, document.data)
    skipped = set(unusable)
    for error in errors:
        if validation.location_of(error) not in unusable:
            validation.report(document, Config, error)
    if errors and isinstance(document.data, dict):
        for error in errors:
            skipped.add(_set_aside(document.data, validation.location_of(error)))
        config, _ = validation.validate(Config, document.data)
    if config is None:
        if not document.problems:
            document.report((), "a ${NAME} that is not set leaves it incomplete")
        raise ConfigError(document.problems)
    for at, message in checks.problems(config):
        if not any(at[: len(part)] == part for part in skipped):
            document.report(at, message)
    return config


def _set_aside(data: dict[Any, Any], at: Location) -> Location:
    """Replace the smallest whole part around a fault, and return where that part is."""
    section = data.get(at[0])
    if (
        len(at) == 1
        or section is None
        or at[0] not in ("shapes", "issuers", "authorizers", "rule_sets")
    ):
        data.pop(at[0], None)
        return at[:1]
    if at[0] == "issuers":
        section[at[1]] = {"name": f"filler{at[1]}"}
    elif at[0] == "authorizers":
        section[at[1]] = {}
    elif at[0] == "rule_sets":
        section[at[1]] = [_FILLER_RULE]
    elif len(at) == 2:
        section.pop(at[1], None)
    elif at[1] in section:
        shape = section[at[1]]
        if at[2] == "rules" and len(at) > 3:
            shape["rules"][at[3]] = _FILLER_RULE
            return at[:4]
        shape.pop(at[2], None)
        section[at[1]] = {**_FILLER_SHAPE, **shape}
        return at[:3]
    return at[:2]
