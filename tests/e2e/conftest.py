import functools

import pytest

from tests.support.cases import POLICY_OF_CASES
from tests.support.deployment import Electric, Proxy, Service


@pytest.fixture(scope="session")
def proxy_of(shared_stack, database, electric):
    """The running proxy of each kind, in front of one policy."""

    @functools.cache
    def service(with_secret):
        upstream = (
            electric
            if with_secret
            else Electric.start(shared_stack, database, "--poll", 1, secret="")
        )
        return Service(shared_stack, upstream, **POLICY_OF_CASES)

    return functools.cache(lambda kind: Proxy(shared_stack, kind, service(kind != "traefik")))
