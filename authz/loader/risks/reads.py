"""What a rule goes by, and whose callers can get as far as that rule."""

from collections.abc import Callable, Iterable
from functools import cached_property

from postgast import pg_query_pb2 as pg

from authz.electric.filters import parse_filter, placeholders_in
from authz.electric.sql import Node, kind_of
from authz.loader import fact_checks, shape_checks
from authz.loader.fact_checks import Source
from authz.policy.cel_reads import Read
from authz.policy.expressions import Expression, Failed, MissingInput, NeedsFact, Variables
from authz.settings.model import Config, Filter, Issuer, Rule

Test = Callable[[Read], bool]
_IS_SIGNED_IN = Read("claims", "sub")


def expressions_in(sources: Iterable[Source], config: Config) -> list[Expression]:
    """Their own, and those of each fact that they read."""
    return [one for source in sources for one, _ in fact_checks.with_facts(source, config)]


def reads_in(sources: Iterable[Source], config: Config) -> set[Read]:
    """`has(claims.sub)` is left out, as it is the same for everyone who is signed in."""
    return {
        read
        for expression in expressions_in(sources, config)
        for read in expression.reads
        if read != _IS_SIGNED_IN or read in expression.values_read
    }


def outcome_of(when: str | None, known: Variables) -> bool | None:
    """None if it depends on more than is known."""
    try:
        return not when or Expression(when).holds({"facts": {}, **known})
    except (Failed, NeedsFact, MissingInput, KeyError):
        return None


def always_matches(rule: Rule, known: Variables) -> bool:
    return bool(outcome_of(rule.when, known)) and not (rule.ask and rule.ask.allow)


class RuleReads:
    def __init__(self, config: Config, shape_name: str, index: int) -> None:
        self._config = config
        self.shape_name, self.shape = shape_name, config.shapes[shape_name]
        self.rule, self._earlier = self.shape.rules[index], self.shape.rules[:index]
        self.later = self.shape.rules[index + 1 :]
        self.at = config.rule_location(shape_name, index)
        self.sources = list(shape_checks.sources_of(self.rule, config))
        self.reads = reads_in(self.sources, config)

    @cached_property
    def issuers(self) -> list[Issuer]:
        """Those whose callers it may match."""
        return [one for one in self._config.login_issuers if self._may_match({"issuer": one.name})]

    @cached_property
    def may_match_visitors(self) -> bool:
        return self.shape.anonymous and self._may_match({"issuer": "", "claims": {}})

    @cached_property
    def is_public(self) -> bool:
        """Whether any visitor gets what it grants, so that no claim can gain anything by it."""
        is_for_all = outcome_of(self.rule.when, {"issuer": "", "claims": {}})
        sources = [one for one in self.sources if not (is_for_all and one.at == ("when",))]
        variables = {v for one in expressions_in(sources, self._config) for v in one.variables}
        return self.may_match_visitors and variables.isdisjoint({"claims", "tenant"})

    def _may_match(self, known: Variables) -> bool:
        is_tried = not any(always_matches(rule, known) for rule in self._earlier)
        return is_tried and outcome_of(self.rule.when, known) is not False

    def is_held_by(self, trusted: Test, untrusted: Test) -> bool:
        """Whether what is trusted has a say in every row that what is untrusted can pick."""
        rule = self.rule
        allow = rule.ask.allow if rule.ask else None
        gates = (rule.when, allow, rule.schema_, rule.electric)
        if any(any(map(trusted, self._read_by(text))) for text in gates if text):
            return True
        filters: list[Rule | Filter] = [rule] if rule.where else []
        filters += [f for f in rule.and_ if not any(map(untrusted, self._read_by(f.when or "")))]
        for one in filters:
            params = {n: self._read_by(text) for n, text in enumerate(one.params, 1)}
            held = {n for n, reads in params.items() if any(map(trusted, reads))}
            free = {n for n, reads in params.items() if any(map(untrusted, reads))} - held
            if _is_held(parse_filter(one.where or ""), held, free):
                return True
        return False

    def _read_by(self, text: str) -> set[Read]:
        """An answer stands for all that went into its question."""
        ask = self.rule.ask
        sources = [Source((), text, sees_answer=True)] if text else []
        if ask and sources and fact_checks.may_read_answer(sources[0]):
            sources += fact_checks.sources_of_call(ask.authorizer, ask.input, self._config)
        return reads_in(sources, self._config)


def _is_held(condition: Node, held: set[int], free: set[int]) -> bool:
    """Whether a `$n` of `held` limits it, and no branch of an OR goes by `free` ones alone."""
    if kind_of(condition) != "bool_expr" or condition.bool_expr.boolop == pg.NOT_EXPR:
        return not held.isdisjoint(placeholders_in(condition))
    parts = condition.bool_expr.args
    loose = [part for part in parts if not _is_held(part, held, free)]
    if len(loose) == len(parts):
        return False
    is_and = condition.bool_expr.boolop == pg.AND_EXPR
    return is_and or all(free.isdisjoint(placeholders_in(part)) for part in loose)
