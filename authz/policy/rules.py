"""The policy: which shape a request means, and what its first matching rule grants."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from authz.config import model
from authz.electric.comparisons import is_safe_pattern
from authz.electric.filters import pattern_endings, placeholders
from authz.electric.identifiers import Table, parse_table
from authz.electric.literals import array_text, scalar_text
from authz.electric.shape import Grant
from authz.policy.expressions import Expression, Failed, for_cel
from authz.policy.routes import Routes, captures_of
from authz.reasons import Reason, Refusal


class Authorizer(Protocol):
    async def ask(self, question: Any) -> Any:
        """The answer. Raises Refusal if there is none, and Failed for an unusable question."""


@dataclass(slots=True)
class Trail:
    """How far an evaluation got, for logs, `explain` and `test`."""

    outcomes: list[str] = field(default_factory=list)  # one for each rule tried, in order
    asked: bool = False


def _names(columns: list[str] | None) -> frozenset[str] | None:
    return frozenset(columns) if columns else None


def _pattern_text(value: object) -> str:
    """The value may be the client's, and a pattern that fails would reveal others' rows."""
    text = scalar_text(value)
    if not is_safe_pattern(text):
        raise ValueError("a LIKE pattern may have 100 %, and no \\ at its end")
    return text


class Rule:
    def __init__(self, rule: model.Rule, shape: model.Shape) -> None:
        ask = rule.ask
        self.when = Expression(rule.when) if rule.when else None
        self.question = (ask.authorizer, Expression(ask.input)) if ask else None
        self.allow = Expression(ask.allow, answered=True) if ask and ask.allow else None
        is_array, patterns = placeholders(rule.where), pattern_endings(rule.where)
        self.params = [
            (
                Expression(source, bool(ask)),
                array_text if is_array[n] else _pattern_text if n in patterns else scalar_text,
            )
            for n, source in enumerate(rule.params, 1)
        ]
        self.template = Grant(
            parse_table(shape.table),
            rule.where,
            columns=_names(rule.columns or shape.columns),
            # A column that the rule hides must not stay queryable through the shape's list.
            queryable_columns=_names(
                rule.queryable_columns or rule.columns or shape.queryable_columns or shape.columns
            ),
            subsets=shape.subsets,
        )

    async def grant(
        self, variables: dict[str, Any], authorizers: Mapping[str, Authorizer], trail: Trail
    ) -> Grant | None:
        part, outcome = "when", "failed"
        try:
            if self.when and not self.when.holds(variables):
                outcome = "when is false"
                return None
            if self.question:
                part, trail.asked = "input", True
                name, question = self.question
                answer = await authorizers[name].ask(question.value(variables))
                part, variables = "allow", {**variables, "answer": for_cel(answer)}
                if self.allow and not self.allow.holds(variables):
                    outcome = "allow is false"
                    return None
            values = []
            for number, (expression, as_text) in enumerate(self.params, 1):
                part = f"the value of ${number}"
                values.append(as_text(expression.value(variables)))
            outcome = "granted"
            return replace(self.template, params=tuple(values))
        except (Failed, ValueError) as error:
            raise Failed(f"in {part} of rule {len(trail.outcomes) + 1}: {error}") from None
        finally:
            trail.outcomes.append(outcome)


class Shape:
    def __init__(self, name: str, shape: model.Shape, path: str) -> None:
        self.name = name
        self.path = path
        self.captures = captures_of(path)
        self.anonymous = shape.anonymous
        self.rules = [Rule(rule, shape) for rule in shape.rules]


class Policy:
    def __init__(self, config: model.Config, authorizers: Mapping[str, Authorizer]) -> None:
        self._authorizers = authorizers
        self._routes: Routes[Shape] = Routes()
        self._fixed: dict[str, Shape] = {}
        self._by_table: dict[Table, list[Shape]] = {}
        self.shapes: dict[str, Shape] = {}
        for name, settings in config.shapes.items():
            shape = self.shapes[name] = Shape(name, settings, config.path_of(name))
            self._by_table.setdefault(parse_table(settings.table), []).append(shape)
            if shape.captures:
                self._routes.add(shape.path, shape)
            else:
                self._fixed[shape.path] = shape

    def at_path(self, path: str) -> Shape | None:
        return self._fixed.get(path) or self._routes.match(path)

    def is_public(self, table: Table | None) -> bool:
        return bool(table and any(shape.anonymous for shape in self._by_table.get(table, ())))

    def for_table(self, table: Table | None, anonymous: bool) -> Shape:
        if table is None:
            raise Refusal(Reason.TABLE_REQUIRED, "Name a table, or use a shape's own path.")
        shapes = self._by_table.get(table, [])
        if not shapes:
            raise Refusal(
                Reason.NO_SHAPE,
                "The policy has no shape for this table, and the token grants no shape itself.",
            )
        if len(shapes) > 1 or shapes[0].captures:
            paths = ", ".join(shape.path for shape in shapes if shape.anonymous or not anonymous)
            raise Refusal(Reason.AMBIGUOUS_SHAPE, f"Ask for this table by its path: {paths}.")
        return shapes[0]

    async def grant(self, shape: Shape, variables: dict[str, Any], trail: Trail) -> Grant:
        try:
            variables = for_cel(variables)
            for rule in shape.rules:
                grant = await rule.grant(variables, self._authorizers, trail)
                if grant:
                    return grant
        except Failed as error:
            # Never the next rule: it may be a wider one.
            message = f"The policy of shape {shape.name} failed for this caller, {error}."
            raise Refusal(Reason.EXPRESSION_FAILED, message) from None
        raise Refusal(Reason.NO_MATCHING_RULE, f"No rule of shape {shape.name} allows this caller.")
