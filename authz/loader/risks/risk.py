"""A risk, and the rule that one is looked for in."""

from dataclasses import dataclass
from functools import cached_property

from authz.base.risks import RiskCode
from authz.loader import shape_checks
from authz.loader.risks.terms import Reading, Terms
from authz.policy.expressions import Expression, Failed, MissingInput, NeedsFact, Variables
from authz.settings.findings import Location
from authz.settings.issuers import Issuer
from authz.settings.model import Config
from authz.settings.shapes import Rule


@dataclass(frozen=True)
class Risk:
    code: str  # a `RiskCode`, or the name of one of Electric's faults
    at: Location
    remedy: str  # what to do, and then what happens otherwise
    closes: tuple[str, ...]  # shapes by name, and issuers' shape tokens by `shape_tokens_of`
    issuers: tuple[str, ...] = ()  # those that cause it; any of them can accept it


def outcome_of(when: str | None, known: Variables) -> bool | None:
    """None if it depends on more than is known."""
    try:
        return not when or Expression(when).holds({"facts": {}, **known})
    except (Failed, NeedsFact, MissingInput, KeyError):
        return None


def always_matches(rule: Rule, known: Variables) -> bool:
    return bool(outcome_of(rule.when, known)) and not (rule.ask and rule.ask.allow)


class RuleInShape(Reading):
    """What a rule reads, and whose callers can get as far as it."""

    def __init__(self, config: Config, shape_name: str, index: int) -> None:
        self.config = config
        self.shape_name, self.shape = shape_name, config.shapes[shape_name]
        self.rule, self.earlier = self.shape.rules[index], self.shape.rules[:index]
        self.later = self.shape.rules[index + 1 :]
        self.at = config.rule_location(shape_name, index)
        self.sources = list(shape_checks.sources_of(self.rule, config))
        super().__init__(self.sources, config, self.rule.ask)

    @cached_property
    def issuers(self) -> list[Issuer]:
        """Those whose callers it may match."""
        return [one for one in self.config.login_issuers if self._may_match({"issuer": one.name})]

    @cached_property
    def may_match_visitors(self) -> bool:
        when, visitor = self.rule.when, {"issuer": "", "claims": {}}
        if not (self.shape.anonymous and self._may_match(visitor)):
            return False
        if not when or outcome_of(when, visitor):
            return True
        # It depends on the request, or else it fails for want of a claim.
        terms = Terms(None, self.config)
        return not terms.implies(when, lambda t: any(r.variable == "claims" for r in t.values_read))

    @cached_property
    def is_public(self) -> bool:
        """Whether any visitor gets what it grants, so that no claim can gain anything by it."""
        is_for_all = outcome_of(self.rule.when, {"issuer": "", "claims": {}})
        sources = [one for one in self.sources if not (is_for_all and one.at == ("when",))]
        variables = {read.variable for read in Reading(sources, self.config).reads}
        return self.may_match_visitors and variables.isdisjoint({"claims", "tenant"})

    def risk(self, code: RiskCode, remedy: str, *issuers: Issuer) -> Risk:
        return Risk(code, self.at, remedy, (self.shape_name,), tuple(i.name for i in issuers))

    def _may_match(self, known: Variables) -> bool:
        is_tried = not any(always_matches(rule, known) for rule in self.earlier)
        return is_tried and outcome_of(self.rule.when, known) is not False
