"""Finding other programs, running them, and making sure that they end."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def find_program(name: str) -> str | None:
    places = [sysconfig.get_path("scripts"), os.environ.get("PATH", ""), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(places))


def envoy_arguments(config: Path) -> list[object]:
    threads = min(os.cpu_count() or 1, 4)
    return ["-c", config, "--disable-hot-restart", "-l", "warn", "--concurrency", threads]


def caddy_arguments(config: Path) -> list[object]:
    return ["run", "--adapter", "caddyfile", "--config", config]


def caddy_home(directory: Path) -> dict[str, str]:
    """An environment that keeps Caddy's own files in this directory."""
    return dict.fromkeys(("XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(directory))


class Program:
    """On Linux it ends with this process, even if this one is killed."""

    def __init__(
        self,
        command: Sequence[object],
        output: IO[bytes],
        env: Mapping[str, str],
        descriptors: Sequence[int] = (),
        orphan_signal: int = signal.SIGTERM,
    ) -> None:
        def end_with_parent() -> None:
            if _prctl:
                _prctl(_PR_SET_PDEATHSIG, orphan_signal)

        # To Linux the parent is a thread, and only the main one lasts as long as the process.
        is_lasting = threading.current_thread() is threading.main_thread()
        self.popen = subprocess.Popen(
            [str(part) for part in command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=env,
            pass_fds=descriptors,
            start_new_session=True,  # so that Ctrl-C reaches only us, and the parts stop in order
            preexec_fn=end_with_parent if is_lasting else None,
        )

    def stop(self, timeout: float = 6) -> None:
        if self.popen.poll() is None:
            self.popen.terminate()
            try:
                self.popen.wait(timeout)
            except subprocess.TimeoutExpired:
                os.killpg(self.popen.pid, signal.SIGKILL)
                self.popen.wait()
