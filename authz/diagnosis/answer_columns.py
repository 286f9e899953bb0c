"""Expressions that read a column which their authorizer's statement does not return."""

from collections.abc import Iterator

from authz.loader.shape_checks import sources_of
from authz.policy.expressions import Expression
from authz.settings.findings import Location, Problems, nearest
from authz.settings.issuers import Issuer, KeyFromIssuer
from authz.settings.model import Config, Gatekeeper


def missing(config: Config, authorizer: str, columns: list[str]) -> Problems:
    readers = dict([*_readers_of(config, authorizer), *_rule_readers_of(config, authorizer)])
    for at, text in readers.items():
        for name in sorted(Expression(text, answered=True).columns - set(columns)):
            advice = nearest(name, columns) or f"; it has {', '.join(columns)}"
            yield at, f"the statement of {authorizer} has no column {name}{advice}"


def _readers_of(config: Config, authorizer: str) -> Iterator[tuple[Location, str]]:
    """The expressions outside the rules that see its answer."""
    for name, fact in config.facts.items():
        if fact.authorizer == authorizer:
            yield ("facts", name, "value"), fact.value
    askers: dict[Location, Issuer | Gatekeeper | None] = {("gatekeeper",): config.gatekeeper}
    for index, issuer in enumerate(config.issuers):
        askers["issuers", index] = issuer
        if isinstance(issuer, KeyFromIssuer) and (key := issuer.key_from).authorizer == authorizer:
            yield ("issuers", index, "key_from"), key.secret or key.public_key or ""
    for at, asker in askers.items():
        if asker and asker.ask and asker.ask.authorizer == authorizer:
            yield (*at, "ask", "allow"), asker.ask.allow or ""


def _rule_readers_of(config: Config, authorizer: str) -> Iterator[tuple[Location, str]]:
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            if rule.ask and rule.ask.authorizer == authorizer:
                at = config.rule_location(name, index)
                yield from (((*at, *one.at), one.text) for one in sources_of(rule, config))
