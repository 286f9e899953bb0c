"""This process's log lines, kept in memory until the supervisor collects them."""

import json
import logging
import time
import traceback
from functools import lru_cache
from pathlib import Path

from authz.telemetry import metrics

_MAX_LINES = 50_000

_to_json = json.JSONEncoder(separators=(",", ":")).encode

lines: list[str] = []


@lru_cache(1)
def _timestamp(millisecond: int) -> str:
    second, fraction = divmod(millisecond, 1000)
    return f"{_whole_second(second)}.{fraction:03}Z"


@lru_cache(1)
def _whole_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def members(**fields: object) -> str:
    """The inside of a JSON object, without the fields that are None."""
    return _to_json({name: value for name, value in fields.items() if value is not None})[1:-1]


def write(json_members: str) -> None:
    if len(lines) < _MAX_LINES:
        lines.append(f'{{"time":"{_timestamp(time.time_ns() // 1_000_000)}",{json_members}}}\n')
    else:
        metrics.LOG_LINES_DROPPED.add()


def event(level: str, name: str, **fields: object) -> None:
    write(members(level=level, event=name, **fields))


def bug(error: BaseException) -> None:
    """Log where an exception came from, but not its text, which could quote a token."""
    frames = traceback.extract_tb(error.__traceback__)[-5:]
    places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames]
    event("error", "internal_error", exception=type(error).__name__, at=places)


def take() -> str:
    taken = "".join(lines)
    lines.clear()
    return taken


class LibraryLog(logging.Handler):
    """Notes that a library complained, without its words, and without ever blocking."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            bug(record.exc_info[1])
        else:
            event(
                "error",
                "library_error",
                logger=record.name,
                at=f"{record.filename}:{record.lineno}",
            )
