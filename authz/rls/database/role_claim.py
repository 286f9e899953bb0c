"""The claim that names a token's database role, as PostgREST's jwt-role-claim-key spells it."""

import re
from dataclasses import dataclass
from typing import Any

from authz.rls.conditions.values import cel_of, presence

_KEY = r"""\.([\w$@]+)|\."([^"\\]+)"|\['([^'\\]+)'\]|\["([^"\\]+)"\]"""
_PATH = re.compile(rf"\$*(?P<keys>(?:{_KEY})+)(?:\[(?P<index>[0-9]{{1,6}})\])?")


@dataclass(frozen=True)
class RoleClaim:
    keys: tuple[str, ...] = ("role",)
    index: int | None = None  # if the claim is a list

    @classmethod
    def parse(cls, text: str) -> "RoleClaim | None":
        """None for a path that searches, such as one with a filter or a wildcard."""
        path = _PATH.fullmatch(f".{text}" if text[:1].isalpha() else text)
        if not path:
            return None
        keys = tuple("".join(spellings) for spellings in re.findall(_KEY, path["keys"]))
        return cls(keys, int(path["index"]) if path["index"] else None)

    @property
    def cel(self) -> str:
        return cel_of(("claims", *self.keys)) + ("" if self.index is None else f"[{self.index}]")

    @property
    def is_there(self) -> str:
        """As CEL."""
        path = ("claims", *self.keys)
        has_keys = presence(path, may_be_null=False).cel
        return has_keys + ("" if self.index is None else f" && size({cel_of(path)}) > {self.index}")

    def of(self, claims: Any, default: str) -> Any:
        found = claims
        for key in self.keys:
            if not (isinstance(found, dict) and key in found):
                return default
            found = found[key]
        if self.index is None:
            return found
        return found[self.index] if isinstance(found, list) and len(found) > self.index else default

    def example(self, role: str) -> dict[str, object]:
        """Claims that name this role."""
        value: object = role if self.index is None else [role] * (self.index + 1)
        for key in reversed(self.keys[1:]):
            value = {key: value}
        return {self.keys[0]: value}
