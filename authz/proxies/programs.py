"""Finding other programs, running them, and making sure that they end."""

import asyncio
import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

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


def child_options(orphan_signal: int = signal.SIGTERM) -> dict[str, Any]:
    """Options for Popen. On Linux the child gets this signal when we end, even if we are killed."""
    # To Linux the parent is a thread, and only the main one lasts as long as the process.
    is_lasting = threading.current_thread() is threading.main_thread()
    end_with_parent = partial(_prctl, _PR_SET_PDEATHSIG, orphan_signal) if _prctl else None
    return {
        "stdin": subprocess.DEVNULL,
        "stderr": subprocess.STDOUT,
        "start_new_session": True,  # so that Ctrl-C reaches only us, and the parts stop in order
        "preexec_fn": end_with_parent if is_lasting else None,
    }


@contextlib.asynccontextmanager
async def running(
    command: Sequence[object], grace: float, orphan_signal: int = signal.SIGKILL, **options: Any
) -> AsyncIterator[asyncio.subprocess.Process]:
    """Runs a program until the block ends, and then gives it `grace` seconds to stop."""
    options |= child_options(orphan_signal)
    process = await asyncio.create_subprocess_exec(*map(str, command), **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            if process.returncode is None:
                os.kill(process.pid, signal.SIGTERM)  # terminate() can lose the exit status
                await asyncio.wait_for(process.communicate(), grace)
        with contextlib.suppress(OSError):  # nothing is left of its group
            os.killpg(process.pid, signal.SIGKILL)
        await process.communicate()
