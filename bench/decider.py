"""Decides the same polls again for each line of its input, and prints the CPU time of one.

It is a program of its own, and imports little, so that it can also run on an earlier checkout.
"""

import asyncio
import json
import sys
import time
from pathlib import Path

import uvloop

from authz.decision.outcomes import Allow
from authz.decision.request import Request
from authz.service.runtime import Runtime
from authz.settings.model import Config


async def main(file: Path) -> None:
    work = json.loads(file.read_text())
    runtime = Runtime(Config.model_validate(work["settings"]))
    await runtime.start()
    polls = [
        Request("GET", target, {b"authorization": f"Bearer {token}".encode()})
        for target, token in work["polls"]
    ]
    for first in range(0, len(polls), 20):  # this confirms the handles
        await asyncio.gather(*map(runtime.decider.decide, polls[first : first + 20]))
    for _ in sys.stdin:
        started = time.process_time()
        for poll in polls:
            if type(await runtime.decider.decide(poll)) is not Allow:
                raise AssertionError("a valid request was denied")
        print((time.process_time() - started) / len(polls) * 1e6, flush=True)
    await runtime.close()


if __name__ == "__main__":
    uvloop.run(main(Path(sys.argv[1])))
