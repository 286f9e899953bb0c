"""The risks in an authorizer."""

from collections.abc import Iterator
from urllib.parse import urlsplit

from authz.base.risks import RiskCode
from authz.loader import fact_checks, shape_checks
from authz.loader.risks.issuers import reached_by
from authz.loader.risks.risk import Risk
from authz.loader.risks.terms import asked_by, expressions_in
from authz.settings.model import Config


def risks(config: Config) -> Iterator[Risk]:
    for name, authorizer in config.authorizers.items():
        if "/v0/data" in urlsplit(authorizer.url or "").path:
            remedy = (
                'use OPA\'s /v1/data, with {"input": ...} and answer.result; under /v0/data '
                "a built-in that fails is undefined, so a rule such as `not banned` holds"
            )
            at = ("authorizers", name, "url")
            yield Risk(RiskCode.IGNORED_ERRORS, at, remedy, tuple(_asking(name, config)))


def _asking(authorizer: str, config: Config) -> Iterator[str]:
    for name, shape in config.shapes.items():
        for rule in shape.rules:
            expressions = expressions_in(shape_checks.sources_of(rule, config), config)
            if authorizer in asked_by(expressions, rule.ask, config):
                yield name
    for issuer in config.all_issuers:
        sources = fact_checks.sources_of_ask(issuer.ask, config) if issuer.ask else ()
        if authorizer in asked_by(expressions_in(sources, config), issuer.ask, config):
            yield from reached_by([issuer], config)
