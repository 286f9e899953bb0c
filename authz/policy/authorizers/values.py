"""A question's values, in the forms that other programs read."""

import json
from datetime import datetime
from typing import Any

from authz.electric.literals import time_text
from authz.policy.expressions import Failed

_to_json = json.JSONEncoder(sort_keys=True, allow_nan=False, default=time_text).encode


def as_json(question: Any) -> bytes:
    try:
        return _to_json(question).encode()
    except (TypeError, ValueError, RecursionError):
        raise Failed("it cannot be written as JSON") from None


def for_struct(value: Any) -> Any:
    """For a program that reads it as a protobuf Struct, whose only numbers are doubles.

    A timestamp becomes text, and so does an integer that a double would take for another.
    """
    if isinstance(value, dict):
        return {key: for_struct(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_struct(item) for item in value]
    if isinstance(value, int) and abs(value) >= 2**53:
        return str(value)
    return time_text(value) if isinstance(value, datetime) else value
