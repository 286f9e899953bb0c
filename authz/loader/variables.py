"""Filling in `${NAME}` from the environment."""

import os
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from authz.loader.document import Document, read_text
from authz.settings.findings import Location
from authz.settings.model import Config
from authz.settings.section import Mark, describe
from authz.settings.values import FromVariable

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?")

_SETTINGS = describe(Config)
# Most URLs are no secret, so that key says nothing by itself.
_MARKS_BY_KEY = _SETTINGS.marks_by_key() | {"url": frozenset[Mark]()}


@dataclass
class Environment:
    values: Mapping[str, str]
    need_secrets: bool = True
    files: list[Path] = field(default_factory=list)
    unusable: set[Location] = field(default_factory=set)
    default_secrets: set[Location] = field(default_factory=set)
    secrets_as_written: dict[Location, str] = field(default_factory=dict, repr=False)

    def get(self, name: str) -> str:
        value, file = self.values.get(name), self.values.get(f"{name}_FILE")
        if value and file:
            raise ValueError(f"both {name} and {name}_FILE are set; unset one")
        if file:
            self.files.append(Path(file))
            try:
                value = read_text(Path(file)).rstrip("\n")
            except ValueError as error:
                advice = "" if os.path.lexists(file) else f"; a value itself goes in {name}"
                raise ValueError(f"the file that {name}_FILE names: {error}{advice}") from None
        if not value:
            raise ValueError(f"{name} is empty or not set; set {name} or {name}_FILE")
        return value

    def filler(self, at: Location) -> str:
        self.unusable.add(at)
        is_a_url = Mark.ELECTRIC_URL in _marks_at(at)
        return "http://127.0.0.1:3000" if is_a_url else secrets.token_hex(32)

    def fill_in(self, text: str, at: Location = ()) -> str:
        """Raises ValueError."""

        def value_of(match: re.Match[str]) -> str:
            name, default = match.groups()
            if match[0] == "$${":
                return "${"
            if not name:
                raise ValueError(
                    "write ${NAME} or ${NAME:-default} to read the environment, "
                    "or $${ for a plain ${"
                )
            if default is None or self.values.get(name) or self.values.get(f"{name}_FILE"):
                return self.get(name)
            # Without `need_secrets`, the variable may well be set where the policy is served.
            if self.need_secrets and Mark.KEY in _marks_at(at):
                self.default_secrets.add(at)
            return default

        return _REFERENCE.sub(value_of, text)

    def scalar(self, document: Document, at: Location, node: yaml.ScalarNode) -> str:
        """Every value stays text until its setting reads it: a column `no` is not a boolean."""
        is_secret_variable = "${" in node.value and _marks_at(at) & {Mark.SECRET, Mark.ELECTRIC_URL}
        if is_secret_variable:
            self.secrets_as_written[at] = node.value
        try:
            if node.tag.endswith(":null"):
                raise ValueError("has no value; give it one or remove the key")
            text, whole = self.fill_in(node.value, at), _REFERENCE.fullmatch(node.value)
            return FromVariable(text) if whole and whole[1] else text
        except ValueError as error:
            if is_secret_variable and not self.need_secrets:
                return self.filler(at)
            document.report(at, str(error))
            self.unusable.add(at)
            return str(node.value)


def _marks_at(at: Location) -> frozenset[Mark]:
    """A key that is named like a secret counts as one, as `token` in a shape's `match` may be."""
    if not at or at[0] == "facts" or "key_from" in at:  # the whole file, or CEL
        return frozenset()
    return _SETTINGS.at(at).marks | _MARKS_BY_KEY.get(str(at[-1]), frozenset())
