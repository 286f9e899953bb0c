"""Breaks each check in turn, as its module is imported, and requires `make quick` to notice.

A check is a `raise`, one alternative of the `or` that guards it, a pass of authz/electric/faults/,
or an entry of `SILENT_CHECKS`. For each, only the quick tests that reach its line are run.
"""

import ast
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import NamedTuple
from unittest import mock

import coverage
import pytest

from harness.silent_checks import SILENT_CHECKS

_ROOT = Path(__file__).parents[1]
_PACKAGES = ("electric", "identity", "policy", "decision", "service", "transports")
_QUICK = ["-q", "-m", "not server"]
_LIBRARIES = ["pytest", "hypothesis", "aiohttp", "jwt", "psycopg", "postgast", "pydantic", "yaml"]
_LIBRARIES += ["coverage", "jinja2", "prometheus_client", "cel_expr_python.cel"]
_HUNG_AFTER = 60  # seconds
_PASSES = Path("authz/electric/faults")


class Break(NamedTuple):
    file: Path  # under the root
    line: int  # that a test must reach
    label: str
    source: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}  {self.label}"


def _without(source: str, node: ast.stmt | ast.expr, replacement: str) -> str:
    lines = source.encode().splitlines(keepends=True)
    start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
    end = sum(map(len, lines[: (node.end_lineno or 0) - 1])) + (node.end_col_offset or 0)
    return (source.encode()[:start] + replacement.encode() + source.encode()[end:]).decode()


def _breaks_in(file: Path) -> Iterator[Break]:
    source = (_ROOT / file).read_text()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Raise):
            yield Break(file, node.lineno, "raise", _without(source, node, "pass"))
        elif isinstance(node, ast.If) and isinstance(last := node.body[-1], ast.Raise):
            is_or = isinstance(node.test, ast.BoolOp) and isinstance(node.test.op, ast.Or)
            for part in getattr(node.test, "values", ()) if is_or else ():
                yield Break(file, last.lineno, ast.unparse(part), _without(source, part, "False"))


def _passes_in(file: Path) -> Iterator[Break]:
    """Each is made to do nothing. Only to take it off the list would be noticed by its file."""
    source = (_ROOT / file).read_text()
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            docstring, first, *_ = node.body
            yield Break(file, first.lineno, node.name, _without(source, docstring, "return"))


def _breaks() -> Iterator[Break]:
    for package in _PACKAGES:
        for path in sorted((_ROOT / "authz" / package).rglob("*.py")):
            yield from _breaks_in(path.relative_to(_ROOT))
    for path in sorted((_ROOT / _PASSES).glob("[!_]*.py")):
        yield from _passes_in(path.relative_to(_ROOT))
    for name, old, new in SILENT_CHECKS:
        source = (_ROOT / "authz" / name).read_text()
        line = source[: source.index(old)].count("\n") + 1
        yield Break(Path("authz", name), line, old.strip(), source.replace(old, new, 1))


def _tests_reaching(breaks: list[Break], among: list[str]) -> list[set[str]]:
    """Only the packages with a break are traced, as tracing is what makes this slow."""
    traced = {f"--cov={Path(*broken.file.parts[:2])}" for broken in breaks}
    options = ["-n2", "--dist=loadfile", *traced, "--cov-context=test", "--cov-report="]
    with tempfile.TemporaryDirectory() as directory:
        data = coverage.CoverageData(f"{directory}/coverage")
        env = {**os.environ, "COVERAGE_FILE": data.data_filename()}
        command = [sys.executable, "-m", "pytest", *_QUICK, f"-ocache_dir={directory}", *among]
        subprocess.run([*command, *options], cwd=_ROOT, env=env)
        # A test that fails unbroken, as one may when tracing slows it, can notice nothing.
        failures = Path(directory, "v/cache/lastfailed")
        failing = json.loads(failures.read_text()) if failures.exists() else {}
        data.read()
        lines = cache(data.contexts_by_lineno)
        reaching = [lines(str(_ROOT / broken.file)).get(broken.line, []) for broken in breaks]
    return [_functions(contexts) - _functions(failing) for contexts in reaching]


def _functions(cases: Iterable[str]) -> set[str]:
    """A case's ID may differ from run to run, so tests are run by function."""
    return {case.partition("|")[0].partition("[")[0] for case in cases if case}


def _run_broken(broken: Break, tests: list[str]) -> None:
    """In a process of its own."""
    as_written = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if loader.path == str(_ROOT / broken.file):
            return compile(broken.source, loader.path, "exec")
        return as_written(loader, name)

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with mock.patch.object(SourceFileLoader, "get_code", get_code):
        os._exit(pytest.main([*_QUICK, "-p", "no:cacheprovider", "-x", "--tb=no", *tests]))


def _is_noticed(broken: Break, reaching: set[str]) -> bool:
    tests = sorted(reaching, key=lambda test: ("any_request" in test, test))  # the slowest last
    if not tests:
        return False
    run = multiprocessing.Process(target=_run_broken, args=(broken, tests))
    run.start()
    run.join(_HUNG_AFTER)
    if hung := run.is_alive():
        run.kill()
        print(f"hung, which counts as noticed: {broken}", flush=True)
    return hung or run.exitcode == pytest.ExitCode.TESTS_FAILED


def _unnoticed(breaks: list[Break], among: list[str]) -> list[Break]:
    with ThreadPoolExecutor(2) as pool:
        noticed = pool.map(_is_noticed, breaks, _tests_reaching(breaks, among))
        return [broken for broken, is_so in zip(breaks, noticed, strict=True) if not is_so]


def main(only: list[str]) -> int:
    """`only` has parts of files' names."""
    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(_LIBRARIES)
    breaks = [
        b for b in _breaks() if not only or any(part in f"{b.file}:{b.line}" for part in only)
    ]
    # A package's own tests notice most, so the others run only for what is left.
    own = sorted({f"tests/{broken.file.parts[1]}" for broken in breaks})
    missed = breaks
    for among in (own, [f"--ignore={folder}" for folder in own]):
        missed = missed and _unnoticed(missed, among)
    for broken in missed:
        print(f"not noticed: {broken}")
    print(f"{len(breaks) - len(missed)} of {len(breaks)} broken checks were noticed.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
