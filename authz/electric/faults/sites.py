"""The places in a filter at which a pass can run, and what it is told there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from postgast import pg_query_pb2 as pg

from authz.electric.identifiers import Table
from authz.electric.operands import Operand
from authz.electric.patterns import Pattern
from authz.electric.polarity import Polarity
from authz.electric.schema import TableSchema
from authz.electric.sql import Node

# A function of a request's parameters, and its other arguments. It is cached, so it holds no tree.
ParameterCheck: TypeAlias = tuple[Callable[..., Any], tuple[object, ...]]


@dataclass
class FilterSite:
    """The whole filter, once its clauses are corrected."""

    condition: Node
    has_subquery: bool
    params: list[str]  # empty, unless a `redo_if` holds for a request's
    written_tests: list["WrittenTest"] = field(default_factory=list)
    denials: dict[ParameterCheck, None] = field(default_factory=dict)
    redos: dict[ParameterCheck, None] = field(default_factory=dict)

    def deny_if(self, cause: Callable[..., str | None], *args: object) -> None:
        """Denies each request for which `cause(params, *args)` gives a message."""
        self.denials[cause, args] = None

    def redo_if(self, is_unusual: Callable[..., object], *args: object) -> None:
        """Corrects the filter again, with `params`, where `is_unusual(params, *args)`."""
        self.redos[is_unusual, args] = None

    def add_parameter(self, value: str) -> Node:
        self.params.append(value)
        return Node(param_ref=pg.ParamRef(number=len(self.params)))


class WrittenTest(NamedTuple):
    """What stands under AND, OR and NOT, in the filter or a subquery, before any correction."""

    node: Node
    polarity: Polarity
    whole: FilterSite


class TestSite(NamedTuple):
    """The same, to be corrected. A subquery comes after its own WHERE."""

    node: Node
    polarity: Polarity
    whole: FilterSite


class ClauseSite(NamedTuple):
    """The WHERE of the filter or of a subquery, once its tests are corrected."""

    condition: Node
    whole: FilterSite


class TypedRewrite(NamedTuple):
    """The WHERE of the filter or of a subquery, to be corrected before it is read for risks."""

    condition: Node
    columns: Mapping[str, Operand]
    whole: FilterSite


class TypedSelect(NamedTuple):
    """A subquery, to be corrected once the filter has been read for risks."""

    select: pg.SelectStmt
    polarity: Polarity  # of its own WHERE
    columns: Mapping[str, Operand]


class TypedClause(NamedTuple):
    """The WHERE of the filter or of a subquery, with the types of its table's columns."""

    condition: Node
    depth: int  # how many subqueries it is inside
    polarity: Polarity
    read: Callable[[Node], Operand]
    has_subquery: bool


class TypedTest(NamedTuple):
    """What stands under AND, OR and NOT, once all that is inside it has passed."""

    node: Node
    clause: TypedClause


class TypedValue(NamedTuple):
    """A column, a constant, or what is made of `parts` by a cast, a call or an operator."""

    node: Node
    parts: Sequence[Operand]
    result: Operand


class TypedComparison(NamedTuple):
    operator: str
    operands: Sequence[Operand]
    polarity: Polarity | None  # None if no outcome may be wrong
    whole: FilterSite
    is_lookup: bool = False  # of a value among a subquery's rows


class TypedLike(NamedTuple):
    text: Operand
    pattern: Pattern
    polarity: Polarity


class TypedList(NamedTuple):
    """`value = ANY(array)`, or the like with ALL or another operator."""

    test: pg.A_Expr
    value: Operand
    array: Operand
    polarity: Polarity
    clause: TypedClause


class SubquerySite(NamedTuple):
    """A subquery of any form, before it is read."""

    link: pg.SubLink
    polarity: Polarity
    clause: TypedClause


class TypedLookup(NamedTuple):
    """`tested IN (SELECT selected ... WHERE inner)`, once it is read."""

    subquery: SubquerySite
    tested: Sequence[Operand]
    selected: Sequence[Operand]
    inner: TypedClause


class TableSite(NamedTuple):
    """A shape's table or a subquery's."""

    table: Table
    schema: TableSchema
    is_in_subquery: bool = False


# The passes at any other site are risks.
CORRECTING = (TypedRewrite, TypedSelect, TestSite, ClauseSite, FilterSite)
