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
from authz.settings.values import FromVariable

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?")

# Whoever knows one of these, or the private half of a key in an example, can get in.
_KEYS = ("secret", "secret_base64", "public_key", "private_key", "proxy_key")


@dataclass
class Environment:
    values: Mapping[str, str]
    need_secrets: bool = True
    files: list[Path] = field(default_factory=list)
    unusable: set[Location] = field(default_factory=set)
    default_secrets: set[Location] = field(default_factory=set)
    secrets_as_written: dict[Location, str] = field(default_factory=dict, repr=False)

    def is_set(self, name: str) -> bool:
        return bool(self.values.get(name) or self.values.get(f"{name}_FILE"))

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
        return "http://127.0.0.1:3000" if _is_an_electrics_url(at) else secrets.token_hex(32)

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
            if default is None or self.is_set(name):
                return self.get(name)
            # Without `need_secrets`, the variable may well be set where the policy is served.
            if self.need_secrets and _is_secret(at) and at[-1] in _KEYS:
                self.default_secrets.add(at)
            return default

        return _REFERENCE.sub(value_of, text)

    def scalar(self, document: Document, at: Location, node: yaml.ScalarNode) -> str:
        """Every value stays text until its setting reads it: a column `no` is not a boolean."""
        is_secret_variable = (_is_secret(at) or _is_an_electrics_url(at)) and "${" in node.value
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


def _is_an_electrics_url(at: Location) -> bool:
    return at[:1] in (("electric",), ("electrics",)) and at[-1] == "url"


def _is_secret(at: Location) -> bool:
    keys = {*_KEYS, "client_secret", "token", "ca"}
    # With no place, the whole file is one ${NAME}.
    if not at or at[0] == "facts" or "key_from" in at:
        return False
    is_database = at[-1] == "postgres" or at[-2:] == ("postgres", "url")
    is_header = at[-2:-1] in (("headers",), ("jwks_headers",)) and at[0] != "shapes"
    return at[-1] in keys or at[-1] == "source_id" or is_database or is_header
