"""The risks in a rule's filter that show with no schema. `serve` finds the others as it runs."""

from collections.abc import Iterator

from authz.decision.grants.schemas.risks import without_schema
from authz.electric.filters import joined
from authz.loader.risks.risk import Risk
from authz.policy.rules import unfiltered_grant
from authz.settings.model import Config


def risks(config: Config) -> Iterator[Risk]:
    for name, shape in config.shapes.items():
        for index, rule in enumerate(shape.rules):
            grant = unfiltered_grant(rule, shape).filtered(joined(*rule.wheres), ())
            for risk in without_schema(grant, shape.accept):
                yield Risk(risk.code, config.rule_location(name, index), risk.message, (name,))
