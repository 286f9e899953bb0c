"""The `shape` claim. It is read strictly: a typing mistake must not widen a grant."""

from typing import Any

from authz.electric.identifiers import exact_name, parse_columns, parse_table
from authz.electric.literals import is_storable, scalar_text
from authz.electric.shape import ALL, Grant

_KEYS = (
    *("table", "namespace", "where", "params"),
    *("columns", "queryable_columns", "replica", "subsets", "history", "electric"),
)


def read_claim(claim: object) -> Grant:
    """Raises a ValueError that names the faulty key, and never a value."""
    if not isinstance(claim, dict):
        raise ValueError("it must be an object")
    if not claim.keys() <= set(_KEYS):
        raise ValueError(f"it has an unknown key; the keys are {', '.join(_KEYS)}")
    given = {key: value for key, value in claim.items() if value is not None and value != ""}
    table, where = _text(given, "table"), _text(given, "where")
    params = read_params(given.get("params", []))
    columns = read_columns(given.get("columns"), "columns")
    if not table:
        raise ValueError("table is missing")
    if params and not where:
        raise ValueError("it has params but no where, which would mean every row")
    if given.get("replica") not in (None, "default", "full"):
        raise ValueError("replica must be default or full")
    if not isinstance(given.get("subsets", True), bool):
        raise ValueError("subsets must be true or false")
    history = given.get("history")
    is_a_period = type(history) in (int, float) and 1 <= given["history"] < 1e12
    if history not in (None, ALL) and not is_a_period:
        raise ValueError("history must be all, or a number of seconds, 1 or more")
    return Grant(
        parse_table(table, _text(given, "namespace")),
        where,
        params,
        columns,
        read_columns(given.get("queryable_columns"), "queryable_columns") or columns,
        given.get("replica"),
        given.get("subsets", True),
        history,
        _text(given, "electric"),
    )


def write_claim(grant: Grant) -> dict[str, Any]:
    queryable = None if grant.queryable_columns == grant.columns else grant.queryable_columns
    claim = {
        "table": str(grant.table),
        "where": grant.where,
        "params": grant.numbered_params or None,
        "columns": sorted(grant.columns or ()) or None,
        "queryable_columns": sorted(queryable or ()) or None,
        "replica": grant.replica,
        "subsets": None if grant.subsets else False,
        "history": grant.history,
        "electric": grant.electric,
    }
    return {key: value for key, value in claim.items() if value is not None}


def _text(given: dict[str, Any], key: str) -> str | None:
    value = given.get(key)
    # Electric reads a blank where as no filter at all.
    if value is None or (isinstance(value, str) and value.strip() and is_storable(value)):
        return value
    raise ValueError(f"{key} must be text that is not blank")


def read_params(value: object) -> tuple[str, ...]:
    if isinstance(value, dict):
        numbers = [str(number) for number in range(1, len(value) + 1)]
        if value.keys() != set(numbers):
            raise ValueError('params must be numbered from "1", with no gap')
        value = [value[number] for number in numbers]
    if not isinstance(value, list | tuple):
        raise ValueError("params must be a list or a map")
    try:
        return tuple(scalar_text(item) for item in value)
    except ValueError as error:
        raise ValueError(f"in params, {error}") from None


def read_columns(value: object, key: str) -> frozenset[str] | None:
    if value is None:
        return None
    if isinstance(value, str) and is_storable(value):
        return parse_columns(value)
    if isinstance(value, list | tuple) and value and all(isinstance(name, str) for name in value):
        return frozenset(exact_name(scalar_text(name)) for name in value)
    raise ValueError(f"{key} must be a list of names that is not empty, or one string")
