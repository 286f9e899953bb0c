"""The alerts and the dashboard, on Prometheus' own programs."""

import json
import re
import subprocess
from urllib.parse import urlencode

import yaml

from authz.base.reasons import Reason
from authz.loopback.network import free_address, http_get
from tests.support.core import ROOT, KeyPair, items
from tests.support.deployment import Electric, Service, eventually, need
from tests.support.remote import Reply

MONITORING = ROOT / "deploy/monitoring"
RULES = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"][0]["rules"]
ALLOWED = 'decisions_total{shape="a",reason="allowed"}'
FAILED = 'decisions_total{shape="a",reason="expression_failed"}'
MISS, HIT = (f'cache_total{{cache="token",result="{result}"}}' for result in ("miss", "hit"))
LATE, ONCE, ZERO = "_x58 1 1 1", "0x57 1 1 1", "0x60"
# Each alert's series, minute by minute for an hour: with the fault, and without it.
CASES = {
    "Unavailable": ({'decisions_total{reason="keys_unavailable"}': LATE}, {'decisions_total{reason="keys_unavailable"}': "5x60", ALLOWED: LATE}),
    "ExpressionsFailing": ({ALLOWED: "0+90x60", FAILED: "0+10x60"}, {ALLOWED: "0+99x60", FAILED: "0+1x60"}),
    "CacheTooSmall": ({MISS: "0+900x60", HIT: "0+90x60"}, {MISS: "0+900x60", HIT: "0+9000x60"}),
    "CertificateExpiring": ({"certificate_expiry_timestamp_seconds": "500000x60"}, {"certificate_expiry_timestamp_seconds": "700000x60"}),
    "KeysOld": ({"key_age_seconds": "60+60x60"}, {"key_age_seconds": "300x60"}),
    "CannotReachElectric": ({'handle_calls_total{result="error"}': "0+1x60"}, {'handle_calls_total{result="ok"}': "0+1x60"}),
    "PolicyRefused": ({"config_stale": "1x60"}, {"config_stale": "0x59 1"}),
    "ShapesClosed": ({"closed_shapes": "2x60"}, {"closed_shapes": ZERO}),
    "ProxyFileStale": ({"proxy_file_stale": "1x60"}, {"proxy_file_stale": ONCE}),
    "WorkerRestarted": ({"worker_restarts_total": ONCE}, {"worker_restarts_total": "3x60"}),
    "ProxyRestarted": ({"proxy_restarts_total": ONCE}, {"proxy_restarts_total": ZERO}),
    "LogLinesDropped": ({"log_lines_dropped_total": ONCE}, {"log_lines_dropped_total": ZERO}),
    "CacheRestarted": ({"cache_restarts_total": ONCE}, {"cache_restarts_total": ZERO}),
    "MembersLookSignedOut": (
        {"stale_cookies_total": "0+90x60", ALLOWED: "0+100x60"},
        {"stale_cookies_total": "0+9x60", ALLOWED: "0+100x60"},
    ),
    "IssuerDown": ({"issuer_down": "1x60"}, {"issuer_down": "0x59 1"}),
}  # fmt: skip


def promtool_case(series, firing):
    inputs = [{"series": f"electric_authz_{name}", "values": v} for name, v in series.items()]
    expected = [{"labels": f'{{alertname="ElectricAuthz{name}"}}', "value": 1} for name in firing]
    check = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "60m"}
    return {
        "interval": "1m",
        "input_series": inputs,
        "promql_expr_test": [check | {"exp_samples": expected}],
    }


def test_each_alert_fires_alone_and_only_on_its_fault(tmp_path):
    assert [rule["alert"] for rule in RULES] == [f"ElectricAuthz{name}" for name in CASES]
    cases = [promtool_case(faulty, [name]) for name, (faulty, _) in CASES.items()]
    cases += [promtool_case(healthy, []) for _, healthy in CASES.values()]
    path = tmp_path / "cases.yaml"
    path.write_text(json.dumps({"rule_files": [str(MONITORING / "alerts.yaml")], "tests": cases}))
    result = subprocess.run(
        [need("promtool"), "test", "rules", path], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_alerts_cover_every_503_and_every_row_that_the_manual_says_to_alert_on():
    (pattern,) = set(re.findall(r'reason=~"(.*?)"', RULES[0]["expr"]))
    assert {r for r in Reason if re.fullmatch(pattern, r.code)} == {
        r for r in Reason if r.status == 503
    }
    rows = re.findall(
        r"^\| (`\w+`.*?) \|.*\| (\w.*) \|$", (ROOT / "docs/monitoring.md").read_text(), re.M
    )
    assert len(rows) >= 9
    for names, _ in rows:
        assert any(f"electric_authz_{name}" in str(RULES) for name in re.findall(r"\w+", names))


def test_prometheus_answers_every_query_of_the_dashboard(stack, remote):
    key = KeyPair()
    remote.routes = {
        "/keys": {"keys": [key.jwk()]},
        "*": Reply({}, headers={"electric-handle": "1"}),
    }
    service = Service(
        stack,
        Electric(remote.url, "s"),
        issuers=[{"name": "id", "jwks_url": f"{remote.url}/keys", "audience": "api"}],
        authorizers={"api": {"url": remote.url}},
        shapes=items(
            {"ask": {"authorizer": "api", "input": "claims", "allow": "true"}, "all_rows": True}
        ),
    )
    job = {"job_name": "authz", "static_configs": [{"targets": [str(service.addresses["admin"])]}]}
    settings = {"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]}
    address = free_address()
    options = [f"--config.file={stack.file('prometheus.yml', json.dumps(settings))}"]
    options += [f"--storage.tsdb.path={stack.directory}/data", f"--web.listen-address={address}"]
    stack.run("prometheus", [need("prometheus"), *options])

    def values(query):
        assert service.ask("/shapes/items?handle=1", key.token(aud="api")).status == 200
        query = query.replace("$job", "authz").replace("$__rate_interval", "1m")
        status, text = http_get(f"http://{address}/api/v1/query?{urlencode({'query': query})}")
        found = json.loads(text)["data"]["result"] if status == 200 else []
        return [sample for sample in found if sample["value"][1] != "NaN"]

    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    assert len(queries) == 16
    for query in queries:
        assert eventually(lambda: values(query), 40), query  # noqa: B023
