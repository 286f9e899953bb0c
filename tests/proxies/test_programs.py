import signal
from subprocess import PIPE

import psutil
import pytest

from authz.proxies import programs
from tests.support.deployment import eventually

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    ("setup", "status"), [("true", -signal.SIGTERM), ("trap '' TERM", -signal.SIGKILL)]
)
async def test_a_program_is_asked_to_stop_and_then_killed(setup, status):
    command = ["sh", "-c", f"{setup}; exec yes"]  # it also fills its pipe
    async with programs.running(command, grace=0.5, stdout=PIPE) as process:
        await process.stdout.readline()
    assert process.returncode == status


async def test_a_child_that_outlives_its_program_is_killed():
    async with programs.running(["sh", "-c", "sleep 60 & echo $!"], 0.1, stdout=PIPE) as process:
        child = psutil.Process(int(await process.stdout.readline()))
    eventually(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
