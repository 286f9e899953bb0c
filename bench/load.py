"""Polls from wrk, for a bounded time, on loopback."""

import json
import subprocess
from pathlib import Path

from authz.loopback.stack import StackError
from authz.proxies.programs import find_program
from bench import users
from harness.stack import Stack


class Load:
    """Each run goes on where the last one stopped."""

    def __init__(self, stack: Stack, url: str, tokens: list[str], prefix: str = "") -> None:
        if not find_program("wrk"):
            raise StackError("the benchmark needs wrk and nginx")
        self._url = url
        self._tokens = stack.file("tokens", "\n".join(tokens))
        self._targets = [prefix + users.TARGET.format(shape, "{}") for shape in users.SHAPES]
        self.sent = 0

    def run(self, seconds: int, connections: int = 64) -> dict[str, float]:
        command: list[object] = [find_program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s"]
        command += ["--timeout", "10s", "-s", Path(__file__).with_name("load.lua"), self._url]
        command += ["--", self._tokens, self.sent, *self._targets]
        output = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
        result: dict[str, float] = json.loads(output.splitlines()[-1])
        if result["errors"]:
            raise StackError(f"requests to {self._url} failed: {result}")
        self.sent += int(result["requests"]) + connections + 1  # some were still under way
        return result | {"rate": result["requests"] / result["seconds"]}
