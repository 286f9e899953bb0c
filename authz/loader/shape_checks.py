"""Mistakes in the shapes and their rules."""

import contextlib
from collections.abc import Iterator

from authz.electric.corrections import Correction
from authz.electric.filters import placeholders, subquery_columns
from authz.electric.identifiers import parse_table
from authz.electric.sql import BadSql, has_line_comment
from authz.loader import authorizer_checks, fact_checks
from authz.loader.fact_checks import CelSource
from authz.policy.catalog import Routes
from authz.policy.expressions import Failed
from authz.policy.rules import captures_of
from authz.settings.findings import Location, Problems, under
from authz.settings.model import Config
from authz.settings.shapes import Filter, Rule, Shape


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
            for inside, message in under(at, _rule_in_shape(rule, name, config)):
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
            yield at, "cannot be under /gatekeeper, start with a capture, or capture /v1/shape"
        if len(set(captures)) < len(captures):
            yield at, "two captures have the same name"
        for other in (other for names in routes.overlapping(path) for other in names):
            if config.path_of(other) != path:
                yield at, f"overlaps the path of shape {other}; make the two equal, or distinct"
            elif _are_asked_for_alike(shape, config.shapes[other]):
                yield at, f"overlaps the path of shape {other}, of this table; give each a match"
        sharing.setdefault(path, []).append(name)
        routes.add(path, sharing[path])


def _are_asked_for_alike(one: Shape, other: Shape) -> bool:
    return parse_table(one.table) == parse_table(other.table) and one.match == other.match


def _within(inner: list[str] | None, outer: list[str] | None) -> bool:
    return not inner or not outer or set(inner) <= set(outer)


def _shape(shape: Shape, config: Config) -> Problems:
    if shape.rule_set and shape.rule_set not in config.rule_sets:
        defined = ", ".join(config.rule_sets) or "none"
        yield ("rules",), f"must be a list, or the name of a rule set (defined: {defined})"
    if not _within(shape.columns, shape.queryable_columns):
        yield ("queryable_columns",), "must include every one of columns, as Electric requires"
    if shape.client_where == "narrow" and config.electric.is_off:
        message = "needs electric.url: it lets callers make shapes whose handles collide"
        yield ("client_where",), message
    if shape.stale_cookie == "ignore" and not shape.anonymous:
        yield ("stale_cookie",), "makes a caller anonymous, so it needs anonymous: true"
    for key, names in (("query", shape.query), ("match", shape.match)):
        for electric in config.all_electrics.values():
            for name in set(names) & set(electric.pass_params):
                yield (key,), f"{name} is in electric.pass_params, and so would reach Electric"


def _filters(rule: Rule) -> Iterator[tuple[Location, Rule | Filter]]:
    yield (), rule
    yield from ((("and", index), one) for index, one in enumerate(rule.and_))


def sources_of(rule: Rule, config: Config) -> Iterator[CelSource]:
    asks = bool(rule.ask)
    for at, one in _filters(rule):
        if one.when:
            yield CelSource((*at, "when"), one.when, asks and bool(at), is_condition=True)
        yield from (CelSource((*at, "params", i), text, asks) for i, text in enumerate(one.params))
    placed = (("schema", rule.schema_), ("electric", rule.electric))
    yield from (CelSource((key,), text, asks) for key, text in placed if text)
    for source in fact_checks.sources_of_ask(rule.ask, config):
        yield source._replace(at=("ask", *source.at))


def _rule(rule: Rule, config: Config) -> Problems:
    if bool(rule.where) == rule.all_rows:
        yield (), "a rule needs either where or all_rows: true"
    for at, one in _filters(rule):
        yield from under(at, _where(one.where, one.params))
    sources = list(sources_of(rule, config))
    for source in sources:
        yield from fact_checks.expression(source, config)
    if rule.electric and not config.electrics:
        yield ("electric",), "there are no electrics to choose from; add them"
    elif (compiled := CelSource((), rule.electric or "").compiled()) and not compiled.variables:
        with contextlib.suppress(Failed):
            if str(compiled.value({})) not in config.electrics:
                yield ("electric",), f"is not one of electrics ({', '.join(config.electrics)})"
    if rule.ask:
        yield from under(("ask",), authorizer_checks.known(rule.ask.authorizer, config))
        if not (rule.ask.allow or any(map(fact_checks.may_read_answer, sources))):
            yield ("ask",), "nothing reads the answer, so it could not refuse; add allow"


def _where(where: str | None, params: list[str]) -> Problems:
    try:
        if has_line_comment(where or ""):
            yield ("where",), "a -- comment can swallow the next lines in YAML; use # above it"
        used = placeholders(where).keys()
    except BadSql as error:
        yield ("where",), f"is not one SQL condition: it {error}"
        return
    try:
        if where and 0 not in used:
            Correction(where)
    except BadSql as error:
        yield ("where",), f"Electric would change its meaning: it {error}"
    given = set(range(1, len(params) + 1))
    for number in sorted(used - given):
        yield ("where",), f"${number} has no parameter; add it to params"
    for number in sorted(given - used):
        yield ("params", number - 1), f"where has no ${number}; use it there, without quotes"


def _rule_in_shape(rule: Rule, shape_name: str, config: Config) -> Problems:
    shape = config.shapes[shape_name]
    if not _within(rule.columns, shape.columns or shape.queryable_columns):
        yield ("columns",), "a rule can only narrow its shape's columns"
    if not _within(rule.queryable_columns, shape.queryable_columns or shape.columns):
        yield ("queryable_columns",), "a rule can only narrow its shape's queryable columns"
    if not _within(rule.columns or shape.columns, rule.queryable_columns):
        yield ("queryable_columns",), "must include every one of columns, as Electric requires"
    if rule.schema_ and parse_table(shape.table).schema != "public":
        yield ("schema",), "the shape's table names a schema too; leave that one out"
    if shape.client_where == "narrow" and any(map(_has_subquery, rule.wheres)):
        yield (
            (),
            "a subquery cannot go with client_where: narrow, as a client's filter could then stall "
            "Electric or learn of others' rows; make the IDs a fact instead",
        )
    yield from _undeclared_inputs(rule, shape, config.path_of(shape_name), config)


def _undeclared_inputs(rule: Rule, shape: Shape, path: str, config: Config) -> Problems:
    declared = {"path": captures_of(path), "query": shape.query, "headers": shape.headers}
    for source in sources_of(rule, config):
        for variable, name, through in fact_checks.names_read(source, config):
            if variable == "sync_start" and not config.period_of(shape):
                yield (
                    source.at,
                    f"only a shape with history has sync_start{through}; set a duration",
                )
            if name in declared.get(variable, [name]):
                continue
            if variable == "path":
                yield source.at, f"the shape's path has no {{{name}}}{through}"
                continue
            advice = f"list it in {variable}"
            if name != name.lower() and variable == "headers":
                advice += ", in lower case here"
            yield source.at, f"the shape does not declare {name}{through}; {advice}"


def _has_subquery(where: str) -> bool:
    try:
        return bool(subquery_columns(where))
    except BadSql:  # reported with the rule
        return False
