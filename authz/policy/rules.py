"""A shape's rules: the first that matches gives the grant."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, Protocol

from authz.electric import filters
from authz.electric.comparisons import QUICK_PATTERN, is_quick_pattern, is_safe_pattern
from authz.electric.identifiers import parse_table
from authz.electric.literals import array_text, scalar_text
from authz.electric.query import decode
from authz.electric.shape import Grant
from authz.policy.expressions import Expression, Failed, MissingInput, Variables
from authz.policy.routes import captures_of, raw_captures
from authz.reasons import Reason, Refusal
from authz.settings import model


class Authorizer(Protocol):
    async def ask(self, question: Any) -> Any:
        """The answer. Raises Refusal if there is none, and Failed for an unusable question."""


Authorizers = Mapping[str, Authorizer]


def _names(columns: list[str] | None) -> frozenset[str] | None:
    return frozenset(columns) if columns else None


def unfiltered_grant(rule: model.Rule, shape: model.Shape) -> Grant:
    # A column that the rule hides must not stay queryable through the shape's list.
    queryable = rule.queryable_columns or rule.columns or shape.queryable_columns or shape.columns
    return Grant(
        parse_table(shape.table),
        columns=_names(rule.columns or shape.columns),
        queryable_columns=_names(queryable),
        subsets=shape.subsets,
    )


def _pattern_text(part: filters.PatternPart, value: object) -> str:
    """The value may be the client's. A pattern that fails would reveal others' rows."""
    text = scalar_text(value)
    if not is_quick_pattern("%" * part.follows_wildcard + text):
        raise ValueError(f"a LIKE pattern may have {QUICK_PATTERN}")
    if part.is_last and not is_safe_pattern(text):
        raise ValueError("a LIKE pattern cannot end in a lone \\")
    return text


def _failed_in(part: str, error: Exception) -> Failed:
    return Failed(f"{part}: {error}")


class Question:
    def __init__(self, ask: model.Ask, authorizers: Authorizers) -> None:
        self._authorizers = authorizers
        self._name = ask.authorizer
        self._input = Expression(ask.input)
        self._allow = Expression(ask.allow, answered=True) if ask.allow else None

    async def answered(self, variables: Variables) -> Variables | None:
        """The variables with `answer` among them, or None if `allow` is false."""
        part = "input"
        try:
            answer = await self._authorizers[self._name].ask(self._input.value(variables))
            part, variables = "allow", {**variables, "answer": answer}
            return variables if not self._allow or self._allow.holds(variables) else None
        except (Failed, ValueError) as error:
            raise _failed_in(part, error) from None


class _Filter:
    """A where clause with the expressions for its `$n`, and when it applies."""

    def __init__(self, given: model.Rule | model.Filter, label: str, answered: bool) -> None:
        self.where = given.where
        self._label = label
        is_array, patterns = (
            filters.placeholders(given.where),
            filters.pattern_parameters(given.where),
        )
        self._params: list[tuple[Expression, Callable[[object], str]]] = []
        for number, source in enumerate(given.params, 1):
            scalar = partial(_pattern_text, patterns[number]) if number in patterns else scalar_text
            as_text = array_text if is_array[number] else scalar
            self._params.append((Expression(source, answered), as_text))
        is_optional = isinstance(given, model.Filter) and given.when
        self._when = Expression(given.when or "", answered) if is_optional else None

    def values(self, variables: Variables) -> list[str] | None:
        """None if the filter does not apply."""
        values: list[str] | None = None
        try:
            if not self._when or self._when.holds(variables):
                values = []
                for expression, as_text in self._params:
                    values.append(as_text(expression.value(variables)))
        except (Failed, ValueError) as error:
            part = "when" if values is None else f"the value of ${len(values) + 1}"
            raise _failed_in(part + self._label, error) from None
        return values


class Rule:
    def __init__(self, rule: model.Rule, shape: model.Shape, authorizers: Authorizers) -> None:
        self._when = Expression(rule.when) if rule.when else None
        self._question = Question(rule.ask, authorizers) if rule.ask else None
        answered = bool(rule.ask)
        self._filters = [_Filter(rule, "", answered)] if rule.where else []
        self._filters += [_Filter(f, f" in and {n}", answered) for n, f in enumerate(rule.and_, 1)]
        self._joined = cache(filters.joined)  # at most one entry for each choice of filters
        self._unfiltered = unfiltered_grant(rule, shape)

    async def grant(self, variables: Variables) -> Grant | str:
        """The grant, or why the next rule is tried."""
        try:
            if self._when and not self._when.holds(variables):
                return "when is false"
        except Failed as error:
            raise _failed_in("when", error) from None
        if self._question:
            answered = await self._question.answered(variables)
            if answered is None:
                return "allow is false"
            variables = answered
        wheres, params = [], []
        for one in self._filters:
            if (values := one.values(variables)) is not None:
                wheres.append(one.where)
                params += values
        return self._unfiltered.filtered(self._joined(*wheres), tuple(params))


class Shape:
    def __init__(self, name: str, shape: model.Shape, path: str, authorizers: Authorizers) -> None:
        self.name = name
        self.path = path
        self.settings = shape
        self.table = parse_table(shape.table)
        self.captures = captures_of(path)
        self._rules = [Rule(rule, shape, authorizers) for rule in shape.rules]

    def captured(self, path: str) -> dict[str, str]:
        if not self.captures:
            return {}
        return {name: decode(raw) for name, raw in raw_captures(self.path, path).items()}

    async def grant(self, variables: Variables, outcomes: list[str]) -> Grant:
        """Adds to `outcomes` what came of each rule tried."""
        for rule in self._rules:
            outcomes.append("failed")
            try:
                result = await rule.grant(variables)
            except MissingInput as missing:
                raise Refusal(Reason.MISSING_PARAMETER, f"This shape needs {missing}.") from None
            except Failed as error:  # never the next rule: it may be a wider one
                part, _, cause = str(error).partition(": ")
                raise Refusal(
                    Reason.EXPRESSION_FAILED,
                    f"The policy of shape {self.name} failed for this caller, "
                    f"in {part} of rule {len(outcomes)}: {cause}.",
                ) from None
            if not isinstance(result, str):
                outcomes[-1] = "granted"
                return result
            outcomes[-1] = result
        raise Refusal(Reason.NO_MATCHING_RULE, f"No rule of shape {self.name} allows this caller.")
