"""What users of format version 1 have stored. That release wrote the files in v1/: never edit them."""

import asyncio
import json
from pathlib import Path

import pytest

from authz.loader.load import load
from authz.offline.cases import run_cases
from tests.support.core import GATEKEEPER_SECRET, SECRET, Core, sent

V1 = Path(__file__).with_name("v1")
ENV = {"AUTH_SECRET": SECRET, "GATEKEEPER_SECRET": GATEKEEPER_SECRET, "ELECTRIC_SECRET": "x"}


@pytest.fixture
def config():
    return load(V1 / "electric-authz.yaml", ENV).config


def test_the_configuration_loads_and_its_tests_pass(config):
    results, unreached = asyncio.run(run_cases(config, V1 / "electric-authz.test.yaml"))
    assert ([result.failures for result in results], unreached) == ([[]] * 6, [])


@pytest.mark.parametrize(
    "issued", json.loads((V1 / "tokens.json").read_text()), ids=lambda t: t["made by"]
)
def test_tokens_still_grant_their_shape(config, issued):
    assert sent(Core(config).now(issued["token"], issued["target"]))["params[1]"] == "acme"
