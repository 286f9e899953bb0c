"""A shape's rules: the first that matches gives the grant."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from authz.base.cache import cached
from authz.base.reasons import Reason, Refusal
from authz.electric import filters
from authz.electric.comparisons import QUICK_PATTERN, is_quick_pattern, is_safe_pattern
from authz.electric.corrections import Correction
from authz.electric.identifiers import Table, exact_name, is_system_schema, parse_table
from authz.electric.literals import array_text, scalar_text
from authz.electric.patterns import PatternPart, pattern_parameters
from authz.electric.query import decode
from authz.electric.shape import Grant
from authz.electric.subquery_tables import with_qualified_subqueries
from authz.policy.asking import Authorizers, CompiledAsk, RequestCache
from authz.policy.empty_claims import matching_parameters, without_empty
from authz.policy.expressions import Expression, Failed, MissingInput, NeedsFact, Variables
from authz.policy.facts import Facts, facts_in
from authz.settings.model import Config
from authz.settings.shapes import Filter, Rule, Shape

# Outcomes of a rule that other code tests for. They are also what `explain` prints.
WHEN_IS_FALSE, FAILED, GRANTED = "when is false", "failed", "granted"
_VISITORS_ROLES = ("anon", "web_anon", "anonymous")


def _names(columns: list[str] | None) -> frozenset[str] | None:
    return frozenset(columns) if columns else None


def captures_of(path: str) -> list[str]:
    return [segment[1:-1] for segment in path.split("/") if segment.startswith("{")]


def unfiltered_grant(rule: Rule, shape: Shape) -> Grant:
    # A column that the rule hides must not stay queryable through the shape's list.
    queryable = rule.queryable_columns or rule.columns or shape.queryable_columns or shape.columns
    return Grant(
        parse_table(shape.table),
        columns=_names(rule.columns or shape.columns),
        queryable_columns=_names(queryable),
        subsets=shape.subsets,
        history=shape.history,
    )


def _pattern_text(part: PatternPart, value: object) -> str:
    """The value may be the client's. A pattern that fails would reveal others' rows."""
    text = scalar_text(value)
    if not is_quick_pattern(f"%{text}" if part.follows_wildcard else text):
        raise ValueError(f"a LIKE pattern may have {QUICK_PATTERN}")
    if part.is_last and not is_safe_pattern(text):
        raise ValueError("a LIKE pattern cannot end in a lone \\")
    return text


class _CompiledFilter:
    """A where clause with the expressions for its `$n`, and when it applies."""

    def __init__(self, given: Rule | Filter, label: str, answered: bool) -> None:
        self.where = given.where
        self._label = label
        condition = filters.parse_filter(given.where or "")
        is_array, patterns = filters.placeholders_in(condition), pattern_parameters(condition)
        self._params: list[tuple[Expression, Callable[[object], str], bool]] = []
        matching = matching_parameters(condition)
        for number, source in enumerate(given.params, 1):
            scalar = partial(_pattern_text, patterns[number]) if number in patterns else scalar_text
            as_text = array_text if is_array[number] else scalar
            expression = Expression(source, answered)
            is_a_claim = "claims" in expression.variables and "" not in expression.constants
            self._params.append((expression, as_text, is_a_claim and number in matching))
        is_optional = isinstance(given, Filter) and given.when
        self._when = Expression(given.when or "", answered) if is_optional else None
        self.expressions = [*filter(None, [self._when]), *(one for one, *_ in self._params)]

    def values(self, variables: Variables) -> list[str] | None:
        """None if the filter does not apply."""
        values: list[str] | None = None
        try:
            if not self._when or self._when.holds(variables):
                values = []
                for expression, as_text, must_not_be_empty in self._params:
                    value = expression.value(variables)
                    if must_not_be_empty:
                        value = without_empty(value, expression.suffix)
                    values.append(as_text(value))
        except (Failed, ValueError) as error:
            part = "when" if values is None else f"the value of ${len(values) + 1}"
            raise Failed(error, part + self._label) from None
        return values


@cached
def _joined(*wheres: str) -> tuple[str, Correction]:
    where = filters.joined(*wheres) or ""
    return where, Correction(where)


class _Placement:
    """A rule's `schema` and `electric`: where the caller's table is."""

    def __init__(self, rule: Rule, config: Config) -> None:
        self._schema = Expression(rule.schema_, bool(rule.ask)) if rule.schema_ else None
        self._electric = Expression(rule.electric, bool(rule.ask)) if rule.electric else None
        self._electrics = config.electrics
        self.expressions = [one for one in (self._schema, self._electric) if one]

    def applied_to(self, grant: Grant, variables: Variables) -> Grant:
        """Raises Failed, which quotes no value."""
        table, electric, part = grant.table, None, "schema"
        try:
            if self._schema:
                table = Table(exact_name(_text(self._schema, variables)), table.name)
                if is_system_schema(table.schema):
                    raise ValueError("it is one of PostgreSQL's own")
            part = "electric"
            if self._electric:
                electric = _text(self._electric, variables)
                if electric not in self._electrics:
                    raise ValueError("it is not a name in electrics")
        except (Failed, ValueError) as error:
            raise Failed(error, part) from None
        return grant._replace(table=table, electric=electric)


def _text(expression: Expression, variables: Variables) -> str:
    value = expression.value(variables)
    if not isinstance(value, str):
        raise ValueError("it must be text")
    return value


class CompiledRule:
    def __init__(self, rule: Rule, shape: Shape, config: Config, authorizers: Authorizers) -> None:
        self._when = Expression(rule.when) if rule.when else None
        self._ask = CompiledAsk(rule.ask, config, authorizers) if rule.ask else None
        answered = bool(rule.ask)
        self._filters = [_CompiledFilter(rule, "", answered)] if rule.where else []
        self._filters += [
            _CompiledFilter(f, f" in and {n}", answered) for n, f in enumerate(rule.and_, 1)
        ]
        self._unfiltered = unfiltered_grant(rule, shape)
        self._placement = _Placement(rule, config)
        self._has_schema = bool(rule.schema_)
        self.values = [one for part in self._filters for one in part.expressions]
        self.values += self._placement.expressions
        self.values += self._ask.expressions if self._ask else []
        self.expressions = [*self.values, *filter(None, [self._when])]
        self.facts = facts_in(self.expressions)

    def applies(self, variables: Variables) -> bool | None:
        """None if that cannot be told without asking anyone."""
        with contextlib.suppress(NeedsFact, Failed, MissingInput):
            if self._when and not self._when.holds(variables):
                return False
            return None if self._ask else True
        return None

    async def grant(self, variables: Variables, cache: RequestCache) -> Grant | str:
        """The grant, or why the next rule is tried."""
        try:
            if self._when and not self._when.holds(variables):
                return WHEN_IS_FALSE
        except Failed as error:
            raise Failed(error, "when") from None
        if self._ask:
            answered = await self._ask.answered(variables, cache)
            if answered is None:
                return "allow is false"
            variables = answered
        unfiltered = self._unfiltered
        if self._placement.expressions:
            unfiltered = self._placement.applied_to(unfiltered, variables)
        wheres, params = [], []
        for one in self._filters:
            if (values := one.values(variables)) is not None:
                wheres.append(one.where or "")
                params += values
        if not wheres:
            return unfiltered
        where, correction = _joined(*wheres)
        try:
            correction.check(params)
        except ValueError as error:
            raise Failed(error, "params") from None
        grant = correction.applied_to(unfiltered.filtered(where, tuple(params)))
        return with_qualified_subqueries(grant) if self._has_schema else grant


class CompiledShape:
    def __init__(self, name: str, config: Config, authorizers: Authorizers, facts: Facts) -> None:
        self.name = name
        self.path = config.path_of(name)
        self.settings = shape = config.shapes[name]
        self.table = parse_table(shape.table)
        self.has_many_schemas = any(rule.schema_ for rule in shape.rules)
        self.captures = captures_of(self.path)
        self._rules = [CompiledRule(rule, shape, config, authorizers) for rule in shape.rules]
        self._facts = facts
        self.history = config.period_of(shape)
        read = facts.with_their_facts(one for rule in self._rules for one in rule.expressions)
        self.reads_today = any("today" in one.variables for one in read)
        self.reads_sync_start = any("sync_start" in one.variables for one in read)
        self.names_read = {name for one in read for name in one.names}
        self._read_by_rule = [facts.with_their_facts(rule.expressions) for rule in self._rules]

    def reads_any_of(self, claims: dict[str, Any], rule: int) -> bool:
        """Whether the rule of this number, from 1, reads a claim that is not empty or false."""
        expressions = self._read_by_rule[rule - 1]
        # A public key has a visitor's role, and `role != "banned"` is not meant to let it in.
        role = claims.get("role")
        if role in _VISITORS_ROLES and not any(role in one.words for one in expressions):
            expressions = self._facts.with_their_facts(self._rules[rule - 1].values)
        reads = (read for expression in expressions for read in expression.reads)
        return any(name == "claims" and (not key or claims.get(key)) for name, key in reads)

    def captured(self, path: str) -> dict[str, str]:
        if not self.captures:
            return {}
        pairs = zip(self.path.split("/"), path.split("/"), strict=True)
        return {name[1:-1]: decode(raw) for name, raw in pairs if name.startswith("{")}

    async def grant(self, variables: Variables, outcomes: list[str], cache: RequestCache) -> Grant:
        """Adds to `outcomes` what came of each rule tried."""
        for rule in self._rules:
            outcomes.append(FAILED)
            try:
                try:
                    result = await rule.grant(variables, cache)
                except NeedsFact as needed:
                    again = partial(rule.grant, variables, cache)
                    expected = partial(self._facts_from, len(outcomes) - 1, variables)
                    name = needed.args[0]
                    result = await self._facts.retry(again, name, variables, cache, expected)
            except MissingInput as missing:
                raise Refusal(Reason.MISSING_PARAMETER, f"This shape needs {missing}.") from None
            except Failed as error:  # never the next rule: it may be a wider one
                cache.failure = str(error)
                raise Refusal(
                    Reason.EXPRESSION_FAILED,
                    f"The policy of shape {self.name} failed for this caller, "
                    f"in {error.part} of rule {len(outcomes)}: {error.cause}.",
                ) from None
            if not isinstance(result, str):
                outcomes[-1] = GRANTED
                return result
            outcomes[-1] = result
        raise Refusal(Reason.NO_MATCHING_RULE, f"No rule of shape {self.name} allows this caller.")

    def _facts_from(self, index: int, variables: Variables) -> Iterator[str]:
        """Those of this rule and the later ones, as far as they can still be tried."""
        for rule in self._rules[index:]:
            applies = rule.applies(variables)
            if applies is not False:
                yield from rule.facts
            if applies:
                return
