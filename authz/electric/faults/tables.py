"""The kinds of table that Electric cannot follow."""

from collections.abc import Sequence

from authz.electric.faults.sites import TableSite
from authz.electric.operands import Misread


def inherited_table(site: TableSite) -> None:
    """Electric reads the rows of a table's heirs once, and never learns that they go."""
    if site.heirs:
        raise Misread(
            f"Electric reads the rows of {_named(site.heirs)}, which inherits from {site.table}, "
            "and never learns that they change or go",
            "use partitions, or a table with no heirs",
        )


def unlogged_table(site: TableSite) -> None:
    """Electric answers 500 for an unlogged table."""
    if site.unlogged:
        raise Misread(
            f"Electric cannot follow the unlogged {_named(site.unlogged)}",
            "run ALTER TABLE ... SET LOGGED",
        )


def partition_identity(site: TableSite) -> None:
    """Electric resets every shape when a partition without a full identity is updated."""
    if partitions := _named(site.partitions_without_identity):
        raise Misread(
            f"an update in the partition {partitions} makes Electric reset every shape",
            "run ALTER TABLE ... REPLICA IDENTITY FULL on each partition",
        )


def _named(tables: Sequence[str]) -> str:
    return ", ".join(tables[:3]) + (f" and {len(tables) - 3} more" if len(tables) > 3 else "")
