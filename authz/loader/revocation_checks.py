"""Which rules do not take rows back when a caller's access ends.

Electric serves a shape's log to whoever has that shape. With a subquery, a removed member's shape
stays the same, and its log still has the rows. With a list, the shape itself changes.
"""

from collections.abc import Iterator

from postgast import pg_query_pb2 as pg

from authz.electric.filters import parse_filter, placeholders_in
from authz.electric.sql import walk
from authz.loader.fact_checks import CelSource, names_read
from authz.policy.expressions import Expression
from authz.settings.findings import Location, Problems
from authz.settings.model import Config
from authz.settings.shapes import Rule


def warnings(config: Config) -> Problems:
    fallbacks: dict[Location, None] = {}
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            at, tables = config.rule_location(name, index), sorted(set(_memberships(rule)))
            if tables and any(_limits_a_list(one, config) for one in shape.rules[:index]):
                fallbacks[at] = None
            elif tables:
                yield (
                    at,
                    f"does not revoke: if a caller loses their row of {' or '.join(tables)}, even "
                    "a fresh sync has the rows that it gave them; make the subquery a fact, and "
                    "write = ANY($n) in its place",
                )
    if fallbacks:
        others = f", and so do {len(fallbacks) - 1} more like it" if len(fallbacks) > 1 else ""
        yield (
            next(iter(fallbacks)),
            f"falls back to a subquery when a caller's list is too long{others}; that does not "
            "revoke, so set history to bound it, or remove the rule to refuse such callers",
        )


def _memberships(rule: Rule) -> Iterator[str]:
    """The tables of the subqueries that look up one value of the caller's, and not a list."""
    for condition in map(parse_filter, rule.wheres):
        is_list = placeholders_in(condition)
        for select in (part for part in walk(condition) if isinstance(part, pg.SelectStmt)):
            own = list(walk(select, skip="subselect"))
            if any(isinstance(part, pg.ParamRef) and not is_list[part.number] for part in own):
                yield from (part.relname for part in own if isinstance(part, pg.RangeVar))


def _limits_a_list(rule: Rule, config: Config) -> bool:
    """Whether its `when` puts an upper limit on a fact that it sends as a list."""
    if not (rule.when and rule.where):
        return False
    is_list = placeholders_in(parse_filter(rule.where))
    lists = (source for number, source in enumerate(rule.params, 1) if is_list[number])
    sent = {name for source in lists for name in Expression(source, bool(rule.ask)).facts}
    names = names_read(CelSource((), rule.when), config)
    read = {name for variable, name, _ in names if variable == "facts"}
    facts = [config.facts[name].value for name in read if name in config.facts]
    conditions = (Expression(text, answered=True) for text in (rule.when, *facts))
    return bool(read & sent) and any(one.has_upper_limit for one in conditions)
