"""Whether a program is still writing a file. Only Linux can tell.

A read lease is refused exactly while the file is open for writing, but only its owner may ask for
one. For the files of others, inotify reports each write and each close from now on.
"""

import contextlib
import ctypes
import fcntl
import os
import signal
import struct
import sys
import time
import weakref
from collections.abc import Iterable
from pathlib import Path

QUIET_SECONDS = 5  # how long a file must be left alone if nothing tells whether it is open

_IN_MODIFY, _IN_CLOSE_WRITE, _IN_MOVED_FROM, _IN_MOVED_TO = 0x2, 0x8, 0x40, 0x80
_IN_DELETE, _IN_Q_OVERFLOW, _IN_IGNORED = 0x200, 0x4000, 0x8000
_FINISHED, _GONE = _IN_CLOSE_WRITE | _IN_MOVED_TO, _IN_MOVED_FROM | _IN_DELETE
_EVENT = struct.Struct("iIII")  # the watch, the mask, a cookie, and the length of the name
_NFS_AND_SMB = (0x6969, 0xFF534D42, 0xFE534D42)
_libc = ctypes.CDLL(None)


def _is_open_by_lease(file: Path) -> bool | None:
    """None if this process cannot tell."""
    with contextlib.suppress(OSError), file.open("rb") as opened:
        # A writer that comes while we hold the lease sends a signal. The usual one would end us.
        fcntl.fcntl(opened, fcntl.F_SETSIG, signal.SIGURG)
        try:
            fcntl.fcntl(opened, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            statfs = (ctypes.c_ulong * 32)()  # it starts with the type of the file system
            _libc.fstatfs(opened.fileno(), statfs)
            return None if statfs[0] in _NFS_AND_SMB else True  # these refuse for other causes too
        return False
    return None


class Writers:
    def __init__(self) -> None:
        self._watched: dict[int, Path] = {}
        self._is_open: dict[Path, bool] = {}  # by the last event of each file
        self._inotify = -1
        if sys.platform == "linux":
            self._inotify = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._inotify >= 0:
            weakref.finalize(self, os.close, self._inotify)

    def follow(self, places: Iterable[Path]) -> None:
        """Takes files and folders. Call it often, as the kernel keeps only so many events."""
        if self._inotify < 0:
            return
        self._read_events()
        for real in {Path(os.path.realpath(place)) for place in places}:
            # The folder reports a new file. A file that is mounted alone reports only to itself.
            for one in [real] if os.path.isdir(real) else [real.parent, real]:
                mask = _IN_MODIFY | _FINISHED | _GONE
                if (watch := _libc.inotify_add_watch(self._inotify, bytes(one), mask)) >= 0:
                    self._watched[watch] = one

    def may_be_writing(self, file: Path) -> bool:
        if sys.platform != "linux":
            return False
        if (is_open := _is_open_by_lease(file)) is not None:
            return is_open
        self._read_events()
        if (real := file.resolve()) in self._is_open:
            return self._is_open[real]
        status = real.stat()
        # Kubernetes links to its `..` folders only once they are whole. Other platforms mount
        # their secrets read-only.
        is_published = "/.." in str(real) or not status.st_mode & 0o222
        return not is_published and 0 <= time.time() - status.st_mtime < QUIET_SECONDS

    def _read_events(self) -> None:
        with contextlib.suppress(OSError):  # there are no more
            while events := os.read(self._inotify, 65536):
                at = 0
                while at < len(events):
                    watch, mask, _, length = _EVENT.unpack_from(events, at)
                    at += _EVENT.size + length
                    self._note(watch, mask, os.fsdecode(events[at - length : at].rstrip(b"\0")))

    def _note(self, watch: int, mask: int, name: str) -> None:
        if mask & _IN_Q_OVERFLOW:
            self._is_open.clear()
        elif mask & _IN_IGNORED:
            self._watched.pop(watch, None)
        elif mask & (_IN_MODIFY | _FINISHED):
            self._is_open[self._watched[watch] / name] = bool(mask & _IN_MODIFY)
        elif mask & _GONE:
            self._is_open.pop(self._watched[watch] / name, None)
