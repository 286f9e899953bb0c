import functools

import pytest

from authz.demo.stack import free_address
from tests.support.core import ADMIN, API, BY_ORG, GATEKEEPER_SECRET, LOGIN_SECRET
from tests.support.deployment import ITEMS, ROOMS, USERS, Electric, Proxy, Service

POLICY = {
    "cors": {"origins": ["https://app.example"]},
    "issuers": [API, {"name": "login", "secret": LOGIN_SECRET, "cookie": "session"}],
    "gatekeeper": {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET},
    "authorizers": {"down": {"url": f"http://{free_address()}/check"}},
    "shapes": {
        "items": {"table": ITEMS, "columns": ["id", "org_id", "title"], "rules": [ADMIN, BY_ORG]},
        "members": {
            "table": USERS,
            "path": "/orgs/{org}/members",
            "columns": ["id", "org_id"],
            "subsets": False,
            "rules": [
                {
                    "when": "path.org in claims.orgs",
                    "where": "org_id = ANY($1)",
                    "params": ["[path.org]"],
                }
            ],
        },
        "rooms": {"table": ROOMS, "anonymous": True, "rules": [{"all_rows": True}]},
        "asked": {
            "table": USERS,
            "rules": [
                {
                    "ask": {"authorizer": "down", "input": "{}", "allow": "answer.ok"},
                    "all_rows": True,
                }
            ],
        },
    },
}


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
        return Service(shared_stack, upstream, **POLICY)

    return functools.cache(lambda kind: Proxy(shared_stack, kind, service(kind != "traefik")))
