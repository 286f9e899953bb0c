"""The file that `draft` writes, and whether it is stale."""

import difflib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from authz.base.paths import replace_file
from authz.loader.document import read_text
from authz.loader.includes import DRAFT_MARK
from authz.rls.drafting.draft import Draft
from authz.rls.writing.files import Files
from authz.rls.writing.yaml_text import comment


def text_of(files: Files) -> str:
    digest = hashlib.sha256("\n".join(_sources(files.draft)).encode()).hexdigest()[:16]
    advice = "Do not edit it: include it in your policy, and make your changes there."
    return files.policy(
        f"{DRAFT_MARK} {advice}\n"
        + comment(f"The tables, policies and grants that it was made from: {digest}")
    )


def _sources(draft: Draft) -> Iterator[str]:
    """What should be looked at if it changes, even where no rule does. The same in every copy of
    the database, so with no owner and no OID."""
    for table in (drafted.table for drafted in draft.tables):
        columns = sorted((name, column.type) for name, column in table.columns.items())
        grants = [(role, sorted(draft.catalog.readable(role, table))) for role in draft.roles]
        yield ascii((*table.name, table.is_secured, table.binds_owner, columns, grants))
        yield from (ascii(tuple(vars(policy).values())) for policy in table.policies)


def earlier_text(path: Path) -> str:
    """Empty if there is no such file. Raises ValueError for one that `draft` did not write."""
    text = read_text(path) if os.path.lexists(path) else ""
    if text and not text.startswith(DRAFT_MARK):
        raise ValueError("was not written by draft, so it is left alone; choose another with -o")
    return text


def changes(old: str, new: str, name: str) -> str:
    before, after = old.splitlines(keepends=True), new.splitlines(keepends=True)
    return "".join(difflib.unified_diff(before, after, name, "the database"))


def write(path: Path, text: str) -> None:
    """At once, as a running service may be watching it. Raises OSError."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, text)
