"""YAML for people to read and to commit: no long line, and no change to any text."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import yaml

from authz.rls.database.names import printable

WIDTH = 120
_FOLD_AT = 100
_wrap = partial(textwrap.wrap, break_long_words=False, break_on_hyphens=False)


@dataclass(frozen=True)
class Raw:
    """Stands in the file as it is, such as ${DATABASE_URL} or an alias."""

    text: str


@dataclass(frozen=True)
class Anchored:
    name: str
    value: dict[str, Any]


def comment(text: str, indent: int = 0) -> str:
    start = " " * indent + "# "
    lines = textwrap.wrap(printable(text), WIDTH - len(start), break_on_hyphens=False)
    return "".join(f"{start}{line}\n" for line in lines)


def block(mapping: dict[str, Any], indent: int = 0, is_policy: bool = True) -> str:
    """In a policy, `${` is doubled, as the loader would read ${NAME} from the environment."""
    lines = _lines(_escaped(mapping) if is_policy else mapping, indent)
    return "".join(f"{line}\n" for line in lines)


def _escaped(value: Any) -> Any:
    if isinstance(value, Anchored):
        return Anchored(value.name, _escaped(value.value))
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_escaped, value))
    return value.replace("${", "$${") if isinstance(value, str) else value


def _lines(mapping: dict[str, Any], indent: int) -> Iterator[str]:
    for key, value in mapping.items():
        start = " " * indent + (key if key == "<<" else _inline(key, in_brackets=True)) + ":"
        if isinstance(value, Anchored):
            start, value = f"{start} &{value.name}", value.value
        if _is_flat(value) and len(line := f"{start} {_inline(value)}") <= WIDTH:
            yield line
        elif isinstance(value, dict):
            yield start
            yield from _lines(value, indent + 2)
        elif isinstance(value, list):
            yield start
            for item in value:
                yield from _item(item, indent + 2)
        else:
            yield from _long_text(start, value, indent + 2)


def _item(item: Any, indent: int) -> Iterator[str]:
    start = " " * indent + "-"
    if isinstance(item, Anchored):
        yield f"{start} &{item.name}"
        yield from _lines(item.value, indent + 2)
    elif isinstance(item, dict) and item:
        first, *rest = _lines(item, indent + 2)
        yield from (f"{start} {first.lstrip()}", *rest)
    elif len(line := f"{start} {_inline(item)}") <= WIDTH or not isinstance(item, str):
        yield line
    else:
        yield from _long_text(start, item, indent + 2)


def _is_flat(value: Any) -> bool:
    """Whether it reads well on one line."""
    if isinstance(value, list):
        return not any(
            isinstance(item, Raw | Anchored) or (item and isinstance(item, dict)) for item in value
        )
    if isinstance(value, dict):
        return value.keys() <= {"authorizer", "input", "value", "rule", "status"}
    return True


def _inline(value: Any, in_brackets: bool = False) -> str:
    if isinstance(value, Raw):
        return value.text
    if isinstance(value, list):
        return f"[{', '.join(_inline(item, True) for item in value)}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_inline(item, True)}" for key, item in value.items()) + "}"
    is_text = isinstance(value, str)
    needs_escapes = is_text and (not value.isprintable() or ("'" in value and '"' not in value))
    plain = yaml.safe_dump(
        [value], default_flow_style=in_brackets, width=math.inf, allow_unicode=True
    )
    text = plain.rstrip("\n")[1:-1] if in_brackets else plain.rstrip("\n")[2:]
    return _quoted(value) if needs_escapes and text != value else text


def _quoted(text: str) -> str:
    return str(yaml.safe_dump(text, default_style='"', width=math.inf)).rstrip("\n")


def _long_text(start: str, text: str, indent: int) -> Iterator[str]:
    lines = _wrap(text, _FOLD_AT - indent)
    if text.isprintable() and " ".join(lines) == text and max(map(len, lines)) + indent <= WIDTH:
        yield f"{start} >-"
    else:  # in quotes, a \ at the end of a line joins it to the next with no space
        yield start
        pieces = (text[at : at + 10] for at in range(0, len(text), 10))
        escaped = [_quoted(piece)[1:-1].replace(" ", "\\x20") for piece in pieces]
        lines = _wrap(" ".join(escaped), _FOLD_AT)
        lines = ('"' + "\\\n".join(line.replace(" ", "") for line in lines) + '"').split("\n")
    yield from (" " * indent + line for line in lines)
