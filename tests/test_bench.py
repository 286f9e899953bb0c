"""The benchmark's correctness checks, at a small size. Nothing here depends on speed."""

import asyncio

import pytest

from authz.loader import risks
from authz.settings.model import Config
from bench import common, resilience, tenants
from tests.support.deployment import need

TENANTS = [kind(2)[0] for kind in tenants._kinds("http://electric", "https://provider").values()]


@pytest.mark.parametrize("sections", [{}, *TENANTS])
def test_no_risk_closes_the_shapes_that_are_measured(sections):
    settings = common.settings("http://electric", **sections)
    assert risks.find(Config.model_validate(settings), ()) == []


def test_reloads_restarts_and_a_killed_worker_lose_nothing_under_load(capsys):
    need("nginx")
    asyncio.run(resilience.disturbances(5, ("envoy",), clients=4))
    assert capsys.readouterr().out.count("| 0 | 0 |") == 3


def test_more_polls_than_envoys_default_limit_stay_open(capsys):
    asyncio.run(resilience.polls(1100, ("envoy",), hold=0))
    assert "| envoy | 1,100 |" in capsys.readouterr().out
