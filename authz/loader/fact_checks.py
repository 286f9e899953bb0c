"""Mistakes in facts, and what an expression reads by way of them."""

import graphlib
from collections.abc import Iterator
from typing import NamedTuple

from authz.loader import authorizer_checks
from authz.policy.expressions import TIMES, Expression
from authz.settings.findings import Location, Problems, nearest, under
from authz.settings.issuers import KeyFrom
from authz.settings.model import Config
from authz.settings.shapes import Ask, Fact


class CelSource(NamedTuple):
    """An expression in the file."""

    at: Location
    text: str
    sees_answer: bool = False
    is_condition: bool = False

    def compiled(self) -> Expression | None:
        """None if it is faulty, which `expression` reports."""
        try:
            return Expression(self.text, self.sees_answer)
        except ValueError:
            return None


def sources_of_call(call: Ask | Fact | KeyFrom, config: Config) -> Iterator[CelSource]:
    yield CelSource(("input",), call.input)
    if call.authorizer in config.authorizers:
        for text in config.authorizers[call.authorizer].extra_inputs.values():
            # A faulty one is reported with its authorizer.
            if (setting := CelSource(("authorizer",), text)).compiled():
                yield setting


def sources_of_ask(ask: Ask | None, config: Config) -> Iterator[CelSource]:
    if ask:
        yield from sources_of_call(ask, config)
    if ask and ask.allow:
        yield CelSource(("allow",), ask.allow, sees_answer=True, is_condition=True)


def _sources_of_fact(fact: Fact, config: Config) -> Iterator[CelSource]:
    if fact.authorizer:
        yield from sources_of_call(fact, config)
    yield CelSource(("value",) if fact.authorizer else (), fact.value, bool(fact.authorizer))


def expression(source: CelSource, config: Config) -> Problems:
    try:
        compiled = Expression(source.text, source.sees_answer, source.is_condition)
    except ValueError as error:
        may_be_split = "params" in source.at and source.text.count("(") > source.text.count(")")
        advice = '; YAML splits a [list] at each comma, so put "quotes" around the expression'
        yield source.at, f"{error}{advice if may_be_split else ''}"
        return
    if "header" in compiled.variables and source.at != ("require",):
        yield source.at, "only an issuer's require sees header, the token's; did you mean headers?"
    for name in compiled.facts:
        if name not in config.facts:
            advice = nearest(name, list(config.facts)) or "; add it under facts"
            yield source.at, f"there is no fact {name}{advice}"


def may_read_answer(source: CelSource) -> bool:
    compiled = source.compiled()
    return not compiled or "answer" in compiled.variables


def with_facts(source: CelSource, config: Config) -> Iterator[tuple[Expression, str]]:
    """Its expression and those of the facts that it reads, with the words that name the fact."""
    pending, seen = [(source, "")], set()
    while pending:
        one, through = pending.pop()
        if not (compiled := one.compiled()):
            continue
        yield compiled, through
        for name in compiled.facts:
            if name in config.facts and name not in seen:
                seen.add(name)
                inner = _sources_of_fact(config.facts[name], config)
                pending += [(part, f", which the fact {name} reads") for part in inner]


def names_read(source: CelSource, config: Config) -> Iterator[tuple[str, str, str]]:
    """Each variable and key, with the words that say which fact reads it, if one does."""
    for compiled, through in with_facts(source, config):
        whole = [(name, "") for name in (*TIMES, "tenant") if name in compiled.variables]
        for variable, name in (*whole, *compiled.names):
            yield variable, name, through


def problems(config: Config) -> Problems:
    reads: dict[str, list[str]] = {}
    for name, fact in config.facts.items():
        yield from under(("facts", name), _fact(fact, config))
        compiled = (source.compiled() for source in _sources_of_fact(fact, config))
        reads[name] = [other for one in compiled if one for other in one.facts]
    try:
        graphlib.TopologicalSorter(reads).prepare()
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        yield ("facts", circle[0]), f"facts cannot read each other in a circle: {', '.join(circle)}"


def _fact(fact: Fact, config: Config) -> Problems:
    *question, value = _sources_of_fact(fact, config)
    for source in (*question, value):
        yield from expression(source, config)
    if fact.authorizer:
        yield from authorizer_checks.known(fact.authorizer, config)
        if not may_read_answer(value):
            yield value.at, "does not read answer, so the authorizer would have no say"
    elif "input" in fact.model_fields_set:
        yield ("input",), "has no effect without an authorizer; name one"
