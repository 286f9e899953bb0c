"""The text of the values that fill a where clause's `$n`."""

import re
from datetime import datetime

_ELEMENT = r'\s*(?:"((?:[^"\\]|\\.)*+)"\s*|([^{},"\\]++))'
_PLAIN = re.compile(r"[A-Za-z0-9_.-]*").fullmatch
_FLAT_ARRAY = re.compile(rf"\{{(?:{_ELEMENT}(?:,{_ELEMENT})*+)?\}}", re.DOTALL | re.ASCII)
# How Electric needs a number to be spelled, unless it is an integer of 32 bits.
is_plain_fraction = re.compile(r"-?[0-9]+\.[0-9]+([eE][+-]?[0-9]+)?").fullmatch
ODD_NUMBER = (
    "has a number that Electric answers with 500, such as 3000000000, 1e3 or .5",
    "put it in quotes, or in a parameter",
)


def is_storable(text: str) -> bool:
    """Postgres text has no NUL, and UTF-8 has no lone surrogate."""
    return "\0" not in text and (text.isascii() or text.encode(errors="ignore").decode() == text)


def scalar_text(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, str) and is_storable(value):
        return value
    if isinstance(value, datetime):
        return time_text(value)
    if value is None:
        raise ValueError("it is null")
    if isinstance(value, list):
        raise ValueError("it is a list; to match any of its values, write column = ANY($n)")
    # Floats too: they may already have lost digits.
    raise ValueError("a value must be text without NUL, an integer, a boolean or a timestamp")


def time_text(value: object) -> str:
    """ISO 8601. As JSON's `default`, it raises TypeError for anything else."""
    if not isinstance(value, datetime):
        raise TypeError("it is not a timestamp")
    return value.isoformat().replace("+00:00", "Z")


def array_text(values: object) -> str:
    """An array literal, sorted and distinct so that equal sets make one shape."""
    if not isinstance(values, list):
        # Text such as "{a,b}" would be read as two elements.
        raise ValueError("the where clause reads it as an array, so it must be a list")
    if values and isinstance(values[0], dict):
        raise ValueError("it is a list of maps; pick one key of each, as in list.map(row, row.id)")
    if {*map(type, values)} == {str} and _PLAIN("".join(values)):  # the usual case, far sooner
        return '{"' + '","'.join(sorted(set(values))) + '"}'
    return array_literal(sorted({scalar_text(value) for value in values}))


def array_literal(texts: list[str]) -> str:
    escaped = (text.replace("\\", "\\\\").replace('"', '\\"') for text in texts)
    return "{" + ",".join(f'"{text}"' for text in escaped) + "}"


def array_elements(literal: str) -> list[str | None] | None:
    """The elements of an array literal. None if it is nested, or escapes outside its quotes."""
    if not _FLAT_ARRAY.fullmatch(literal):
        return None
    elements: list[str | None] = []
    for quoted, bare in re.findall(_ELEMENT, literal, re.DOTALL | re.ASCII):
        plain = bare.strip(" \t\r\n")
        text = plain or re.sub(r"\\(.)", r"\1", quoted, flags=re.DOTALL)
        elements.append(None if plain.lower() == "null" else text)
    return elements
