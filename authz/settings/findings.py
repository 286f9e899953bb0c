"""What the checks of a configuration share. Each gives the place of a mistake, and a message."""

import difflib
import importlib.util
import re
from collections.abc import Callable, Iterator

from authz.base import key_text

Location = tuple[str | int, ...]
Problems = Iterator[tuple[Location, str]]

NEEDS_HTTPS = "must be https:// off loopback; on a network you trust, set insecure_http: true"


def under(prefix: Location, found: Problems) -> Problems:
    return (((*prefix, *at), message) for at, message in found)


def nearest(name: str, names: list[str]) -> str:
    by_lower = {other.lower(): other for other in names}
    close = difflib.get_close_matches(name.lower(), by_lower, 1, 0.75)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def failing(at: Location, attempt: Callable[..., object], *args: object) -> Problems:
    try:
        attempt(*args)
    except ValueError as error:
        yield at, str(error)


def header_values(at: Location, values: dict[str, str]) -> Problems:
    for name, value in values.items():
        if not (value.isascii() and value.isprintable()):
            yield (*at, name), "must be one line of ASCII text, as it is sent in a header"


def unfilled(at: Location, text: str | None, filled_in: tuple[str, ...] = ()) -> Problems:
    for placeholder in re.findall(r"\{[A-Za-z_][\w.-]{0,30}\}", text or ""):
        if placeholder not in filled_in:
            only = f"; only {' or '.join(filled_in)} is" if filled_in else ""
            yield at, f"write the value in place of {placeholder}, which is not filled in{only}"


def needs_extra(at: Location, module: str, extra: str) -> Problems:
    if not importlib.util.find_spec(module):
        yield at, f"needs the {extra} extra; install electric-authz[{extra}]"


def authority(at: Location, ca: str | None) -> Problems:
    if ca:
        yield from failing(at, key_text.authorities, ca)
