"""Breaks each check in turn, as its module is imported, and requires `make quick` to notice.

A check is a `raise`, one alternative of the `or` that guards it, or an entry of `_OTHERS`. For
each, only the quick tests that reach its line are run.
"""

import ast
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import NamedTuple
from unittest import mock

import coverage
import pytest

_ROOT = Path(__file__).parents[1]
_PACKAGES = ("identity", "policy", "decision", "service", "transports")
_QUICK = ["-q", "-m", "not server", "-p", "no:cacheprovider"]
_LIBRARIES = ["pytest", "hypothesis", "aiohttp", "jwt", "psycopg", "postgast", "pydantic", "yaml"]
# Checks that raise nothing themselves: in a file, this text is replaced by that.
_OTHERS = [
    ("identity/issuers/signed.py", "key.fingerprint + token.text", "token.text"),
    ("identity/issuers/signed.py", "token.algorithm in key.algorithms and ", ""),
    ("identity/issuers/signed.py", "if is_genuine:", "if True:"),
    ("identity/issuers/signed.py", "if iss == model.GATEKEEPER_ISSUER:", "if False:"),
    ("identity/issuers/lookup.py", " and time.time() < known.caller.expires", ""),
    ("identity/issuers/introspection.py", 'claims.get("active") is not True', "False"),
    ("identity/issuers/postgres.py", "if not is_storable(token):", "if False:"),
    (
        "identity/issuers/lookup.py",
        "_Known(caller, size)",
        "_Known(replace(caller, renewed=found.renewed), size)",
    ),
    ("identity/issuers/session.py", "if cookies.is_set_by(text, self._cookies)", ""),
    ("identity/issuers/session.py", 'if name != "cookie":', "if False:"),
    ("decision/callers/identify.py", "refusal.reason.status == 401 and ", ""),
    ("decision/callers/identify.py", "cookie and ignores_stale_cookie()", "cookie"),
    ("decision/callers/identify.py", "if record.issuer:", "if False:"),
    ("decision/decider.py", 'if query.has_subset or request.method == "POST":', "if False:"),
    (
        "identity/tenant_keys.py",
        "if not (is_real or self._ration.take()):",
        "if False:",
    ),
    ("identity/claims.py", "if name not in dropped", ""),
    ("identity/claims.py", "is_shape_token and not issuer.audience and ", ""),
    ("identity/claims.py", ' and stated == claims.get("iss")', ""),
    ("identity/issuers/lookup.py", "while moment >= MILLISECONDS_FROM:", "while False:"),
    ("identity/key_set.py", '"jwks_headers", ', ""),
    ("decision/callers/identify.py", "login.check(caller)", "pass"),
    ("decision/grants/find.py", "_by_rules(shape, ANONYMOUS,", "_by_rules(shape, caller,"),
    ("decision/decider.py", "check_is_open(self.closed, shape.name)", "pass"),
    ("decision/decider.py", "check_is_open(self.closed, shape_tokens_of(caller.issuer))", "pass"),
    ("decision/gatekeeper.py", "check_is_open(decider.closed, shape.name)", "pass"),
    ("decision/gatekeeper.py", "check_is_open(decider.closed, self._own_tokens)", "pass"),
    ("identity/caller.py", "self.issuer_signs_shapes and ", ""),
    ("identity/key_set.py", " or time.time() >= self.fetched_at + self.settings.max_stale", ""),
    ("identity/provider.py", "self._headers if is_ours else _ACCEPT", "self._headers"),
    ("policy/rules.py", "if self._when and not self._when.holds(variables):", "if False:"),
    ("policy/asking.py", "not self._allow or self._allow.holds(variables)", "True"),
    ("policy/rules.py", "correction.check(params)", "pass"),
    ("policy/rules.py", "without_empty(value, suffix)", "value"),
    ("policy/empty_claims.py", "if role != WHOLE_FILTER:", "if False:"),
    ("policy/empty_claims.py", " if matches[number] == uses[number]", ""),
    ("policy/asking.py", "if self._settings:", "if False:"),
    ("policy/asking.py", "if self._authorizer.is_busy:", "if False:"),
    ("policy/results.py", "hashlib.sha256(text.encode(", "hashlib.sha256(text[:100].encode("),
    ("policy/authorizers/remote.py", "asked_at >= arrived or ", "True or "),
    ("policy/authorizers/remote.py", "repr(question).encode()", 'b""'),
    ("policy/authorizers/postgres.py", "self._role | settings", "settings"),
    ("policy/catalog.py", "s.settings.anonymous or not anonymous", "True"),
    ("policy/expressions.py", "key_text = repr(read)", "key_text = str(len(repr(read)) > 600)"),
    ("decision/callers/identify.py", "caller.issuer in self._revocations.questions", "False"),
    (
        "decision/decider.py",
        'query.has_subset or request.method == "POST" or',
        "query.has_subset or",
    ),
    (
        "decision/decider.py",
        'query.has_subset or request.method == "POST"',
        'request.method == "POST"',
    ),
    ("decision/upstream/admission.py", 'query.protocol["handle"] = queries.NO_SUCH_HANDLE', "pass"),
    ("decision/upstream/handles.py", 'f"{shape} {handle}"', "handle"),
    ("decision/upstream/history.py", ' or query.encoded("offset") in STARTING_OFFSETS', ""),
    ("decision/gatekeeper.py", "min(now + self._settings.ttl, caller.expires)", "now + 300"),
    ("decision/responder.py", "origin and self._is_listed(origin)", "origin"),
    ("transports/service.py", "not hmac.compare_digest(presented, key)", "not presented"),
    ("transports/service.py", "whole or len(body) > limit", "True"),
    ("transports/ext_authz.py", 'service.check_proxy_key(metadata.get(PROXY_KEY, b""))', "pass"),
    ("transports/forward_auth.py", 'service.check_proxy_key(headers.get(PROXY_KEY, b""))', "pass"),
    ("transports/forward_auth.py", "forwarded_unchanged = route == UNCHANGED", "origin += ''"),
    ("transports/forward_auth.py", "incoming.body or None", "incoming.body"),
    ("transports/forward_auth.py", "validate=True", "validate=False"),
]


class Break(NamedTuple):
    file: Path  # under the root
    line: int  # that a test must reach
    label: str
    source: str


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


def _breaks() -> Iterator[Break]:
    for package in _PACKAGES:
        for path in sorted((_ROOT / "authz" / package).rglob("*.py")):
            yield from _breaks_in(path.relative_to(_ROOT))
    for name, old, new in _OTHERS:
        source = (_ROOT / "authz" / name).read_text()
        line = source[: source.index(old)].count("\n") + 1
        yield Break(Path("authz", name), line, old.strip(), source.replace(old, new, 1))


def _tests_by_line(directory: str) -> coverage.CoverageData:
    data = coverage.CoverageData(f"{directory}/coverage")
    command = [
        sys.executable,
        "-m",
        "pytest",
        *_QUICK,
        "-n2",
        "--dist=loadfile",
        "--cov",
        "--cov-context=test",
        "--cov-report=",
    ]
    subprocess.run(
        command, cwd=_ROOT, env={**os.environ, "COVERAGE_FILE": data.data_filename()}, check=True
    )
    data.read()
    return data


def _run_broken(broken: Break, tests: list[str]) -> None:
    """In a process of its own."""
    as_written = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if loader.path == str(_ROOT / broken.file):
            return compile(broken.source, loader.path, "exec")
        return as_written(loader, name)

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with mock.patch.object(SourceFileLoader, "get_code", get_code):
        os._exit(pytest.main([*_QUICK, "-x", "--tb=no", *tests]))


def _is_noticed(broken: Break, reaching: list[str]) -> bool:
    # By function, as a case's ID may differ from run to run. The nearest go first.
    cases = {context.partition("|")[0].partition("[")[0] for context in reaching if context}
    tests = sorted(
        cases, key=lambda test: ("any_request" in test, broken.file.parts[1] not in test)
    )
    run = multiprocessing.Process(target=_run_broken, args=(broken, tests))
    if tests:
        run.start()
        run.join(30)
        run.kill()
    is_noticed = bool(tests) and run.exitcode in (pytest.ExitCode.TESTS_FAILED, None)  # or it hung
    if not is_noticed:
        print(f"not noticed: {broken.file}:{broken.line}  {broken.label}", flush=True)
    return is_noticed


def main(only: list[str]) -> int:
    """`only` has parts of files' names."""
    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(_LIBRARIES)
    breaks = [
        b for b in _breaks() if not only or any(part in f"{b.file}:{b.line}" for part in only)
    ]
    with tempfile.TemporaryDirectory() as directory, ThreadPoolExecutor(2) as pool:
        lines = cache(_tests_by_line(directory).contexts_by_lineno)
        reaching = [lines(str(_ROOT / b.file)).get(b.line, []) for b in breaks]
        noticed = list(pool.map(_is_noticed, breaks, reaching))
    print(f"{sum(noticed)} of {len(breaks)} broken checks were noticed.")
    return 0 if all(noticed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
