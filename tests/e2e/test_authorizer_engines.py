"""The real SpiceDB engine, Cerbos and OPA, with the recipes from the manual."""

import asyncio
import platform
import re
import sys

import pytest

from authz.loopback.network import free_address, status_of
from tests.support.core import API, ROOT, items, reason, running, sent, token
from tests.support.deployment import Proxy, Service, need
from tests.support.docs import recipe
from tests.support.node import MODULES, Peer, need_modules

SCHEMA = """
caveat on_duty(duty bool) { duty }
caveat of_org(org int, since timestamp) {
  org == 9007199254740993 && since > timestamp("2020-01-01T00:00:00Z")
}
definition user {}
definition item {
  relation viewer: user | user with on_duty | user with of_org
  permission view = viewer
}
"""
ANN = token(sub="ann")


class SpiceDb:
    def __init__(self, stack, address=None):
        self.address = address or free_address()
        self.peer = Peer(stack, "spicedb", port=self.address.port, schema=SCHEMA, token="spice-key")
        self.peer.expect("ready")

    def write(self, operation, *ids, user="ann", caveat=None):
        self.peer.tell(operation=operation, ids=list(map(str, ids)), user=user, caveat=caveat)
        self.peer.expect("done")

    def policy(self, table="items", **settings):
        policy = recipe("spicedb")
        own = {"spicedb": str(self.address), "token": "spice-key", "timeout": "5s", **settings}
        policy["authorizers"]["spicedb"] = own
        for shape in policy["shapes"].values():
            shape["table"] = table
        return policy


@pytest.fixture(scope="module")
async def one_loop(anyio_backend):
    """gRPC reports a cancelled call to the loop that made it, even after that test has ended."""
    yield  # noqa: PT022, as the loop lasts only while a generator is open


@pytest.fixture
def spicedb(stack):
    return SpiceDb(stack)


@pytest.mark.parametrize("kind", ["envoy", "caddy"])
def test_changed_relationships_reach_a_syncing_client(stack, electric, database, spicedb, kind):
    spicedb.write("TOUCH", 1, 4)
    proxy = Proxy(stack, kind, Service(stack, electric, **spicedb.policy(database.new_table())))
    one = Peer(stack, "client", url=f"{proxy.url}/shapes/items/4", token=ANN)
    listed = Peer(stack, "client", url=f"{proxy.url}/shapes/items", token=ANN)
    one.expect("ids", [4])
    listed.expect("ids", [1, 4])

    spicedb.write("TOUCH", 2)
    spicedb.write("DELETE", 4)
    assert one.expect("error") == [403, "no_matching_rule"]
    listed.expect("ids", [1, 2])
    assert 409 in listed.all("status")
    assert set(spicedb.peer.all("consistency")) == {"fullyConsistent"}


@pytest.mark.anyio
async def test_a_conditional_permission_is_none_and_ids_are_sorted(spicedb, one_loop):
    spicedb.write("TOUCH", 3, 1, 2)
    spicedb.write("TOUCH", 9, caveat="on_duty")
    async with running(**spicedb.policy()) as core:
        assert sent(await core.get(ANN))["params[1]"] == '{"1","2","3"}'
        assert sent(await core.get(token(sub="bob")))["params[1]"] == "{}"
        assert reason(await core.get(ANN, "/shapes/items/3")) == "allowed"
        assert reason(await core.get(ANN, "/shapes/items/9")) == "no_matching_rule"
        for subject in ("*", "ann#viewer", "", None):
            assert reason(await core.get(token(sub=subject))) == "expression_failed"


@pytest.mark.anyio
async def test_a_caveat_gets_large_integers_and_timestamps_exactly(spicedb, one_loop):
    spicedb.write("TOUCH", 9, caveat="of_org")
    policy = spicedb.policy()
    ask = policy["shapes"]["item"]["rules"][0]["ask"]
    ask["input"] = ask["input"][:-1] + ', "context": {"org": claims.org, "since": today}}'
    async with running(**policy) as core:
        for org, outcome in ((2**53 + 1, "allowed"), (2**53, "no_matching_rule")):
            assert reason(await core.get(token(sub="ann", org=org), "/shapes/items/9")) == outcome


@pytest.mark.anyio
@pytest.mark.parametrize("count", [300, 1800])
async def test_a_list_too_long_for_a_url_is_an_error_never_cut_short(spicedb, one_loop, count):
    for start in range(0, count, 300):
        spicedb.write("TOUCH", *(f"{number:036}" for number in range(start, start + 300)))
    async with running(**spicedb.policy()) as core:
        outcome = await core.get(ANN)
    assert (outcome.status, "subquery" in outcome.message) == (414, True)


@pytest.mark.anyio
async def test_spicedb_refusing_or_down_is_503_until_it_returns(stack, spicedb, one_loop):
    async with running(**spicedb.policy(token="wrong")) as core:
        assert "UNAUTHENTICATED" in (await core.get(ANN)).message
    async with running(**spicedb.policy()) as core:
        assert reason(await core.get(ANN)) == "allowed"
        spicedb.peer.stop()
        assert reason(await core.get(ANN)) == "authorizer_unavailable"
        SpiceDb(stack, spicedb.address)
        for _ in range(100):
            if reason(outcome := await core.get(ANN)) == "allowed":
                break
            await asyncio.sleep(0.1)
        assert reason(outcome) == "allowed"


CERBOS_POLICY = """
apiVersion: api.cerbos.dev/v1
resourcePolicy:
  resource: project
  version: default
  rules:
    - actions: [sync]
      effect: EFFECT_ALLOW
      roles: [user]
      condition: {match: {expr: R.id in P.attr.projects}}
    - actions: [sync]
      effect: EFFECT_DENY
      roles: [user]
      condition: {match: {expr: R.id == "old" && R.attr.archived}}
"""
REGO = """
package sync
allow if {
  input.user == "ann"
  not banned
}
banned if to_number(input.project) > 5
"""


def printed_arguments(program):
    """Those with which the manual starts it."""
    manual = (ROOT / "docs/authorizers.md").read_text()
    return re.search(rf"^```sh\n{program} (.*)", manual, re.MULTILINE)[1].split()


def tasks_of(project):
    return f"/shapes/projects/{project}/tasks"


@pytest.fixture(scope="module")
def cerbos_url(module_stack):
    need_modules()
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the pinned Cerbos binary is for Linux on x86-64")
    http, policies = free_address(), module_stack.directory / "policies"
    policies.mkdir()
    (policies / "project.yaml").write_text(CERBOS_POLICY)
    settings = {"server.httpListenAddr": http, "server.grpcListenAddr": free_address()}
    settings |= {
        "storage.driver": "disk",
        "storage.disk.directory": policies,
        "telemetry.disabled": "true",
    }
    command = [MODULES / "@cerbos/cerbos-linux-x64/cerbos-linux-x64", *printed_arguments("cerbos")]
    command += [f"--set={name}={value}" for name, value in settings.items()]
    cerbos = module_stack.run("cerbos", command, {"CERBOS_NO_TELEMETRY": "1"})
    cerbos.wait_until(lambda: status_of(f"http://{http}/_cerbos/health") == 200)
    return f"http://{http}/api/check/resources"


def recipe_at(name, url):
    return recipe(name) | {"authorizers": {name: {"url": url, "timeout": "5s"}}}


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("claims", "project", "outcome"),
    [
        ({}, "p1", "allowed"),
        ({}, "p2", "no_matching_rule"),
        ({}, "old", "no_matching_rule"),  # the rule that denies reads an attribute that is missing
        ({"roles": ["user", "user"]}, "p1", "allowed"),
        ({"roles": ["guest"]}, "p1", "no_matching_rule"),
        ({"roles": []}, "p1", "expression_failed"),
        ({"roles": "user"}, "p1", "expression_failed"),
        ({"projects": [2**53 + 1]}, 2**53 + 1, "allowed"),
        ({"projects": [2**53 + 1]}, 2**53, "no_matching_rule"),
    ],
    ids=str,
)
async def test_the_cerbos_recipe(cerbos_url, claims, project, outcome):
    ann = token(**{"sub": "ann", "roles": ["user"], "projects": ["p1", "old"]} | claims)
    async with running(**recipe_at("cerbos", cerbos_url)) as core:
        assert reason(await core.get(ann, tasks_of(project))) == outcome


@pytest.mark.anyio
async def test_a_resource_for_which_cerbos_has_no_policy_is_an_outage(cerbos_url):
    policy = recipe_at("cerbos", cerbos_url)
    ask = policy["shapes"]["tasks"]["rules"][0]["ask"]
    ask["input"] = ask["input"].replace('"project"', '"projcet"')
    async with running(**policy) as core:
        outcome = await core.get(token(sub="ann", roles=["user"]), tasks_of("p1"))
    assert (outcome.status, "has no policy" in outcome.message) == (503, True)


def start_opa(stack, *arguments):
    address = free_address()
    command = [need("opa"), *arguments, "--skip-version-check", f"--addr={address}"]
    stack.run("opa", command).wait_until(lambda: status_of(f"http://{address}/health") == 200)
    return f"http://{address}/v1/data"


@pytest.fixture(scope="module")
def opa_url(module_stack):
    printed = [one for one in printed_arguments("opa") if not one.startswith("--config-file")]
    return start_opa(module_stack, *printed, module_stack.file("sync.rego", REGO))


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("rule", "user", "project", "outcome"),
    [
        ("allow", "ann", "1", "allowed"),
        ("allow", "ann", "9", "no_matching_rule"),
        ("allow", "bob", "1", "no_matching_rule"),
        ("allow", "ann", "no-number", "authorizer_unavailable"),
        ("alow", "ann", "1", "authorizer_unavailable"),
    ],
)
async def test_the_opa_recipe(opa_url, rule, user, project, outcome):
    async with running(**recipe_at("opa", f"{opa_url}/sync/{rule}")) as core:
        assert reason(await core.get(token(sub=user), tasks_of(project))) == outcome


async def unless_banned(url, question='{"input": {"project": claims.project}}', project="1"):
    ask = {"authorizer": "opa", "input": question, "allow": "!has(answer.result)"}
    async with running(
        issuers=[API | {"ask": ask}],
        authorizers={"opa": {"url": f"{url}/sync/banned", "timeout": "5s"}},
        shapes=items(),
    ) as core:
        return reason(await core.get(token(sub="ann", org_id="a", project=project)))


@pytest.mark.anyio
async def test_a_negated_test_holds_only_if_opa_ran_the_rule_on_the_input(opa_url):
    assert await unless_banned(opa_url) == "allowed"
    assert await unless_banned(opa_url, project="9") == "token_revoked"
    assert await unless_banned(opa_url, '{"project": "9"}') == "authorizer_unavailable"


@pytest.mark.anyio
async def test_opa_is_an_outage_until_its_bundle_has_loaded(stack, remote):
    settings = [f"services.s.url={remote.url}", "bundles.b.service=s", "decision_logs.console=true"]
    url = start_opa(stack, "run", "--server", *(f"--set={one}" for one in settings))
    assert await unless_banned(url) == "authorizer_unavailable"
    async with running(**recipe_at("opa", f"{url}/sync/allow")) as core:
        outcome = await core.get(ANN, tasks_of("1"))
    assert (outcome.status, "policy has loaded" in outcome.message) == (503, True)
