"""A search_path whose names may come from a caller."""

import re
from typing import Any, Self

from authz.electric.identifiers import ASCII_LOWER

_MAX_BYTES = 63  # PostgreSQL cuts a longer name, which could then be another tenant's
_ALIASES = ("$user", "pg_temp")  # even in quotes, these stand for other schemas


class ExactPath(str):
    """The text of a path, in which each schema is named exactly, and must exist."""

    __slots__ = ("schemas",)
    schemas: list[str]

    def __new__(cls, names: Any) -> Self:
        """Raises ValueError, which quotes no name."""
        if not (isinstance(names, list) and names and all(isinstance(n, str) for n in names)):
            raise ValueError("must be a schema's name, or a list of names")
        if any(not 0 < len(name.encode()) <= _MAX_BYTES or name in _ALIASES for name in names):
            raise ValueError(f"has a name that is empty, over {_MAX_BYTES} bytes, $user or pg_temp")
        schemas = list(dict.fromkeys(names))
        quoted = ('"' + name.replace('"', '""') + '"' for name in schemas)
        path = super().__new__(cls, ", ".join(quoted))
        path.schemas = schemas
        return path


def schemas_in(written: str) -> list[str]:
    """The names in a list that is written as PostgreSQL reads one."""
    names = re.findall(r'"((?:[^"]|"")*)"|([^",\s]+)', written)
    return [quoted.replace('""', '"') or plain.translate(ASCII_LOWER) for quoted, plain in names]
