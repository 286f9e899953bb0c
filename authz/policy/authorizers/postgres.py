"""A SQL statement. The question is the list of its parameters, and the answer its rows."""

import json
from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import Any

from authz.electric.filters import statement_placeholders
from authz.electric.literals import array_literal, scalar_text, time_text
from authz.policy.expressions import Expression, Failed
from authz.postgres.databases import Databases
from authz.postgres.exceptions import Raised, UnfitValue
from authz.postgres.search_path import ExactPath, schemas_in
from authz.settings.authorizers import PostgresAuthorizer


class PostgresBackend:
    def __init__(self, settings: PostgresAuthorizer, databases: Databases) -> None:
        url, sql = settings.postgres.get_secret_value(), settings.sql
        self._is_array = statement_placeholders(sql)
        self._statement = databases.statement(url, sql, settings.timeout, settings.max_answer)
        self._has_settings = bool(settings.settings)
        self._role = {"role": settings.role} if settings.role else {}
        path = settings.settings.get("search_path")
        self._path = Expression(path) if path else None

    def prepare(self, question: Any) -> Callable[[], Awaitable[Any]]:
        settings = {}
        if self._has_settings:
            settings = {name: _setting(value) for name, value in question["settings"].items()}
            if self._path:
                value = question["settings"]["search_path"]
                settings["search_path"] = search_path(self._path, value)
            question = question["input"]
        if not isinstance(question, list) or len(question) != len(self._is_array):
            raise Failed(f"the statement takes a list of {len(self._is_array)} parameters")
        params = [_text(value, self._is_array[n]) for n, value in enumerate(question, 1)]
        return lambda: self._call(params, self._role | settings)

    async def _call(self, params: list[str | None], settings: dict[str, str]) -> Any:
        try:
            return {"rows": await self._statement.rows(params, settings)}
        except UnfitValue:
            raise Failed("a value does not fit its type in the statement") from None
        except Raised:
            raise Failed("the database raised an exception for this caller") from None


def search_path(expression: Expression, value: Any) -> str:
    """Only text that the operator wrote is read as a list. Any other name is taken exactly."""
    if isinstance(value, str) and not expression.variables:
        return value
    if isinstance(value, str):
        _, comma, written = expression.suffix.partition(",")  # as in tenant + ", public"
        # A statement cannot make a temporary table, so their schema's place does not matter.
        others = (name for name in schemas_in(written) if name != "pg_temp")
        value = [value.removesuffix(comma + written), *others]
    try:
        return ExactPath(value)
    except ValueError as error:
        raise Failed(f"search_path {error}") from None


def _text(value: Any, is_array: bool) -> str | None:
    if value is None:
        return None
    if is_array != isinstance(value, list):
        # Text such as "{a,b}" would be read as two elements.
        raise Failed("only a $n in ANY(), or cast to an array, takes a list, and it needs one")
    if is_array:
        return array_literal([scalar_text(item) for item in value])
    return _as_json(value) if isinstance(value, dict | float) else scalar_text(value)


def _setting(value: Any) -> str:
    # PostgreSQL cannot unset one: on a connection that has had it, it is empty, and never null.
    if value is None:
        return ""
    return scalar_text(value) if isinstance(value, str | datetime) else _as_json(value)


def _as_json(value: Any) -> str:
    return json.dumps(value, default=time_text)
