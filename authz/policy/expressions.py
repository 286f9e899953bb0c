"""CEL, compiled once and evaluated over values that it can hold without loss."""

import hashlib
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

from cel_expr_python import cel
from cel_expr_python.ext import ext_strings

from authz.base import strict_json
from authz.base.cache import Cache
from authz.electric.literals import is_storable
from authz.policy.cel_reads import Reads
from authz.policy.cel_tree_pb2 import Expr, Serialized

Variables = Mapping[str, Any]

TIMES = ("today", "sync_start")
_TEXT_MAPS = ("path", "params", "query", "headers")
_MAPS = ("claims", "facts", *_TEXT_MAPS)
_MAX_DEPTH = 32
_MAX_KEY = 600  # characters; an expression that reads more is worked out each time
_SHORT = 100
_ABSENT = object()
_MISSING_KEY = re.compile(r'Key not found in map : "(.+)"')
_NOT_JSON = "json.decode was given text that is not usable JSON"
# What expressions gave, by their source and everything that they read, the time included.
_results: Cache[tuple[str, str], Any] = Cache()


class Failed(Exception):
    """An expression has no usable value. The message holds none of the data."""

    def __init__(self, cause: object, part: str = "") -> None:
        """`part` names the expression in its rule, as `when` does."""
        self.cause, self.part = str(cause), part
        super().__init__(f"{part}: {cause}" if part else self.cause)


class MissingInput(Exception):
    """An expression read a query parameter or a header that the client did not send."""


class NeedsFact(Exception):
    """An expression has no value until the fact that this names is worked out."""


class _Unknown(NamedTuple):
    fact: str


class _Abridged:
    """Its repr, which is what a key of `_results` is made of, is a digest of its contents."""

    digest: str

    def __repr__(self) -> str:
        return self.digest


class _List(_Abridged, list[Any]):
    pass


class _Map(_Abridged, dict[Any, Any]):
    pass


def abridged(value: Any) -> Any:
    """An equal value. If it is long, it no longer makes a key too long. It must not change."""
    if type(value) not in (list, dict) or len(text := repr(value)) <= _SHORT:
        return value
    short = _List(value) if isinstance(value, list) else _Map(value)
    short.digest = f"<{hashlib.sha256(text.encode(errors='backslashreplace')).hexdigest()}>"
    return short


@cache
def _environment(answered: bool) -> cel.Env:
    variables = dict.fromkeys(_TEXT_MAPS, cel.Type.Map(cel.Type.STRING, cel.Type.STRING))
    any_map = cel.Type.Map(cel.Type.STRING, cel.Type.DYN)
    variables |= dict.fromkeys(("claims", "facts", "header"), any_map)
    variables |= dict.fromkeys(("issuer", "tenant"), cel.Type.STRING)
    variables |= dict.fromkeys(TIMES, cel.Type.TIMESTAMP)
    if answered:
        variables["answer"] = cel.Type.DYN
    decode = cel.Overload("json_decode", cel.Type.DYN, [cel.Type.STRING], impl=_decode_json)
    return cel.NewEnv(
        variables=variables,
        extensions=[ext_strings.ExtStrings()],
        functions=[cel.FunctionDecl("json.decode", [decode])],
    )


def _decode_json(text: str) -> Any:
    try:
        return for_cel(strict_json.loads(text.encode()))
    except (ValueError, Failed):
        raise ValueError(_NOT_JSON) from None


@lru_cache(4096)
def _compile(source: str, answered: bool) -> cel.Expression:
    try:
        return _environment(answered).compile(source)
    except RuntimeError as error:
        cause = str(error).split("\n")[0].split("<input>:")[-1].replace(" (in container '')", "")
        known = f"{', '.join((*_MAPS, 'issuer', 'tenant', *TIMES))} and, after an ask, answer"
        if "undeclared" in cause:
            cause += f"; expressions see {known}, and text needs quotes"
        raise ValueError(f"is not valid CEL, at {cause}") from None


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


@lru_cache(4096)
def _reads_of(source: str, answered: bool) -> Reads:
    checked = Serialized.FromString(_compile(source, answered).serialize()).checked
    reads = Reads(Expr.FromString(checked.expr))
    try:
        _compile(source.replace("//", "@@"), answered)  # which is valid only inside quotes
    except ValueError:
        raise ValueError(
            "a // comment can swallow the next lines in YAML; use # above it"
        ) from None
    if ("facts", None) in reads.certain or "facts" in reads.tested:
        raise ValueError("read a fact by its name, as in facts.staff; each one is always there")
    return reads


def _inputs_of(reads: Reads) -> list[tuple[str, list[str | None]]]:
    """Each variable that an expression must be given, with its keys; with none, all of it."""
    whole = {v for v, key in reads.possible if key is None or v not in _MAPS}
    return [
        (variable, [] if variable in whole else [k for v, k in reads.possible if v == variable])
        for variable in dict.fromkeys(read.variable for read in reads.possible)
    ]


class Expression:
    def __init__(self, source: str, answered: bool = False, condition: bool = False) -> None:
        self.source = source
        self._program, reads = _compile(source, answered), _reads_of(source, answered)
        if condition and self._program.return_type().name() not in ("BOOL", "DYN"):
            raise ValueError("must be a condition that is true or false")
        self.reads, self.values_read = reads.certain, reads.values_read
        self.variables = {read.variable for read in reads.certain}
        # The (variable, key) pairs that it spells out.
        self.names = [(v, key) for v, key in reads.certain if key is not None and v in _MAPS]
        self.facts = [key for variable, key in self.names if variable == "facts"]
        self.columns, self.has_upper_limit = reads.columns, reads.has_upper_limit
        self.tree, self.words, self.issuers_named = reads.tree, reads.words, reads.issuers_named
        self.constants = reads.constants
        self.suffix = reads.suffix  # the text that it adds last, as in `tenant + ".example"`
        self._only_name = self.names[0] if reads.only and self.names else None
        self._given = _inputs_of(reads)

    def value(self, variables: Variables) -> Any:
        if self.source == "[]":  # the input of most facts
            return []
        if self._only_name:  # such as claims.sub, which needs no CEL
            variable, key = self._only_name
            if type(text := variables[variable].get(key)) is str:
                return for_cel(text)
            if variable == "facts":
                if key not in variables["facts"]:
                    raise NeedsFact(key)
                return variables["facts"][key]
        result = self._result(variables)
        if type(result) is _Unknown:
            raise NeedsFact(result.fact)
        return result

    def _result(self, variables: Variables) -> Any:
        read = {}
        for variable, keys in self._given:
            if (whole := variables.get(variable, _ABSENT)) is not _ABSENT:
                read[variable] = {k: whole[k] for k in keys if k in whole} if keys else whole
        try:
            key_text = repr(read)
        except RecursionError:
            raise Failed("a value is nested too deeply") from None
        if len(key_text) > _MAX_KEY:
            return self._evaluate(read)
        try:
            return _results[self.source, key_text]
        except KeyError:
            result = _results[self.source, key_text] = self._evaluate(read)
            return result

    def _evaluate(self, variables: dict[str, Any]) -> Any:
        try:
            result = self._program.eval(data=for_cel(variables))
            value = result.plain_value()
        except (RuntimeError, ValueError):
            raise Failed("it could not be evaluated") from None
        if result.type() != cel.Type.ERROR:
            return abridged(value)
        return self._after_error(str(value), variables)

    def _after_error(self, error: str, variables: dict[str, Any]) -> _Unknown:
        """The fact to work out first, or else it raises. CEL gives an error only as text."""
        missing = _MISSING_KEY.search(error)
        key = missing[1] if missing else ""
        # Even where something else went wrong first: beside && or ||, a fact may settle it.
        if unknown := [name for name in self.facts if name not in variables["facts"]]:
            return _Unknown(key if key in unknown else unknown[0])
        for variable, kind in (("query", "query parameter"), ("headers", "header")):
            if (variable, key) in self.names and key not in variables.get(variable, ()):
                raise MissingInput(f"the {kind} {key}")
        # Name a missing key only if the policy spells it; a computed one is data.
        if key and key in self.words:
            may_be_dropped = key.startswith(("email", "phone"))
            raise Failed(f"{key} is missing{', or is not verified' if may_be_dropped else ''}")
        if "tenant" in self.variables and "tenant" not in variables:
            raise Failed("this caller's issuer has no {tenant}")
        if error.endswith(_NOT_JSON):
            raise Failed(_NOT_JSON)
        raise Failed("a value is missing or has the wrong type")

    def holds(self, variables: Variables) -> bool:
        value = self.value(variables)
        if not isinstance(value, bool):
            raise Failed("it is not true or false")
        return value
