"""Noticing that the configuration's files have changed."""

import contextlib
import hashlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from authz.loader.document import ConfigError, Problem
from authz.loader.includes import Search
from authz.loader.load import Loaded, load
from authz.supervision.writers import Writers

_CLOCK_TICK = 0.02  # a file's times can lag the clock by up to half of this
_UNFINISHED = "may be half-written; it is loaded once the program that writes it has closed it"
_NO_URL = (
    "serve needs Electric's URL, to confirm handles and check filters; give it in electric.url, "
    "--electric or ELECTRIC_URL, or go without those checks by url: off"
)


def _digest(path: Path) -> bytes | None:
    try:
        if path.is_file():
            return hashlib.sha256(path.read_bytes()).digest()
        # It may be a pattern, and a file that has just come to match it may be half-written.
        found = Search(path).found
        return repr([(one, one.is_file() and _digest(one)) for one in found]).encode()
    except (OSError, ValueError):
        return None


def problems_of(error: Exception) -> list[str]:
    """Why a policy was not loaded."""
    if isinstance(error, ConfigError):
        return list(map(str, error.problems))
    return [f"it could not be loaded ({type(error).__name__})"]


class Watch:
    """Compares contents, so that swapped symlinks and renames count like edits."""

    def __init__(self, files: list[Path]) -> None:
        self._handled = self._seen = {path: _digest(path) for path in files}

    def add(self, files: list[Path]) -> None:
        self._handled = {**{path: _digest(path) for path in files}, **self._handled}

    def mark_handled(self) -> None:
        self._handled = {path: _digest(path) for path in self._handled}

    def has_settled_on_a_change(self) -> bool:
        """True only after two looks agree: a half-written policy can be valid, and wider."""
        before, self._seen = self._seen, {path: _digest(path) for path in self._handled}
        return self._seen == before and self._seen != self._handled


class PolicyWatch(Watch):
    """Also loads the policy, but never while one of its files is being written."""

    def __init__(self, path: Path | None, more: list[Path], electric_url: str | None) -> None:
        self.electric_url = electric_url  # for a policy that has none
        self._path, self._own = path, [path] if path else []
        super().__init__(self._own + more)
        self._writers = Writers()
        self._unfinished: list[Path] = []

    def load(self) -> Loaded:
        """Raises ConfigError. After one for a half-written file, its close counts as a change."""
        self.mark_handled()
        began, self._unfinished = time.time(), []
        time.sleep(_CLOCK_TICK)
        try:
            loaded = load(self._path, electric_url=self.electric_url)
        except ConfigError as error:
            self._check_finished(self._own + error.files, began)
            raise
        self._check_finished(loaded.files, began)
        if not (loaded.config.electric.url or loaded.config.electric.is_off):
            raise ConfigError([loaded.document.problem(("electric",), _NO_URL)])
        return loaded

    def load_once_finished(self) -> Loaded:
        """Waits for a half-written file, as at the start there is no policy to go on with."""
        while True:
            try:
                return self.load()
            except ConfigError as error:
                if not self._unfinished:
                    raise
                print(error, file=sys.stderr, flush=True)
            while not self.has_settled_on_a_change():
                time.sleep(0.25)

    def has_settled_on_a_change(self) -> bool:
        self._writers.follow(self._places())
        before, has_changed = self._seen, super().has_settled_on_a_change()
        if self._unfinished and self._seen == before and not has_changed:
            return not any(self._is_unfinished(file, time.time()) for file in self._unfinished)
        return has_changed

    def _check_finished(self, files: list[Path], began: float) -> None:
        self.add(files)
        self._writers.follow(self._places())
        self._unfinished = [file for file in files if self._is_unfinished(file, began)]
        if self._unfinished:
            raise ConfigError([Problem(str(f), None, "", _UNFINISHED) for f in self._unfinished])

    def _is_unfinished(self, file: Path, since: float) -> bool:
        with contextlib.suppress(OSError):  # it has just been removed
            # The second test is for a writer that finished after the file was read.
            return file.is_file() and (
                self._writers.may_be_writing(file) or since < file.stat().st_ctime <= time.time()
            )
        return False

    def _places(self) -> Iterator[Path]:
        for path in self._handled:
            with contextlib.suppress(OSError, ValueError):
                yield from [path] if path.is_file() else Search(path).folders
