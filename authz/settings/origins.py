"""Origins, in which `*` stands for part or all of one label."""

import re
from functools import cache

from publicsuffixlist import PublicSuffixList

_LABEL = r"(?:[a-z0-9_-]*\*[a-z0-9_-]*|[a-z0-9_-]+)"
_ORIGIN = re.compile(
    rf"[a-z][a-z0-9+.-]*://({_LABEL}(?:\.{_LABEL})*\.?|\[[0-9a-f:]+\])(?::[0-9]+)?"
)


@cache
def _suffixes(only_icann: bool) -> PublicSuffixList:
    return PublicSuffixList(accept_unknown=False, only_icann=only_icann)


def _around_wildcard(origin: str) -> tuple[str, str]:
    """The last label that has a `*`, and the domain after it."""
    match = _ORIGIN.fullmatch(origin)
    before, _, after = (match[1] if match else "").rstrip(".").rpartition("*")
    end, _, domain = after.partition(".")
    return f"{before.rpartition('.')[2]}*{end}", domain


def _is_open_to_anyone(domain: str, only_icann: bool = False) -> bool:
    suffixes = _suffixes(only_icann)
    return not domain or bool(suffixes.is_public(domain) or suffixes.is_public(f"x.{domain}"))


def check_origin(origin: str) -> str:
    if origin != "*" and not _ORIGIN.fullmatch(origin):
        raise ValueError(
            "write an origin as browsers send it, such as https://app.example.com: "
            "lower case, with no path or final slash, and at most one * in a label"
        )
    if origin != "*" and "*" in origin:
        label, domain = _around_wildcard(origin)
        if _is_open_to_anyone(domain, only_icann=label != "*"):
            raise ValueError(
                "anyone can get a name under this public suffix; put the * under your own domain"
            )
    return origin


def is_on_shared_host(origin: str) -> bool:
    """Such as `https://*-team.vercel.app`, where others may be able to get a matching name."""
    return origin != "*" and "*" in origin and _is_open_to_anyone(_around_wildcard(origin)[1])


def pattern_of(origins: list[str]) -> str:
    """One regular expression for all, that every proxy reads alike."""
    spelled = {"*": "[a-z0-9_-]+", ".": "[.]", "+": "[+]", "[": r"\[", "]": r"\]"}
    return "^(?:" + "|".join("".join(spelled.get(c, c) for c in o) for o in origins) + ")$"
