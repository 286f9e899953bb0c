"""CEL, compiled once and evaluated over values that it can hold without loss."""

import re
from functools import cache, lru_cache
from typing import Any

from cel_expr_python import cel
from cel_expr_python.ext import ext_strings

from authz.electric.literals import is_storable

_MAX_DEPTH = 32
_STRING = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_MISSING_KEY = re.compile(r'Key not found in map : "(.+)"')


class Failed(Exception):
    """An expression has no usable value. The message holds none of the data."""


@cache
def _environment(answered: bool) -> cel.Env:
    texts = cel.Type.Map(cel.Type.STRING, cel.Type.STRING)
    variables = {
        "claims": cel.Type.Map(cel.Type.STRING, cel.Type.DYN),
        "issuer": cel.Type.STRING,
        "path": texts,
        "params": texts,
    }
    if answered:
        variables["answer"] = cel.Type.DYN
    return cel.NewEnv(variables=variables, extensions=[ext_strings.ExtStrings()])


@lru_cache(4096)
def _compile(source: str, answered: bool) -> cel.Expression:
    try:
        return _environment(answered).compile(source)
    except RuntimeError as error:
        cause = str(error).split("\n")[0].split("<input>:")[-1].replace(" (in container '')", "")
        known = "claims, issuer, path, params and, after an ask, answer"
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


class Expression:
    def __init__(self, source: str, answered: bool = False, condition: bool = False) -> None:
        if "//" in _STRING.sub("", source):
            raise ValueError("a // comment can swallow the next lines in YAML; use # above it")
        self.source = source
        self._program = _compile(source, answered)
        if condition and self._program.return_type().name() not in ("BOOL", "DYN"):
            raise ValueError("must be a condition that is true or false")

    def value(self, variables: dict[str, Any]) -> Any:
        try:
            result = self._program.eval(data=variables)
            value = result.plain_value()
        except (RuntimeError, ValueError):
            raise Failed("it could not be evaluated") from None
        if result.type() == cel.Type.ERROR:
            missing = _MISSING_KEY.search(str(value))
            # Name a missing key only if the policy spells it; a computed one is data.
            if missing and missing[1] in re.split(r"""[\s.,()\[\]"']+""", self.source):
                raise Failed(f"{missing[1]} is missing")
            raise Failed("a value is missing or has the wrong type")
        return value

    def holds(self, variables: dict[str, Any]) -> bool:
        value = self.value(variables)
        if not isinstance(value, bool):
            raise Failed("it is not true or false")
        return value
