"""A decision whose token, table and handle are known, beside one of an earlier checkout."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from operator import truediv
from pathlib import Path
from typing import Any

from authz.loopback.stack import StackError
from bench import common, users
from harness.stack import Stack

_DEFAULT, _SHARED, _BEFORE = "Default", "`history: all`", "Before"
_WARM_UP = 2  # passes, which fill the caches
Polls = list[tuple[str, str]]  # each a target and a token


def _crowds() -> Iterator[tuple[str, Polls]]:
    """The largest does not fit in a worker's caches."""
    for count in (300, 2000, 6000):
        tokens = enumerate(users.tokens("ES256", count))
        polls = [(users.TARGET.format(users.SHAPES[n % 3], n), token) for n, token in tokens]
        yield f"{count:,} logins", polls
    signed = [(common.SIGNED_TARGET.format(n, n), common.shape_token(str(n))) for n in range(300)]
    yield "300 shape tokens", signed


def _start(
    stack: Stack, settings: dict[str, Any], polls: Polls, checkout: Path | None
) -> Callable[[], float]:
    """Returns a function that has each poll decided, and gives the µs of one."""
    work = stack.file("polls.json", json.dumps({"settings": settings, "polls": polls}))
    command = [sys.executable, "-P", str(Path(__file__).with_name("decider.py")), str(work)]
    env = os.environ | ({"PYTHONPATH": str(checkout)} if checkout else {})
    pipe = subprocess.PIPE
    program = stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env))

    def one_pass() -> float:
        assert program.stdin
        assert program.stdout
        program.stdin.write(b"\n")
        program.stdin.flush()
        if not (line := program.stdout.readline()):
            raise StackError("the decider has failed")
        return float(line)

    return one_pass


def _row(polls: Polls, passes: int, against: Path | None) -> list[str]:
    with Stack() as stack:
        settings = common.settings(common.start_static_upstream(stack))
        deciders = {
            _DEFAULT: _start(stack, settings, polls, None),
            _SHARED: _start(stack, settings | {"history": "all"}, polls, None),
        }
        if against:
            deciders[_BEFORE] = _start(stack, settings, polls, against)
        micros: dict[str, list[float]] = {name: [] for name in deciders}
        for number in range(-_WARM_UP, passes):
            for name in list(deciders)[:: -1 if number % 2 else 1]:
                took = deciders[name]()
                micros[name] += [took] if number >= 0 else []
    cells = [f"{statistics.median(samples):.1f}" for samples in micros.values()]
    for name in (_DEFAULT, _SHARED) if against else ():
        cells.append(f"{statistics.median(map(truediv, micros[name], micros[_BEFORE])):.2f}")
    return cells


def run(rounds: int, against: Path | None) -> None:
    header = ["Steady polls of", f"{_DEFAULT}, µs", f"{_SHARED}, µs"]
    if against:
        header += [f"{_BEFORE}, µs", f"{_DEFAULT}, of before", f"{_SHARED}, of before"]
    rows = []
    for name, polls in _crowds():
        rows.append([name, *_row(polls, rounds * max(1, 6000 // len(polls)), against)])
        print(rows[-1], file=sys.stderr, flush=True)
    common.print_table(header, rows)
