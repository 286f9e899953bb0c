"""The patterns of `include`. Python's glob has no braces, and passes over what it cannot read."""

import contextlib
import fnmatch
import glob
import os
import re
from pathlib import Path

_BRACES = re.compile(r"\{([^{}]*,[^{}]*)\}")
_STARS_IN_A_NAME = re.compile(r"(?<=[^/])\*\*|\*\*(?=[^/])")


def alternatives(pattern: str) -> list[str]:
    """Patterns that together match the same, with no braces, and with `**` only as a whole name."""
    if found := _BRACES.search(pattern):
        choices = found[1].split(",")
    elif found := _STARS_IN_A_NAME.search(pattern := re.sub(r"\*{3,}", "**", pattern)):
        choices = ["*", "*/**/*"]
    else:
        return [pattern]
    start, end = pattern[: found.start()], pattern[found.end() :]
    return [one for choice in choices for one in alternatives(start + choice + end)]


class Search:
    """What one of the alternatives matches. Raises OSError for a folder that cannot be read."""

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
