"""Risks: what in a valid policy is known to give wrong rows or to let a stranger in.

`check` fails for a risk, and `serve` closes what it touches, unless `accept` lists its code.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

from authz.decision.grants.closed import Closed, shape_tokens_of
from authz.loader.risks import authorizers, filters, issuers, rules, several_issuers
from authz.loader.risks.risk import Risk
from authz.settings.findings import Location
from authz.settings.model import Config


def find(config: Config, known_secrets: Collection[Location] = ()) -> list[Risk]:
    """Those that are not accepted. `known_secrets` are the places of secrets that anyone knows."""
    accepted = {name: shape.accept for name, shape in config.shapes.items()}
    accepted |= {shape_tokens_of(issuer.name): issuer.accept for issuer in config.issuers}
    # One risk may be found for several shapes or issuers, and is reported once.
    merged: dict[Risk, dict[str, None]] = {}
    found = [*issuers.risks(config, known_secrets), *authorizers.risks(config)]
    found += several_issuers.unrevoked_in_shape_tokens(config)
    for risk in (*found, *rules.risks(config), *filters.risks(config)):
        if any(risk.code in one.accept for one in config.issuers if one.name in risk.issuers):
            continue
        for name in risk.closes:
            if risk.code not in accepted.get(name, ()):
                merged.setdefault(replace(risk, closes=(), issuers=()), {})[name] = None
    return [replace(risk, closes=tuple(names)) for risk, names in merged.items()]


def closed_by(risks: Iterable[Risk]) -> Closed:
    return {name: risk.code for risk in risks for name in risk.closes}


def brought_in(risks: Iterable[Risk], earlier: Iterable[Risk]) -> list[Risk]:
    """Those that close something which no earlier risk of their code did."""
    known = {(risk.code, name) for risk in earlier for name in risk.closes}
    return [risk for risk in risks if any((risk.code, name) not in known for name in risk.closes)]
