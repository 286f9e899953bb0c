"""Asking Electric whether it accepts each rule, without making it create a shape."""

import asyncio

from authz.decision.grants.schemas.probe import OF_AN_ENUM, Probe
from authz.electric.corrections import Correction
from authz.electric.filters import joined
from authz.policy.expressions import Expression
from authz.policy.rules import unfiltered_grant
from authz.settings.findings import Location
from authz.settings.model import Config
from authz.settings.shapes import Rule


async def refused_rules(config: Config) -> list[tuple[Location, str]]:
    """Raises Unavailable."""
    asked = (_refused_by(name, config) for name in config.all_electrics)
    return [refusal for refused in await asyncio.gather(*asked) for refusal in refused]


async def _refused_by(electric: str | None, config: Config) -> list[tuple[Location, str]]:
    probe, refused = Probe(config.all_electrics[electric]), []
    try:
        for name, shape in config.shapes.items():
            for index, rule in enumerate(shape.rules):
                if rule.schema_ or not _may_use(rule, electric):  # only a caller has a schema
                    continue
                where = joined(*rule.wheres)
                where = where and Correction(where).where
                grant = unfiltered_grant(rule, shape).filtered(where, ())
                cause = await probe.refusal_of_form(grant)
                if cause and OF_AN_ENUM not in cause:  # which `serve` corrects, given the types
                    who = f"Electric {electric}" if electric else "Electric"
                    message = f"{who} refuses it, on table {grant.table}: {cause}"
                    refused.append((config.rule_location(name, index), message))
    finally:
        await probe.close()
    return refused


def _may_use(rule: Rule, electric: str | None) -> bool:
    if not (rule.electric and electric):
        return not (rule.electric or electric)
    expression = Expression(rule.electric, bool(rule.ask))
    return bool(expression.variables) or expression.value({}) == electric
