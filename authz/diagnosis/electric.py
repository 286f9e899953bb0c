"""Asking Electric whether it accepts each rule, without making it create a shape.

Electric judges the shape first, and then the subset. So each question has a faulty subset: if that
is all that Electric complains of, the shape is good.
"""

import asyncio
import re
from typing import Any

from authz.electric.corrections import Correction
from authz.electric.filters import joined, placeholders
from authz.electric.query import credentials_suffix, shape_target
from authz.electric.shape import Grant
from authz.outbound.client import Client, Unavailable, within
from authz.policy.expressions import Expression
from authz.policy.rules import unfiltered_grant
from authz.settings.findings import Location
from authz.settings.model import Config, Electric
from authz.settings.section import reveal
from authz.settings.shapes import Rule

_FAULTY_SUBSET = "&offset=now&subset__limit=0"
_WRONG_TYPE = re.compile(
    r'invalid syntax for type (\w+): (\d+)|cast value "(\d+)" from text to (\w+)'
)
_SAMPLES = {
    "uuid": "00000000-0000-0000-0000-000000000000",
    "bool": "true",
    "date": "2000-01-01",
    "time": "00:00:00",
    "timestamp": "2000-01-01T00:00:00",
    "timestamptz": "2000-01-01T00:00:00Z",
    "interval": "1 day",
}


async def refused_rules(config: Config) -> list[tuple[Location, str]]:
    """Raises Unavailable."""
    asked = (_refused_by(name, config) for name in config.all_electrics)
    return [refusal for refused in await asyncio.gather(*asked) for refusal in refused]


async def _refused_by(electric: str | None, config: Config) -> list[tuple[Location, str]]:
    settings = config.all_electrics[electric]
    client, refused = Client(ca=settings.ca), []
    try:
        for name, shape in config.shapes.items():
            for index, rule in enumerate(shape.rules):
                if rule.schema_ or not _may_use(rule, electric):  # only a caller has a schema
                    continue
                where = joined(*rule.wheres)
                where = where and Correction(where).where
                grant = unfiltered_grant(rule, shape).filtered(where, ())
                if cause := await _refusal(client, settings, grant):
                    who = f"Electric {electric}" if electric else "Electric"
                    message = f"{who} refuses it, on table {grant.table}: {cause}"
                    refused.append((config.rule_location(name, index), message))
    finally:
        await client.close()
    return refused


def _may_use(rule: Rule, electric: str | None) -> bool:
    if not (rule.electric and electric):
        return not (rule.electric or electric)
    expression = Expression(rule.electric, bool(rule.ask))
    return bool(expression.variables) or expression.value({}) == electric


async def _refusal(client: Client, electric: Electric, grant: Grant) -> str | None:
    suffix = _FAULTY_SUBSET + credentials_suffix(electric.source_id, reveal(electric.secret))
    # Distinct values, so that an error names the one whose type needs another.
    values = [
        "{}" if is_array else str(7000 + n)
        for n, is_array in sorted(placeholders(grant.where).items())
    ]
    while True:
        url = f"{electric.url}{shape_target(grant.filtered(grant.where, tuple(values)))}{suffix}"
        status, answer = await within(15, client.status_and_json(url))
        errors = answer.get("errors") if isinstance(answer, dict) else None
        if status != 400 or not isinstance(errors, dict):
            raise Unavailable("its answer is not Electric's")
        if "connection" in errors:
            raise Unavailable("it cannot reach its database")
        cause = "; ".join(
            f"{key}: {_text(said)}" for key, said in errors.items() if key != "subset"
        )
        wrong = _WRONG_TYPE.search(cause)
        kind, value = (wrong[1] or wrong[4], wrong[2] or wrong[3]) if wrong else ("", "")
        if kind not in _SAMPLES or value not in values:
            return cause
        values[values.index(value)] = _SAMPLES[kind]


def _text(said: Any) -> str:
    return " ".join(map(str, said if isinstance(said, list) else [said]))
