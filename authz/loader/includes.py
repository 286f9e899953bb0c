"""`include`: other files' entries, merged into the document as if they stood there."""

import contextlib
import fnmatch
import glob
import os
import re
from pathlib import Path

from authz.base import paths
from authz.loader.document import ConfigError, Document, ReadScalar, read_document
from authz.settings.values import split_variable

SECTIONS = ("facts", "authorizers", "rule_sets", "shapes")
_BRACES = re.compile(r"\{([^{}]*,[^{}]*)\}")
_STARS_IN_A_NAME = re.compile(r"(?<=[^/])\*\*|\*\*(?=[^/])")
DRAFT_MARK = "# Written by electric-authz draft."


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
    for one in [text] if is_literal else map(os.path.expanduser, _alternatives(text)):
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
    _migrate(included)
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


def _alternatives(pattern: str) -> list[str]:
    """Patterns that together match the same, as glob has no braces, and `**` only as a name."""
    if found := _BRACES.search(pattern):
        choices = found[1].split(",")
    elif found := _STARS_IN_A_NAME.search(pattern := re.sub(r"\*{3,}", "**", pattern)):
        choices = ["*", "*/**/*"]
    else:
        return [pattern]
    start, end = pattern[: found.start()], pattern[found.end() :]
    return [one for choice in choices for one in _alternatives(start + choice + end)]


class Search:
    """What a pattern matches. Unlike glob, it raises OSError for a folder that it cannot read."""

    def __init__(self, pattern: Path) -> None:
        self.found: list[Path] = []
        self.folders: list[Path] = []  # where it looked, and so where a new match would appear
        self._seen: set[tuple[str, int]] = set()
        parts = (*pattern.parts, "*") if pattern.name == "**" else pattern.parts
        self._takes_every_depth = parts[-2:-1] == ("**",)
        self._visit(Path(), parts)
        self.found.sort()

    def _visit(self, at: Path, parts: tuple[str, ...]) -> None:
        if not parts:
            if not (self._takes_every_depth and at.is_dir()):  # its files are matched
                self.found.append(at)
            return
        place = (os.path.realpath(at), len(parts))
        if place in self._seen:  # links can form a loop
            return
        self._seen.add(place)
        for name in _names(at, parts[0]):
            self._visit(at / name, parts if parts[0] == "**" else parts[1:])
        if parts[0] == "**":
            self._visit(at, parts[1:])
        if (parts[0] == "**" or len(parts) == 1) and at.is_dir():
            self.folders.append(at)


def _names(folder: Path, part: str) -> list[str]:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if not glob.has_magic(part):
            (folder / part).lstat()
            return [part]
        # As in a shell. Editors keep their copies under hidden names, and so does a ConfigMap.
        shown = (name for name in os.listdir(folder) if name[0] != "." or part[0] == ".")
        matching = sorted(fnmatch.filter(shown, part))
        return [name for name in matching if part != "**" or (folder / name).is_dir()]
    return []


def _migrate(included: Document) -> None:
    """Makes a draft from 0.1.0 mean what it did then.

    Its statements are meant to see what the caller's role does, even if that is no row.
    """
    authorizers = included.data.get("authorizers")
    if included.first_line.startswith(DRAFT_MARK) and isinstance(authorizers, dict):
        for one in authorizers.values():
            if isinstance(one, dict) and isinstance(one.get("settings"), dict):
                one["settings"].setdefault("row_security", '"on"')
