"""A shape as it is granted, and as a request states it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Final, Literal, NamedTuple

from authz.electric.identifiers import Table

ALL: Final = "all"
# How much of a shape's past a new sync may get: that many seconds of it, or everything.
History = float | Literal["all"]


class Grant(NamedTuple):
    table: Table
    where: str | None = None
    params: tuple[str, ...] = ()
    columns: frozenset[str] | None = None
    # Set wherever columns are hidden: a subset could otherwise filter or sort on them.
    queryable_columns: frozenset[str] | None = None
    replica: str | None = None  # None leaves the choice to the client
    subsets: bool = True
    history: History | None = None  # None leaves it to the policy's own
    electric: str | None = None  # a name in `electrics`; None for the default one
    # The where and params that Electric gets, if it would misread those above.
    corrected: tuple[str, tuple[str, ...]] | None = None
    # The where as its rule has it, if the rule's `schema` has since been put into its subqueries.
    unqualified_where: str | None = None

    @property
    def numbered_params(self) -> dict[str, str]:
        return {str(number): value for number, value in enumerate(self.params, 1)}

    def filtered(self, where: str | None, params: tuple[str, ...]) -> "Grant":
        """This names each field, as `_replace` takes three times as long."""
        return Grant(
            self.table,
            where,
            params,
            self.columns,
            self.queryable_columns,
            self.replica,
            self.subsets,
            self.history,
            self.electric,
        )

    @property
    def for_electric(self) -> "Grant":
        return self.filtered(*self.corrected) if self.corrected else self


class ClientShape(NamedTuple):
    table: Table | None = None
    where: str | None = None
    params: Mapping[str, str] = MappingProxyType({})
    columns: frozenset[str] | None = None
    queryable_columns: frozenset[str] | None = None


def _in_the_stated_form(grant: Grant, stated: ClientShape) -> Grant:
    """A request may state a filter as it was written, or as it was corrected."""
    return grant.for_electric if grant.corrected and stated.where == grant.corrected[0] else grant


def differences(stated: ClientShape, grant: Grant) -> list[str]:
    """The parameters that keep `stated` from being exactly the grant."""
    grant = _in_the_stated_form(grant, stated)
    same = {
        "table": stated.table == grant.table,
        "where": stated.where == grant.where,
        "params": stated.params == grant.numbered_params,
        "columns": stated.columns == grant.columns,
        "queryable_columns": stated.queryable_columns in (None, grant.queryable_columns),
    }
    return [name for name, equal in same.items() if not equal]


def contradictions(stated: ClientShape, grant: Grant) -> list[str]:
    """Like `differences`, but leaving a parameter out or asking for fewer columns is fine."""
    grant = _in_the_stated_form(grant, stated)
    readable = grant.columns or grant.queryable_columns
    fits = {
        "table": stated.table in (None, grant.table),
        "where": stated.where in (None, grant.where, grant.unqualified_where),
        "params": stated.params.items() <= grant.numbered_params.items(),
        "columns": not stated.columns or not readable or stated.columns <= readable,
        "queryable_columns": stated.queryable_columns in (None, grant.queryable_columns),
    }
    return [name for name, fine in fits.items() if not fine]
