import itertools
import json
import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")
# Once a test has used gRPC, its fork handlers can abort a program that we start, before it runs.
# Not in os.environ, so that the services under test keep the default.
os.putenv("GRPC_ENABLE_FORK_SUPPORT", "0")

from authz.base import cache
from authz.cli import main
from authz.loopback import network
from harness.stack import Stack
from tests.support import deployment
from tests.support.remote import Remote

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Whatever an earlier test has filled the caches with, a repeated request meets what is remembered.
cache._SECONDS_CROWDED = 0

# Each test process has its own ports, so that none takes one that another has left free on purpose.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    first = 10_000 + int(worker.removeprefix("gw")) % 4 * 2500
    network.ports = itertools.cycle(range(first, first + 2500))


def pytest_collection_modifyitems(items):
    for item in items:
        area = item.path.relative_to(Path(__file__).parent).parts[0]
        # The transports' tests start only a worker of our own.
        has_stack = area != "transports" and any("stack" in name for name in item.fixturenames)
        if has_stack or area in ("e2e", "deploy", "demo", "test_bench.py"):
            item.add_marker(pytest.mark.server)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("NO_SKIPS") and reporter.stats.get("skipped"):
        reporter.write_line("\nNO_SKIPS is set, and tests were skipped.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"


@pytest.fixture
def stack():
    with Stack() as stack:
        yield stack


@pytest.fixture(scope="module")
def module_stack():
    with Stack() as stack:
        yield stack


@pytest.fixture(scope="session")
def shared_stack():
    with Stack() as stack:
        yield stack


@pytest.fixture(scope="session")
def database(shared_stack):
    return deployment.Database(os.environ.get("TEST_DATABASE_URL") or shared_stack.postgres())


@pytest.fixture(scope="session")
def standin(shared_stack, database):
    """Always the stand-in, with polls of one second, for tests that ask it what it saw."""
    return deployment.Electric.start(shared_stack, database, "--poll", 1)


@pytest.fixture(scope="session")
def electric(request):
    """A real Electric if TEST_ELECTRIC_URL names one, else the stand-in."""
    if url := os.environ.get("TEST_ELECTRIC_URL"):
        request.getfixturevalue("database")
        return deployment.Electric(url, os.environ["TEST_ELECTRIC_SECRET"])
    return request.getfixturevalue("standin")


@pytest.fixture
def remote():
    with Remote() as remote:
        yield remote


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in a directory where `init` has run, with its secrets set."""
    monkeypatch.chdir(tmp_path)

    def run(*args, status=0, **env):
        result = CliRunner().invoke(main, args, env=settings | env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in args else result.output

    settings = {"ELECTRIC_AUTHZ_CONFIG": "electric-authz.yaml"}
    run("init")
    for line in (tmp_path / "electric-authz.env").read_text().splitlines()[1:]:
        name, value = line.removeprefix("export ").split("=")
        settings[name] = value
    run.env = settings
    return run
