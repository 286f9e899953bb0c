"""A subset: the part of its shape that a client asks for, in the URL or in a POST body."""

import re
from typing import Any

from authz.base import strict_json
from authz.base.reasons import Reason, Refusal
from authz.electric.body import has_too_many_values
from authz.electric.client_filter import check_order, read_filter
from authz.electric.comparisons import check_only_compares
from authz.electric.cost import FOR_A_SUBSET, check_cost
from authz.electric.literals import is_storable
from authz.electric.printing import check_brackets
from authz.electric.query import decode
from authz.electric.schema import TableSchema
from authz.electric.shape import Grant
from authz.electric.sql import BadSql
from authz.electric.uncomparable import check_comparable

_COUNT = re.compile(r"[+-]?[0-9]{0,19}").fullmatch


def check_subset(
    protocol: dict[str, str],
    body: dict[str, Any],
    grant: Grant,
    only_compare: bool,
    schema: TableSchema | None = None,
) -> None:
    """Electric mixes the URL's subset with the body's, so each filter meets each set of params."""
    url = {
        name.removeprefix("subset__"): decode(pair.partition("=")[2])
        for name, pair in protocol.items()
        if name.startswith("subset__")
    }
    numbered = {name[7:-1]: value for name, value in url.items() if name.startswith("params[")}
    params = [
        _params(given) for given in (numbered, url.get("params"), body.get("params")) if given
    ]
    for sent in (url, body):
        for key in ("where", "order_by", "limit", "offset"):
            try:
                _check(key, sent.get(key), grant, params or [{}], only_compare, schema)
            except BadSql as error:
                raise Refusal(Reason.UNSAFE_SUBSET, f"The subset's {key} {error}.") from None


def _check(
    key: str,
    value: object,
    grant: Grant,
    params: list[dict[str, str]],
    only_compare: bool,
    schema: TableSchema | None,
) -> None:
    if value is None or (isinstance(value, str) and not value.strip(" \t\r\n")):
        return  # Electric reads these as absent
    if key in ("limit", "offset"):
        if not (isinstance(value, str | int) and _COUNT(str(value))):
            raise BadSql("must be a whole number")
    elif not isinstance(value, str):
        raise BadSql("must be text")
    elif key == "where":
        condition = read_filter(value, grant)
        for values in params:
            check_cost(condition, values, FOR_A_SUBSET)
            if only_compare:
                check_only_compares(condition, values)
        if only_compare and schema:
            check_comparable(condition, schema)
        check_brackets(condition)
    else:
        check_order(value, grant)


def _params(given: object) -> dict[str, str]:
    try:
        if isinstance(given, str) and not has_too_many_values(given.encode()):
            given = strict_json.loads(given.encode())
    except ValueError:
        given = None
    if not isinstance(given, dict):
        raise Refusal(Reason.INVALID_QUERY, "A subset's params must be a JSON object.")
    # Electric would join a list into text, and cut text at a NUL.
    for value in given.values():
        if isinstance(value, list | dict) or (isinstance(value, str) and not is_storable(value)):
            message = "A subset's params must be numbers, booleans, or text without NUL."
            raise Refusal(Reason.UNSAFE_SUBSET, message)
    return {number: "" if value is None else str(value) for number, value in given.items()}
