"""What users of release 0.1.0 have stored. It wrote or took the files in 0.1.0/: never edit them."""

import asyncio
import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from authz.cli import main
from authz.loader.load import load
from authz.loader.risks import closed_by
from authz.offline.cases import run_cases
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import Scenario, request_with
from tests.support.cases import CASES, POLICY_OF_CASES, check_case, signed, url
from tests.support.core import GATEKEEPER_SECRET, SECRET, sent
from tests.support.deployment import Electric, Proxy, Service, history_for

STORED = Path(__file__).with_name("0.1.0")
POLICY = STORED / "electric-authz.yaml"
ENV = {"AUTH_SECRET": SECRET, "GATEKEEPER_SECRET": GATEKEEPER_SECRET, "ELECTRIC_SECRET": "x"}
ENV["DATABASE_URL"] = "postgresql://db/app"


def test_the_policy_and_its_draft_load_and_their_tests_pass():
    config = load(POLICY, ENV).config
    results, _ = asyncio.run(run_cases(config, STORED / "electric-authz.test.yaml"))
    assert [result.failures for result in results] == [[]] * 5


def test_a_drafts_statements_still_run_under_row_level_security(tmp_path):
    draft = (STORED / "drafted.yaml").read_text()
    as_caller = draft.replace("""row_security: '"off"'""", "request.jwt.claims: claims")
    (tmp_path / POLICY.name).write_text(POLICY.read_text())
    for text, expected in ((draft, '"off"'), (as_caller, '"on"')):
        (tmp_path / "drafted.yaml").write_text(text)
        authorizers = load(tmp_path / POLICY.name, ENV).config.authorizers
        assert authorizers["orgs"].settings["row_security"] == expected
        assert "row_security" not in authorizers["teams_of"].settings


def test_check_names_what_the_upgrade_closes_with_its_remedy():
    result = CliRunner().invoke(main, ["check", "-c", str(POLICY), "--json"], env=ENV)
    problems = json.loads(result.stdout)["problems"]
    assert [(one["setting"], one["risk"], one["message"][:14]) for one in problems] == [
        ("issuers[1]", "unrevoked_tokens", "give it an ask"),
        ("issuers[2]", "unrevoked_tokens", "give it an ask"),
        ("shapes.archive.rules[0]", "shadowed_rule", "give this rule"),
    ]


@pytest.fixture
def with_the_ban_mended(tmp_path):
    """The stored policy bans a user's tokens, but not their session or their API key."""
    ask = '    ask: {authorizer: revoked, input: "[claims.sub]", allow: size(answer.rows) == 0}\n'
    text = POLICY.read_text()
    for line in ("    cookie: sid\n", "    header: x-api-key\n"):
        text = text.replace(line, line + ask)
    (tmp_path / POLICY.name).write_text(text)
    shutil.copy(STORED / "drafted.yaml", tmp_path)
    return load(tmp_path / POLICY.name, ENV)


def test_a_remedy_opens_its_shapes_again(with_the_ban_mended):
    assert closed_by(with_the_ban_mended.risks()) == {"archive": "shadowed_rule"}


@pytest.mark.parametrize(
    "issued", json.loads((STORED / "tokens.json").read_text()), ids=lambda t: t["made by"]
)
def test_tokens_still_get_their_rows(issued, with_the_ban_mended):
    loaded = with_the_ban_mended
    answers = {"revoked": {"rows": []}, "teams_of": {"rows": [{"team": "web"}]}}
    evaluator = Evaluator(loaded.config, closed=closed_by(loaded.risks()))
    request = request_with(issued["target"], [("authorization", f"Bearer {issued['token']}")])
    outcome = asyncio.run(evaluator.decide(request, Scenario(None, answers)))
    assert sent(outcome)["params[1]"] == issued["grants"]


@pytest.mark.parametrize("kind", ["envoy", "envoy-http", "caddy", "nginx", "traefik"])
def test_printed_proxy_files_pass_the_table_of_cases(stack, database, standin, kind):
    electric = Electric.start(stack, database, secret="") if kind == "traefik" else standin
    service = Service(stack, electric, **POLICY_OF_CASES, **history_for(kind))

    def on_our_ports(proxy):
        ports = {"38080": proxy.address.port, "33000": electric.url.rpartition(":")[2]}
        listeners = {"39191": "grpc", "39192": "http", "39194": "public"}
        ports |= {port: service.addresses[name].port for port, name in listeners.items()}
        text = (STORED / f"{kind}.txt").read_text()
        for old, new in ports.items():
            text = text.replace(old, str(new))
        return text

    proxy = Proxy(stack, kind, service, text=on_our_ports)
    for case in CASES:
        if not case.stolen_handle:
            check_case(proxy, case, case.target)
    refused = proxy.send(url(handle="1-1", offset="0_0"), signed(params=["b"]))
    assert refused.status in (403, 409), "a client would retry a 503 for ever"
