"""What is valid, but probably not meant. What would let a stranger in is a risk instead."""

from collections.abc import Iterable, Iterator

from postgast import pg_query_pb2 as pg

from authz.base.key_text import trimmed
from authz.electric.filters import has_exists, parse_filter, placeholders_in
from authz.electric.sql import walk
from authz.loader.fact_checks import CelSource, names_read
from authz.policy.expressions import Expression, Failed
from authz.settings.findings import Location, Problems, under
from authz.settings.model import Config
from authz.settings.section import Mark, describe, reveal
from authz.settings.shapes import Rule, Shape


def warnings(config: Config) -> Problems:
    yield from _stray_characters(config)
    yield from _plain_stars(config)
    for name in sorted(config.rule_sets.keys() - {s.rule_set for s in config.shapes.values()}):
        yield ("rule_sets", name), "no shape uses it"
    subjects = sorted({issuer.subject_claim for issuer in config.login_issuers})
    subject = subjects[0] if subjects and "sub" not in subjects else None
    for name, shape in config.shapes.items():
        for index in range(len(shape.rules)):
            yield from under(config.rule_location(name, index), _rule(shape, index, subject))


def _rule(shape: Shape, index: int, subject: str | None) -> Problems:
    """`subject` is the claim that holds the user's ID, if no issuer has it in `sub`."""
    rule, is_last = shape.rules[index], index == len(shape.rules) - 1
    if not (is_last or rule.when or (rule.ask and rule.ask.allow)):
        yield (), "has no when, so the rules after it are never tried"
    when = rule.when if shape.anonymous else None
    if when and (not is_last or "null" in when) and _fails_for_visitors(when):
        yield (
            ("when",),
            "reads a claim that a visitor lacks, so visitors get 401 and no later rule; "
            "test for it with has(), as in !has(claims.sub)",
        )
    if subject and ("claims", "sub") in Expression(rule.when or "true").names:
        yield ("when",), f"reads claims.sub, but your users' ID is claims.{subject}"
    yield from ((("where",), message) for message in _where(rule))


def _stray_characters(config: Config) -> Problems:
    """They may be meant, if the other side was given the same."""
    for index, issuer in enumerate(config.issuers):
        for key, names in (("issuer", [issuer.issuer or ""]), ("audience", issuer.audience or [])):
            if any(name != trimmed(name) for name in names):
                yield ("issuers", index, key), "has quotes or spaces around it, as no claim will"
    for at, secret in describe(Config).values_marked(Mark.SHARED, config):
        if (text := reveal(secret)) and text != trimmed(text):
            yield at, "has quotes, spaces or a line end around it; check the environment file"


def _plain_stars(config: Config) -> Problems:
    """A name may really have a `*`, so this is no error."""
    names: dict[Location, Iterable[str]] = {}
    for index, issuer in enumerate(config.issuers):
        names["issuers", index, "audience"] = issuer.audience or ()
        names["issuers", index, "cookie"] = issuer.cookies
    for name, shape in config.shapes.items():
        names["shapes", name, "match"] = shape.match.values()
        names["shapes", name, "columns"] = shape.columns or ()
        names["shapes", name, "queryable_columns"] = shape.queryable_columns or ()
    for at, texts in names.items():
        if any("*" in text for text in texts):
            yield at, "is no pattern, so its * matches only a *; list each name"


def _fails_for_visitors(when: str) -> bool:
    expression = Expression(when)
    try:
        if expression.variables == {"claims"}:
            expression.holds({"claims": {}})
    except Failed:
        return True
    return False


def _where(rule: Rule) -> Iterator[str]:
    if any(map(has_exists, rule.wheres)):
        yield (
            "Electric refuses EXISTS, so this shape cannot sync; look the IDs up as a fact and "
            "write column = ANY($1) (see docs/facts.md), or write column IN (SELECT ...)"
        )


def unrevoking_rules(config: Config) -> Problems:
    """Which rules do not take rows back when a caller's access ends.

    Electric serves a shape's log to whoever has that shape. With a subquery, a removed member's
    shape stays the same, and its log still has the rows. With a list, the shape itself changes.
    """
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
