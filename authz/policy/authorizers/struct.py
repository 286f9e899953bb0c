"""Values for a program that reads them as a protobuf Struct, whose only numbers are doubles."""

from datetime import datetime
from typing import Any

from authz.electric.literals import time_text


def for_struct(value: Any) -> Any:
    """A timestamp becomes text, and so does an integer that a double would take for another."""
    if isinstance(value, dict):
        return {key: for_struct(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_struct(item) for item in value]
    if isinstance(value, int) and abs(value) >= 2**53:
        return str(value)
    return time_text(value) if isinstance(value, datetime) else value
