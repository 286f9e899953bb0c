"""The settings of shapes, their rules, and the facts that those read."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field
from pydantic.json_schema import SkipJsonSchema

from authz.settings.section import Section
from authz.settings.values import (
    OR_VARIABLE,
    Accepted,
    Cel,
    Columns,
    HistorySetting,
    Name,
    OwnHeader,
    OwnParam,
    ShapePath,
    TableName,
    Text,
)


class Ask(Section):
    authorizer: Name
    input: Cel
    """CEL for the question."""
    allow: Cel | None = None
    """CEL over `answer`. False moves on to the next rule; for an issuer, it is 401."""


class Filter(Section):
    when: Cel | None = None
    """CEL. False leaves this filter out."""
    where: Text
    """SQL, with its own $1, $2 and so on."""
    params: list[Cel] = []


class Rule(Section):
    when: Cel | None = None
    """CEL over the caller and the request. False moves on to the next rule."""
    ask: Ask | None = None
    where: Text | None = None
    """SQL, with $1, $2 and so on for the values of `params`."""
    params: list[Cel] = []
    all_rows: bool = False
    and_: Annotated[list[Filter], Field(alias="and")] = []
    """More filters. Each that applies is ANDed."""
    columns: Columns | None = None
    """Narrows the shape's columns."""
    queryable_columns: Columns | None = None
    schema_: Annotated[Cel | None, Field(alias="schema")] = None
    """CEL for the table's schema."""
    electric: Cel | None = None
    """CEL for a name in `electrics`."""

    @property
    def wheres(self) -> list[str]:
        """Its own filter, and every optional one."""
        return [*filter(None, [self.where]), *(one.where for one in self.and_)]


Rules = Annotated[list[Rule], Field(min_length=1)]


def _listed_rules(value: Any) -> Any:
    if value == []:
        raise ValueError("cannot be empty")
    return [] if isinstance(value, str) else value


def _rule_set_name(value: Any) -> str | None:
    return value if isinstance(value, str) else None


class Shape(Section):
    table: TableName
    path: ShapePath | None = None
    """Replaces /shapes/NAME. Rules see each {capture} in `path`. Shapes may share one."""
    match: dict[OwnParam, Text] = {}
    """Query parameters that a request must have, with these values, to get this shape."""
    query: Annotated[list[OwnParam], OR_VARIABLE] = []
    """The app's own query parameters, which rules see in `query`."""
    headers: Annotated[list[OwnHeader], OR_VARIABLE] = []
    """Request headers that rules see in `headers`."""
    client_where: Literal["refuse", "narrow", "ignore"] = "refuse"
    """What becomes of a client's own `where`."""
    client_columns: Literal["narrow", "ignore"] = "narrow"
    """What becomes of a client's own `columns`."""
    columns: Columns | None = None
    queryable_columns: Columns | None = None
    """What subsets may filter and sort on; `columns` by default."""
    subsets: bool = True
    history: HistorySetting | None = None
    """Replaces the top-level `history` for this shape."""
    anonymous: bool = False
    """Whether callers with no credentials reach the rules."""
    stale_cookie: Literal["refuse", "ignore"] = "refuse"
    """With `ignore`, a cookie that is refused counts as none."""
    accept: Accepted = []
    """The codes of the risks that you take on for this shape."""
    rules: Annotated[list[Rule], BeforeValidator(_listed_rules, json_schema_input_type=Rules | str)]
    """The first match wins; no match is 403. Or the name of one of `rule_sets`."""
    # That name. `Config` puts the set's rules in `rules`.
    rule_set: SkipJsonSchema[
        Annotated[str | None, BeforeValidator(_rule_set_name), Field(alias="rules")]
    ] = None


class Fact(Section):
    authorizer: Name | None = None
    input: Cel = "[]"
    """CEL for the authorizer's question."""
    value: Cel
    """CEL. With an authorizer, it sees `answer`."""


def _as_fact(value: Any) -> Any:
    return {"value": value} if isinstance(value, str) else value


FactOrCel = Annotated[Fact, BeforeValidator(_as_fact, json_schema_input_type=Fact | Cel)]
