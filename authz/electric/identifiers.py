"""Table and column names, read and written by Postgres' rules."""

import re
import string
from typing import NamedTuple

from authz.base.cache import cached

_MAX_BYTES = 63  # Postgres would cut a longer name, which could then mean another one
_NAME = r'"(?:[^"\0]|"")+"|[^\W\d][\w$]*'
_ONE = re.compile(_NAME)
_TABLE = re.compile(rf"(?:({_NAME})\.)?({_NAME})")
_LIST = re.compile(rf"(?:{_NAME})(?:,(?:{_NAME}))*")
_NEEDS_NO_QUOTES = re.compile(r"[a-z_][a-z0-9_]*")
ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class Table(NamedTuple):
    schema: str
    name: str

    def __str__(self) -> str:
        return f"{spell(self.schema)}.{spell(self.name)}"


def exact_name(name: str) -> str:
    if not name or "\0" in name or len(name.encode(errors="replace")) > _MAX_BYTES:
        raise ValueError(f"a name must have 1 to {_MAX_BYTES} bytes and no NUL")
    return name


def is_system_schema(name: str) -> bool:
    return name.lower().startswith("pg_") or name.lower() == "information_schema"


def _read(spelled: str) -> str:
    is_quoted = spelled.startswith('"')
    return exact_name(
        spelled[1:-1].replace('""', '"') if is_quoted else spelled.translate(ASCII_LOWER)
    )


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def spell(name: str) -> str:
    return name if _NEEDS_NO_QUOTES.fullmatch(name) else quoted(name)


@cached
def parse_table(text: str, namespace: str | None = None) -> Table:
    match = _TABLE.fullmatch(text)
    if not match or (namespace and not _ONE.fullmatch(namespace)):
        raise ValueError('a table is spelled name, schema.name or "Quoted Name"')
    schemas = {_read(part) for part in (match[1], namespace) if part} or {"public"}
    if len(schemas) > 1:
        raise ValueError("table and namespace name different schemas")
    return Table(schemas.pop(), _read(match[2]))


def parse_columns(text: str) -> frozenset[str]:
    if not _LIST.fullmatch(text):
        raise ValueError('columns are spelled id,title,"Quoted Name", with no spaces between')
    return frozenset(_read(name) for name in _ONE.findall(text))


def spell_columns(columns: frozenset[str]) -> str:
    return ",".join(spell(name) for name in sorted(columns))
