import os
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
import pytest

from tests.support.deployment import ITEMS, eventually, need, send, start_demo

DEMO = [sys.executable, "-m", "authz", "demo"]


def check(*args, **env):
    command = [*DEMO, "--check", *args]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | env, timeout=90)


def test_check_walks_through_both_patterns():
    result = check("--proxy", "caddy")
    assert result.returncode == 0, result.stdout + result.stderr
    for shown in (
        "stand-in",
        "Gatekeeper pattern",
        "shape_mismatch",
        "arrives live",
        "Proxy pattern",
    ):
        assert shown in result.stdout


def test_only_a_proxy_that_it_can_run_is_offered():
    result = check("--proxy", "nginx")
    assert result.returncode == 2
    assert "is not one of 'envoy', 'envoy-http', 'caddy', 'caddy-legacy'." in result.stderr


@pytest.mark.parametrize("right_secret", [True, False])
def test_a_given_electric_is_used_and_a_failure_is_1(electric, database, right_secret):
    args = ["--database", database.url] if right_secret else ["--table", ITEMS]
    result = check(
        "--electric", electric.url, *args, ELECTRIC_SECRET=electric.secret if right_secret else "x"
    )
    assert result.returncode == (0 if right_secret else 1), result.stdout + result.stderr


def test_the_printed_commands_work_and_ctrl_c_leaves_no_process(stack):
    need("curl")
    demo = start_demo(stack)
    script = "\n".join(re.findall(r"^  ((?:\w+=|curl ).*)", demo.output(), re.MULTILINE))
    answers = subprocess.run(["sh", "-c", script], capture_output=True, text=True).stdout
    assert (answers.count("Order anvils"), answers.count("shape_mismatch")) == (2, 1)

    page = re.search(r"Who gets what: (\S+)", demo.output())[1]
    assert b"Order anvils" in send(page, f"{urlsplit(page).path}shape?caller=ann&shape=items").body

    children = psutil.Process(demo.popen.pid).children(recursive=True)
    (url,) = {child.environ().get("DATABASE_URL") for child in children} - {None}
    with open(f"{url.partition('host=')[2]}/postmaster.pid") as lock:  # Postgres detaches itself
        children.append(psutil.Process(int(lock.readline())))
    os.killpg(demo.popen.pid, signal.SIGINT)
    assert demo.popen.wait(20) == 0
    assert len(children) >= 5
    assert eventually(lambda: not any(child.is_running() for child in children), 5)
