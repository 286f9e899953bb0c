"""The kinds of table that Electric cannot follow."""

from collections.abc import Sequence

from authz.electric.faults.sites import TableSite
from authz.electric.operands import Misread, Operand


def inherited_table(site: TableSite) -> None:
    """Electric reads the rows of a table's heirs once, and never learns that they go."""
    if site.schema.heirs:
        raise Misread(
            f"Electric reads the rows of {_named(site.schema.heirs)}, which inherits from "
            f"{site.table}, and never learns that they change or go",
            "use partitions, or a table with no heirs",
        )


def unlogged_table(site: TableSite) -> None:
    """Electric answers 500 for an unlogged table."""
    if site.schema.unlogged:
        raise Misread(
            f"Electric cannot follow the unlogged {_named(site.schema.unlogged)}",
            "run ALTER TABLE ... SET LOGGED",
        )


def partition_identity(site: TableSite) -> None:
    """Electric resets every shape when a partition without a full identity is updated."""
    if partitions := _named(site.schema.partitions_without_identity):
        raise Misread(
            f"an update in the partition {partitions} makes Electric reset every shape",
            "run ALTER TABLE ... REPLICA IDENTITY FULL on each partition",
        )


def partitioned_subquery(site: TableSite) -> None:
    """A subquery keeps the values of a partition that is dropped, even for new syncs."""
    if site.is_in_subquery and site.schema.is_partitioned:
        raise Misread(
            f"a subquery reads {site.table}, and Electric never learns that one of its partitions "
            "was dropped",
            "make the subquery a fact",
        )


def no_key(site: TableSite) -> None:
    """With no primary key, Electric takes two equal rows for one, and a subquery then fails."""
    if site.schema.columns and not site.schema.key:
        raise Misread(
            f"{site.table} has no primary key, so Electric takes two equal rows for one",
            "add a primary key",
        )


def odd_key(site: TableSite) -> None:
    """Electric spells some keys in two ways, so a client never matches a delete to its row."""
    columns = site.schema.columns
    for name in site.schema.key or columns:
        if _has_two_spellings(columns[name]):
            raise Misread(
                f"Electric spells {name}, in the key of {site.table}, in two ways, so its rows "
                "never leave a client",
                "use a primary key with no boolean, inet or domain, and make the old one UNIQUE",
            )
    if {".", "/"} & set("".join(site.table)):
        raise Misread(
            f"Electric spells the name {site.table} in two ways, so its rows never leave a client",
            "rename it, with no . or / in the name",
        )


def _has_two_spellings(column: Operand) -> bool:
    """A first sync casts a key to text. A change has it as its type prints it."""
    is_odd = column.type in ("bool", "inet", "unusual")  # the last may be a domain over one
    is_odd = is_odd or (column.type == "bpchar" and column.is_domain)
    return is_odd and not column.is_array


def _named(tables: Sequence[str]) -> str:
    return ", ".join(tables[:3]) + (f" and {len(tables) - 3} more" if len(tables) > 3 else "")
