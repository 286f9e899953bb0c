"""`include`: other files' entries, merged into the document as if they stood there."""

import glob
import os
from pathlib import Path

from authz.base import paths
from authz.loader.document import ConfigError, Document, ReadScalar, read_document
from authz.loader.migrations import migrate
from authz.loader.patterns import Search, alternatives
from authz.settings.values import split_variable

SECTIONS = ("facts", "authorizers", "rule_sets", "shapes")


def merge(document: Document, path: Path, scalar: ReadScalar, watched: list[Path]) -> None:
    """Adds each file and pattern to `watched`. Raises ConfigError if a file cannot be read."""
    given = document.data.get("include") if isinstance(document.data, dict) else None
    given = split_variable(given)
    patterns = given if isinstance(given, list) else [given]
    files = {os.path.realpath(path): path}
    unread = []
    for index, pattern in enumerate(patterns):
        if not isinstance(pattern, str):  # which validation reports
            continue
        try:
            found, gaps = _find(path.parent, pattern, watched)
        except ValueError as error:
            unread.append(document.problem(("include", index), str(error)))
            continue
        document.warnings += ((("include", index), gap) for gap in gaps)
        for file in found:
            files.setdefault(os.path.realpath(file), file)
    _, *others = files.values()
    watched += others
    for file in others:
        try:
            _merge_one(document, read_document(file, scalar))
        except ConfigError as error:
            unread += error.problems
    if unread:  # each use of what they define would be reported too
        raise ConfigError([*document.problems, *unread])


def _find(folder: Path, text: str, watched: list[Path]) -> tuple[list[Path], list[str]]:
    """The files of one entry, and warnings that it matches less than it says. Raises ValueError."""
    found, gaps = [], []
    is_literal = os.path.lexists(folder / text) or "\0" in text
    for one in [text] if is_literal else map(os.path.expanduser, alternatives(text)):
        if glob.has_magic(one) and not is_literal:
            watched.append(Path(glob.escape(str(folder)), one))
            try:
                found += Search(watched[-1]).found
            except OSError as error:
                raise ValueError(
                    f"{paths.cannot('read', error)}; let the service read it"
                ) from None
            start = next(p for p in Path(one).parents if not glob.has_magic(str(p)))
            if not os.path.isdir(folder / start):
                gaps.append("names a folder that is not there; give its path from this file's")
        elif os.path.lexists(folder / one):
            found.append(folder / one)
        else:
            watched.append(folder / one)
            raise ValueError("there is no such file; give its path from this file's directory")
    if directory := next(filter(os.path.isdir, found), None):
        raise ValueError(f"{directory} is a folder; name its files, as in teams/**/*.yaml")
    if not (found or gaps):
        gaps.append("matches no file; a pattern can have *, **, ?, [abc] and {a,b}")
    return found, gaps


def _merge_one(document: Document, included: Document) -> None:
    if not isinstance(included.data, dict):
        raise ConfigError([included.problem((), "must be a mapping of keys to values")])
    migrate(included)
    for section, entries in included.data.items():
        if section == "version" and entries == "1":
            continue
        if section not in SECTIONS:
            included.report((section,), f"an included file has only {', '.join(SECTIONS)}")
        elif not isinstance(entries, dict):
            included.report((section,), "must be a mapping of keys to values")
        elif isinstance(own := document.data.setdefault(section, {}), dict):
            for name, entry in entries.items():
                at = (section, name)
                if name in own:
                    first = f"{document.file_of(at)}:{document.lines[at]}"
                    included.report(at, f"is also in {first}; keep one, or rename one")
                else:
                    own[name], document.origins[at] = entry, included.name
    for place, line in included.lines.items():
        if document.origins.get(place[:2]) == included.name:
            document.lines[place] = line
    document.strays |= included.strays
    document.problems += included.problems
