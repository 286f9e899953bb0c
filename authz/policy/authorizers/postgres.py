"""A SQL statement. The question is the list of its parameters, and the answer its rows."""

import json
from typing import Any

from authz.electric.filters import statement_placeholders
from authz.electric.literals import array_literal, scalar_text
from authz.policy.expressions import Failed
from authz.postgres import Databases, UnfitValue
from authz.settings import model


class Postgres:
    def __init__(self, settings: model.Authorizer, databases: Databases) -> None:
        url, sql = model.reveal(settings.postgres) or "", settings.sql or ""
        self._is_array = statement_placeholders(sql)
        self._statement = databases.statement(url, sql, settings.timeout, settings.max_answer)

    def read(self, question: Any) -> list[str | None]:
        if not isinstance(question, list) or len(question) != len(self._is_array):
            raise Failed(f"the statement takes a list of {len(self._is_array)} parameters")
        return [_text(value, self._is_array[n]) for n, value in enumerate(question, 1)]

    async def call(self, question: list[str | None]) -> Any:
        try:
            return {"rows": await self._statement.rows(question)}
        except UnfitValue:
            raise Failed("a value does not fit its type in the statement") from None

    async def close(self) -> None:
        pass  # the pool is shared


def _text(value: Any, is_array: bool) -> str | None:
    if value is None:
        return None
    if is_array != isinstance(value, list):
        # Text such as "{a,b}" would be read as two elements.
        raise Failed("only a $n in ANY(), or cast to an array, takes a list, and it needs one")
    if is_array:
        return array_literal([scalar_text(item) for item in value])
    return json.dumps(value) if isinstance(value, dict | float) else scalar_text(value)
