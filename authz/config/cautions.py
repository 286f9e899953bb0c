"""What is valid, but probably not meant."""

from collections.abc import Iterator

from authz.config.checks import Problems
from authz.config.model import Config, Rule, Shape
from authz.electric.filters import parse_filter, subquery_columns
from authz.electric.sql import BadSql, condition_text


def warnings(config: Config) -> Problems:
    if not config.electric.secret:
        yield ("electric",), "has no secret, so nothing but the proxy may be able to reach Electric"
    if not config.electric.url:
        yield (
            ("electric",),
            "has no url, so handles are not confirmed: a caller who knows another shape's "
            "handle may be able to read its changes",
        )
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            at = ("shapes", name, "rules", index)
            if rule is not shape.rules[-1] and not (rule.when or (rule.ask and rule.ask.allow)):
                yield at, "has no when, so the rules after it are never tried"
            yield from (((*at, "where"), message) for message in _where(rule, shape))


def _where(rule: Rule, shape: Shape) -> Iterator[str]:
    shown = rule.columns or shape.columns or rule.queryable_columns or shape.queryable_columns
    if shown and (hidden := subquery_columns(rule.where) - set(shown)):
        yield (
            f"Electric tags each row with a hash of {', '.join(sorted(hidden))}, so callers can "
            "guess the hidden value; filter on a column that they may see"
        )
    try:
        if rule.where:
            condition_text(parse_filter(rule.where))
    except BadSql as error:
        yield f"it {error}, and may then grant more; keep AND and OR outside comparisons"
