"""Files: replacing one, and naming one in an error, where its "path" may be a policy or a key."""

import os
import re
from pathlib import Path

_PLAINLY_A_FILE = re.compile(r"[\w./~+ -]{1,200}\.(ya?ml|json|env|pem|crt|cer|key)")


def replace_file(path: Path, text: str) -> None:
    """By a rename, so that nothing reads half of it. That is also the only change Envoy notices."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        unfinished.write_text(text, encoding="utf-8")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def shown(path: str | os.PathLike[str]) -> str:
    is_a_path = os.path.lexists(path) or _PLAINLY_A_FILE.fullmatch(str(path))
    return str(path) if is_a_path else "(a path that is not shown, as it may be a secret)"


def cause_of(error: OSError) -> str:
    """Why a file could not be opened. The error's own text has the path."""
    name = error.filename
    is_doubtful = name and shown(name) != str(name)
    return f"{error.strerror}{'; give the path of a file, not its text' if is_doubtful else ''}"


def cannot(verb: str, error: OSError) -> str:
    return f"cannot {verb} {shown(error.filename) if error.filename else 'it'}: {cause_of(error)}"
