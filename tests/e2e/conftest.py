import functools

import pytest

from tests.support.cases import POLICY_OF_CASES
from tests.support.deployment import Electric, Proxy, Service


@pytest.fixture(scope="session")
def proxy_of(shared_stack, database, electric):
    """The running proxy of each kind, in front of one policy."""

    @functools.cache
    def service(is_for_traefik):
        if not is_for_traefik:
            return Service(shared_stack, electric, **POLICY_OF_CASES)
        upstream = Electric.start(shared_stack, database, "--poll", 1, secret="")
        return Service(shared_stack, upstream, history="all", **POLICY_OF_CASES)

    return functools.cache(lambda kind: Proxy(shared_stack, kind, service(kind == "traefik")))
