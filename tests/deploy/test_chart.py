"""The chart, through Helm's own engine."""

import json
import subprocess

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from authz.cli.deploy import serve
from tests.support.core import ROOT, load_text
from tests.support.deployment import need

CHART = str(ROOT / "deploy/helm/electric-authz")
BASE = ROOT / "deploy/kubernetes/base"
POLICY = {
    "limits": {"cached_tokens": 2_000_000},
    "shapes": {"a": {"table": "a", "rules": [{"where": "t = '{{ .Values }}: #\n'"}]}},
}
EVERYTHING = {
    "policy": POLICY,
    "proxy": {"kind": "caddy", "app": "http://app:3000", "tlsSecret": "sync-tls"},
    "workers": 2,
    "env": [{"name": "OTEL_EXPORTER_OTLP_ENDPOINT", "value": "http://collector:4318"}],
    "image": {"pullSecrets": [{"name": "pull"}]},
    "podAnnotations": {"a": "b"},
    "nodeSelector": {"pool": "sync"},
    "tolerations": [{"operator": "Exists"}],
    "autoscaling": {"enabled": True},
    "disruptionBudget": {"maxUnavailable": "25%"},
    "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
}


def render(values):
    chart = helm.Chart.load(CHART)
    chart.validate_schema(values)
    files = chart.render(values, name="electric-authz", namespace="electric")
    return {doc["kind"]: doc for text in files.values() for doc in yaml.safe_load_all(text) if doc}


def policy_in(resources):
    return resources["ConfigMap"]["data"]["electric-authz.yaml"]


@pytest.mark.parametrize("values", [{}, {"proxy": {"kind": "envoy"}}, EVERYTHING])
def test_what_it_renders_is_valid_and_its_policy_and_arguments_are_taken(values):
    resources = render(values)
    for kind in resources.keys() - {"ServiceMonitor"}:
        kubernetes_validate.validate(resources[kind], "1.34", strict=True)
    config = load_text(policy_in(resources), need_secrets=False)
    assert config.listen.http.host == ("127.0.0.1" if values else "0.0.0.0")
    (container,) = resources["Deployment"]["spec"]["template"]["spec"]["containers"]
    options = serve.make_context("serve", container["args"][1:]).params
    assert options["proxy"] == values.get("proxy", {}).get("kind")
    targets = {port["targetPort"] for port in resources["Service"]["spec"]["ports"]}
    assert targets <= {port["name"] for port in container["ports"]}


def test_the_options_bring_their_resources_and_the_policy_stays_as_written():
    resources = render(EVERYTHING)
    assert POLICY.items() <= yaml.safe_load(policy_in(resources)).items()
    assert "replicas" not in resources["Deployment"]["spec"]
    assert resources["HorizontalPodAutoscaler"]["spec"]["maxReplicas"] == 10
    monitor, service = resources["ServiceMonitor"]["spec"], resources["Service"]
    assert monitor["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert monitor["endpoints"][0]["port"] in [port["name"] for port in service["spec"]["ports"]]


@pytest.mark.parametrize(
    "values",
    [
        {"replica": 1},
        {"proxy": {"kind": "nginx"}},
        {"networkPolicy": {"proxies": []}},
        {"policyFile": "a: ["},
    ],
)
def test_mistaken_values_are_refused(values):
    with pytest.raises(helm.HelmError):
        render(values)


def test_the_chart_and_the_kustomize_base_are_the_same():
    built = subprocess.check_output([need("kubectl"), "kustomize", BASE])
    base = {resource["kind"]: resource for resource in yaml.safe_load_all(built)}
    chart = render({"policyFile": (BASE / "electric-authz.yaml").read_text()})
    assert chart.keys() == base.keys()
    assert yaml.safe_load(policy_in(chart)) == yaml.safe_load(policy_in(base))
    for kind in base.keys() - {"ConfigMap"}:
        spec = json.dumps(chart[kind]["spec"])
        spec = spec.replace(', "app.kubernetes.io/instance": "electric-authz"', "")
        assert json.loads(spec) == base[kind]["spec"], kind
