"""Fills in the templates beside this file, and has the filters that they use."""

import re
from collections.abc import Collection
from pathlib import Path

import jinja2


def quoted(text: str) -> str:
    """Quote a path or name. The formats escape differently, so special characters are refused."""
    if not re.fullmatch(r"[\w./@:+\[\] -]+", text, re.ASCII):
        raise ValueError(
            "a path or name has characters that are not safe in a proxy configuration; "
            "give a file's path, not its text, with only letters, digits and _ . / @ : + -"
        )
    return f'"{text}"'


def path_pattern(path: str) -> str:
    """A regular expression for a shape's path, as it is spelled in a request."""
    return re.sub(r"\{\w+\}", "[^/?]+", path).replace(".", "[.]")


def numbers_over(limit: int) -> str:
    """A regular expression for greater numbers, as Caddy and nginx cannot compare them."""
    digits = str(limit)
    longer = "[1-9]" + "[0-9]" * len(digits) + "[0-9]*"
    as_long = [
        f"{digits[:index]}[{int(digit) + 1}-9]{'[0-9]' * (len(digits) - index - 1)}"
        for index, digit in enumerate(digits)
        if digit != "9"
    ]
    return "|".join([longer, *as_long])


def all_but(names: Collection[str]) -> str:
    """A regular expression for the start of any other name, as Go's cannot look ahead."""
    firsts = sorted({name[0] for name in names if name}, key=lambda first: (first != "-", first))
    if not firsts:
        return "."
    branches = [f"[^{''.join(firsts)}]"] if "" in names else ["$", f"[^{''.join(firsts)}]"]
    branches += [first + all_but([n[1:] for n in names if n[:1] == first]) for first in firsts]
    return f"(?:{'|'.join(branches)})"


_environment = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    undefined=jinja2.StrictUndefined,
    variable_start_string="<<",  # braces belong to Caddy and Traefik
    variable_end_string=">>",
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_environment.filters |= {f.__name__: f for f in (quoted, numbers_over, all_but)}
_environment.tests["ip"] = lambda host: bool(re.fullmatch(r"[0-9.]+|.*:.*", host))


def fill_in(template: str, **values: object) -> str:
    return _environment.get_template(template).render(values)
