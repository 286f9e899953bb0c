"""A rule's `schema` and `electric`: where the caller's table is."""

from authz.electric.identifiers import Table, exact_name, is_system_schema
from authz.electric.shape import Grant
from authz.policy.expressions import Expression, Failed, Variables
from authz.settings.model import Config
from authz.settings.shapes import Rule


class Placement:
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
