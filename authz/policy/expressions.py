"""CEL, compiled once and evaluated over values that it can hold without loss."""

import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

from cel_expr_python import cel
from cel_expr_python.ext import ext_strings

from authz.electric.literals import is_storable
from authz.recent import Recent

Variables = Mapping[str, Any]

_TEXT_MAPS = ("path", "params", "query", "headers")
_MAX_DEPTH = 32
_STRING = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_MISSING_KEY = re.compile(r'Key not found in map : "(.+)"')
_KEY = r"""(?:\.([A-Za-z_]\w*+)(?!\s*\()|\["([^"\\]*)"\]|\['([^'\\]*)'\])"""
_USE = re.compile(rf"\b(claims|issuer|answer|{'|'.join(_TEXT_MAPS)})\b{_KEY}?")
_NAMED = re.compile(rf"""(?<![\w."'/])({"|".join(_TEXT_MAPS)}|claims){_KEY}""")
_TESTED = re.compile(rf"""["']([^"'\\]*)["']\s+in\s+({"|".join(_TEXT_MAPS)})\b(?![.\[])""")

# By an expression's source and everything that it read. CEL has no clock, so that is all.
_results: Recent[tuple[str, str], tuple[Any]] = Recent(20_000)
_MAX_REMEMBERED = 600


class Failed(Exception):
    """An expression has no usable value. The message holds none of the data."""


class MissingInput(Exception):
    """An expression read a query parameter or a header that the client did not send."""


@cache
def _environment(answered: bool) -> cel.Env:
    variables = dict.fromkeys(_TEXT_MAPS, cel.Type.Map(cel.Type.STRING, cel.Type.STRING))
    variables |= {"claims": cel.Type.Map(cel.Type.STRING, cel.Type.DYN), "issuer": cel.Type.STRING}
    if answered:
        variables["answer"] = cel.Type.DYN
    return cel.NewEnv(variables=variables, extensions=[ext_strings.ExtStrings()])


@lru_cache(4096)
def _compile(source: str, answered: bool) -> cel.Expression:
    try:
        return _environment(answered).compile(source)
    except RuntimeError as error:
        cause = str(error).split("\n")[0].split("<input>:")[-1].replace(" (in container '')", "")
        known = "claims, issuer, path, params, query, headers and, after an ask, answer"
        advice = f"; expressions see {known}, and text needs quotes" * ("undeclared" in cause)
        raise ValueError(f"is not valid CEL, at {cause}{advice}") from None


def for_cel(value: Any, depth: int = 0) -> Any:
    """CEL would cut text at a NUL, so that is refused; integers too large for it become text."""
    if isinstance(value, str):
        if not is_storable(value):
            raise Failed("a value holds a NUL or text that is not Unicode")
        return value
    if depth > _MAX_DEPTH:
        raise Failed("a value is nested too deeply")
    if isinstance(value, dict):
        return {for_cel(key): for_cel(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [for_cel(item, depth + 1) for item in value]
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        return str(value)
    return value


def _key(match: re.Match[str]) -> str | None:
    return next((key for key in match.groups()[1:] if key is not None), None)


def _may_read(source: str) -> dict[str, set[str] | None]:
    """The keys of each variable that could be read; None for all of it.

    This must never be too few, or `has()` would be false for a claim that is there. So a mention
    counts even inside quotes, and one that is not plainly of one key counts as all.
    """
    found: dict[str, set[str] | None] = {}
    for start in (word.start() for word in re.finditer(r"\b[a-z]", source)):
        if use := _USE.match(source, start):
            keys, key = found.get(use[1], set()), _key(use)
            is_whole = keys is None or key is None or use[1] == "answer"
            found[use[1]] = None if is_whole else {*(keys or ()), key or ""}
    return found


class Expression:
    def __init__(self, source: str, answered: bool = False, condition: bool = False) -> None:
        if "//" in _STRING.sub("", source):
            raise ValueError("a // comment can swallow the next lines in YAML; use # above it")
        self.source = source
        self._program = _compile(source, answered)
        if condition and self._program.return_type().name() not in ("BOOL", "DYN"):
            raise ValueError("must be a condition that is true or false")
        self._reads = list(_may_read(source).items())
        # The (variable, key) pairs that it spells out.
        self.names = [(use[1], _key(use) or "") for use in _NAMED.finditer(source)]
        self.names += [(test[2], test[1]) for test in _TESTED.finditer(source)]
        self._only_name = self.names[0] if _NAMED.fullmatch(source.strip()) else None

    def value(self, variables: Variables) -> Any:
        if self._only_name:  # such as claims.sub, which needs no CEL
            variable, key = self._only_name
            if type(text := variables[variable].get(key)) is str:
                return for_cel(text)
        read = {}
        for variable, keys in self._reads:
            if (whole := variables.get(variable, _ABSENT)) is not _ABSENT:
                read[variable] = {k: whole[k] for k in keys if k in whole} if keys else whole
        try:
            key_text = repr(read)
        except RecursionError:
            raise Failed("a value is nested too deeply") from None
        if len(key_text) > _MAX_REMEMBERED:
            return self._evaluate(read)
        result = _results.get((self.source, key_text))
        if result is None:
            result = (self._evaluate(read),)
            _results.put((self.source, key_text), result)
        return result[0]

    def _evaluate(self, variables: dict[str, Any]) -> Any:
        try:
            result = self._program.eval(data=for_cel(variables))
            value = result.plain_value()
        except (RuntimeError, ValueError):
            raise Failed("it could not be evaluated") from None
        if result.type() != cel.Type.ERROR:
            return value
        missing = _MISSING_KEY.search(str(value))
        key = missing[1] if missing else ""
        for variable, kind in (("query", "query parameter"), ("headers", "header")):
            if (variable, key) in self.names and key not in variables.get(variable, ()):
                raise MissingInput(f"the {kind} {key}")
        # Name a missing key only if the policy spells it; a computed one is data.
        if key and key in re.split(r"""[\s.,()\[\]"']+""", self.source):
            raise Failed(f"{key} is missing")
        raise Failed("a value is missing or has the wrong type")

    def holds(self, variables: Variables) -> bool:
        value = self.value(variables)
        if not isinstance(value, bool):
            raise Failed("it is not true or false")
        return value


_ABSENT = object()
