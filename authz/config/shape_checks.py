"""Mistakes in the shapes and their rules."""

import re
from collections.abc import Iterator

from authz.config import authorizer_checks
from authz.config.document import Location
from authz.config.findings import Problems, under
from authz.electric.filters import parse_filter, placeholders, subquery_columns
from authz.electric.identifiers import parse_table
from authz.electric.sql import BadSql, condition_text, has_line_comment
from authz.policy.expressions import Expression
from authz.policy.routes import Routes, captures_of
from authz.settings.model import Config, Filter, Rule, Shape

_Source = tuple[Location, str | None, bool, bool]  # and: it sees the answer, it is a condition


def problems(config: Config) -> Problems:
    yield from _paths(config)
    for name, rules in config.rule_sets.items():
        for index, rule in enumerate(rules):
            yield from under(("rule_sets", name, index), _rule(rule, config))
    for name, shape in config.shapes.items():
        yield from under(("shapes", name), _shape(shape, config))
        for index, rule in enumerate(shape.rules):
            at = config.rule_location(name, index)
            if not shape.rule_set:
                yield from under(at, _rule(rule, config))
            for inside, message in under(at, _rule_in_shape(rule, shape, config.path_of(name))):
                yield inside, f"for shape {name}: {message}" if shape.rule_set else message


def _paths(config: Config) -> Problems:
    reserved: Routes[str] = Routes()
    reserved.add(config.shape_path, "")
    routes: Routes[list[str]] = Routes()
    sharing: dict[str, list[str]] = {}
    for name, shape in config.shapes.items():
        at, path = ("shapes", name, "path"), config.path_of(name)
        captures = captures_of(path)
        at_gatekeeper = f"{path}/".startswith(f"{config.prefix}/gatekeeper/")
        if at_gatekeeper or path.startswith("/{") or (captures and reserved.overlapping(path)):
            yield (
                at,
                "cannot be under /gatekeeper, start with a capture, or capture /v1/shape",
            )
        if len(set(captures)) < len(captures):
            yield at, "two captures have the same name"
        for other in (other for names in routes.overlapping(path) for other in names):
            same_table = parse_table(config.shapes[other].table) == parse_table(shape.table)
            if same_table or config.path_of(other) != path:
                yield at, f"overlaps the path of shape {other}; only other tables can share one"
        sharing.setdefault(path, []).append(name)
        routes.add(path, sharing[path])


def _within(inner: list[str] | None, outer: list[str] | None) -> bool:
    return not inner or not outer or set(inner) <= set(outer)


def _shape(shape: Shape, config: Config) -> Problems:
    if shape.rule_set and shape.rule_set not in config.rule_sets:
        defined = ", ".join(config.rule_sets) or "none"
        yield ("rules",), f"must be a list, or the name of a rule set (defined: {defined})"
    if not _within(shape.columns, shape.queryable_columns):
        yield ("queryable_columns",), "must include every one of columns, as Electric requires"
    if shape.client_where == "narrow" and not config.electric.url:
        yield (
            ("client_where",),
            "needs electric.url: it lets callers make shapes whose handles collide",
        )
    for name in set(shape.query) & set(config.electric.pass_params):
        yield ("query",), f"{name} is in electric.pass_params, and so would reach Electric"


def _filters(rule: Rule) -> Iterator[tuple[Location, Rule | Filter]]:
    yield (), rule
    yield from ((("and", index), one) for index, one in enumerate(rule.and_))


def _sources(rule: Rule) -> Iterator[_Source]:
    asks = bool(rule.ask)
    for at, one in _filters(rule):
        yield (*at, "when"), one.when, asks and bool(at), True
        yield from (((*at, "params", i), text, asks, False) for i, text in enumerate(one.params))
    if rule.ask:
        yield ("ask", "input"), rule.ask.input, False, False
        yield ("ask", "allow"), rule.ask.allow, True, True


def _rule(rule: Rule, config: Config) -> Problems:
    if bool(rule.where) == rule.all_rows:
        yield (), "a rule needs either where or all_rows: true"
    for at, one in _filters(rule):
        yield from under(at, _where(one.where, one.params))
    for at, source, answered, is_condition in _sources(rule):
        try:
            if source:
                Expression(source, answered, is_condition)
        except ValueError as error:
            yield at, str(error)
    if rule.ask:
        yield from under(("ask",), authorizer_checks.known(rule.ask, config))
        if not (rule.ask.allow or any(re.search(r"\banswer\b", p) for p in rule.params)):
            yield ("ask",), "nothing reads the answer, so it could not refuse; add allow"


def _where(where: str | None, params: list[str]) -> Problems:
    try:
        if has_line_comment(where or ""):
            yield ("where",), "a -- comment can swallow the next lines in YAML; use # above it"
        used = placeholders(where).keys()
    except BadSql as error:
        yield ("where",), f"is not one SQL condition: it {error}"
        return
    given = set(range(1, len(params) + 1))
    for number in sorted(used - given):
        yield ("where",), f"${number} has no parameter; add it to params"
    for number in sorted(given - used):
        yield ("params", number - 1), f"where has no ${number}; use it there, without quotes"


def _rule_in_shape(rule: Rule, shape: Shape, path: str) -> Problems:
    if not _within(rule.columns, shape.columns or shape.queryable_columns):
        yield ("columns",), "a rule can only narrow its shape's columns"
    if not _within(rule.queryable_columns, shape.queryable_columns or shape.columns):
        yield ("queryable_columns",), "a rule can only narrow its shape's queryable columns"
    if not _within(rule.columns or shape.columns, rule.queryable_columns):
        yield ("queryable_columns",), "must include every one of columns, as Electric requires"
    if rule.and_ or shape.client_where == "narrow":
        for at, one in _filters(rule):
            yield from under((*at, "where"), _joinable(one.where))
    if shape.client_where == "narrow" and any(map(_has_subquery, rule.wheres)):
        yield (
            (),
            "a subquery cannot go with client_where: narrow, as a client's filter could then stall "
            "Electric or learn of others' rows; ask a postgres authorizer for the IDs instead",
        )
    declared = {"path": captures_of(path), "query": shape.query, "headers": shape.headers}
    for at, source, answered, _ in _sources(rule):
        for variable, name in _names(source, answered):
            if name in declared.get(variable, [name]):
                continue
            if variable == "path":
                yield at, f"the shape's path has no {{{name}}}"
            else:
                advice = (
                    ", in lower case here" if name != name.lower() and variable == "headers" else ""
                )
                yield at, f"the shape does not declare {name}; list it in {variable}{advice}"


def _names(source: str | None, answered: bool) -> list[tuple[str, str]]:
    try:
        return Expression(source, answered).names if source else []
    except ValueError:  # reported with the rule
        return []


def _has_subquery(where: str) -> bool:
    try:
        return bool(subquery_columns(where))
    except BadSql:  # reported with the rule
        return False


def _joinable(where: str | None) -> Problems:
    try:
        condition = parse_filter(where or "true")
    except BadSql:  # reported with the rule
        return
    try:
        condition_text(condition)
    except BadSql as error:
        yield (), f"cannot be joined to another filter: it {error}"
