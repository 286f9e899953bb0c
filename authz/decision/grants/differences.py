"""How two decisions on one request differ, by name only."""

from authz.electric.shape import Grant, History


def aspects(old: Grant, new: Grant, histories: tuple[History | None, History | None]) -> list[str]:
    """`histories` are the two policies' own, for a grant that has none."""
    differs = {
        "rows": (old.table, old.where, old.params) != (new.table, new.where, new.params),
        "columns": old.columns != new.columns,
        "queryable_columns": _only_queryable(old) != _only_queryable(new),
        "subsets": old.subsets != new.subsets,
        "history": (old.history or histories[0]) != (new.history or histories[1]),
        "electric": old.electric != new.electric,
    }
    return [name for name, is_different in differs.items() if is_different]


def _only_queryable(grant: Grant) -> frozenset[str] | None:
    return None if grant.queryable_columns == grant.columns else grant.queryable_columns
