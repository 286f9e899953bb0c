"""Fails if a function of authz/ has too many branches.

They are counted as radon counts them. Ruff's own rule leaves out those inside expressions.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

LIMIT = 20


def _branches(node: ast.AST) -> int:
    """The branches of this node, and of all that it holds."""
    own = 0
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
            return 0  # an inner function is counted by itself
        case ast.Assert():
            return 1
        case ast.If() | ast.IfExp():
            own = 1
        case ast.For() | ast.AsyncFor() | ast.While():
            own = 1 + bool(node.orelse)
        case ast.Try():
            own = len(node.handlers) + bool(node.orelse)
        case ast.BoolOp():
            own = len(node.values) - 1
        case ast.comprehension():
            own = 1 + len(node.ifs)
        case ast.Match():
            patterns = [case.pattern for case in node.cases]
            has_default = any(isinstance(p, ast.MatchAs) and not p.pattern for p in patterns)
            own = len(patterns) - has_default
    return own + sum(map(_branches, ast.iter_child_nodes(node)))


def functions(source: str) -> Iterator[tuple[int, str, int]]:
    """The line, the name and the count of each."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield node.lineno, node.name, 1 + sum(map(_branches, node.body))


if __name__ == "__main__":
    problems = [
        f"{file}:{line}: {name} has {count} branches; split it, to have at most {LIMIT}"
        for file in sorted(Path("authz").rglob("*.py"))
        for line, name, count in functions(file.read_text())
        if count > LIMIT
    ]
    sys.exit("\n".join(problems) or None)
