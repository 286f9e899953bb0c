"""The chart, through Helm's own engine."""

import base64
import json
import re
import shutil
import subprocess

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from authz.cli.deploy import serve
from authz.loader.document import ConfigError
from authz.settings.section import reveal
from tests.support.core import ROOT, SECRET, load_text
from tests.support.deployment import need

CHART = str(ROOT / "deploy/helm/electric-authz")
BASE = ROOT / "deploy/kubernetes/base"
POLICY = {
    "limits": {"cached_tokens": 2_000_000},
    "shapes": {"a": {"table": "a", "rules": [{"where": "t = '{{ .Values }}: #\n'"}]}},
}
EVERYTHING = {
    "policy": yaml.safe_dump(POLICY),
    "proxy": {"kind": "caddy", "app": "http://app:3000", "tlsSecret": "sync-tls", "cache": True},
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


TEXT = """\
# A comment
issuers: [{name: app, secret: "${AUTH_SECRET}"}]
shapes:
  a:
    table: a
    columns: [id, no, 007]
    rules:
      - all_rows: true
"""
ODD = [
    TEXT,
    TEXT.rstrip(),
    f"\n\n{TEXT}\n\n",
    "\ufeff" + TEXT.replace("\n", "\r\n"),
    f"---\n{TEXT}# {{{{ .Values }}}} <no value> \\<no value> \\n \t größe \U0001f600 \xa0 $(A) %s  \n",
    f"{TEXT}# \x85# \u2028# {'long ' * 50}",
]


def render(values, path=CHART):
    values = values if {"policy", "policyFile"} & values.keys() else {"policy": TEXT, **values}
    chart = helm.Chart.load(path)
    chart.validate_schema(values)
    files = chart.render(values, name="electric-authz", namespace="electric")
    texts = [text for name, text in files.items() if name.endswith(".yaml")]
    return {doc["kind"]: doc for text in texts for doc in yaml.safe_load_all(text) if doc}


def container_in(resources):
    (container,) = resources["Deployment"]["spec"]["template"]["spec"]["containers"]
    return container


def config_in(resources):
    """As the pod loads it. Each key of the Secret holds its variable's name."""
    env = {one["name"]: one["value"] for one in container_in(resources)["env"]}
    for name in [name.removesuffix("_FILE") for name in env if name.endswith("_FILE")]:
        env |= {name: f"{name}-{SECRET}", f"{name}_FILE": ""}
    return load_text(policy_in(resources), env)


def policy_in(resources):
    return resources["ConfigMap"]["data"]["electric-authz.yaml"]


@pytest.mark.parametrize("values", [{}, {"proxy": {"kind": "envoy"}}, EVERYTHING])
def test_what_it_renders_is_valid_and_its_policy_and_arguments_are_taken(values):
    resources = render(values)
    for kind in resources.keys() - {"ServiceMonitor"}:
        kubernetes_validate.validate(resources[kind], "1.34", strict=True)
    config = config_in(resources)
    assert config.listen.http.host == ("127.0.0.1" if values else "0.0.0.0")
    container = container_in(resources)
    options = serve.make_context("serve", container["args"][1:]).params
    assert options["proxy"] == values.get("proxy", {}).get("kind")
    targets = {port["targetPort"] for port in resources["Service"]["spec"]["ports"]}
    assert targets <= {port["name"] for port in container["ports"]}


def test_the_options_bring_their_resources_and_the_policy_stays_as_written():
    resources = render(EVERYTHING)
    assert yaml.safe_load(policy_in(resources)) == POLICY
    container = container_in(resources)
    assert (container["image"].endswith("-cache"), "--cache" in container["args"]) == (True, True)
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
        {"proxy": {"cache": True}},
        {"networkPolicy": {"proxies": []}},
        {"policyFile": "a: ["},
        {"policy": "a: ["},
        {"networkPolicy": {"proxies": None}},
        {"policy": "listen: off-loopback"},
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
    assert policy_in(chart) == policy_in(base)
    assert config_in(chart) == config_in(base)
    assert container_in(chart)["env"].pop(0)["name"] == "ELECTRIC_AUTHZ_LISTEN"
    for kind in base.keys() - {"ConfigMap"}:
        spec = json.dumps(chart[kind]["spec"])
        spec = spec.replace(', "app.kubernetes.io/instance": "electric-authz"', "")
        assert json.loads(spec) == base[kind]["spec"], kind


@pytest.mark.parametrize("text", ODD, ids=range(len(ODD)))
@pytest.mark.parametrize("key", ["policy", "policyFile"])
def test_a_policy_given_as_text_arrives_byte_for_byte(key, text):
    resources = render({key: text})
    assert policy_in(resources) == text
    assert config_in(resources).shapes["a"].columns == ["id", "no", "007"]


def test_so_does_one_that_is_not_utf_8(tmp_path):
    # These bindings pass values as JSON, so the bytes go in by a template, as --set-file would.
    data, chart = TEXT.encode("utf-16"), shutil.copytree(CHART, tmp_path / "chart")
    setting = '{{ $_ := set .Values "policyFile" (.Files.Get "given") }}\n'
    (chart / "given").write_bytes(data)
    for path in (chart / "templates/config.yaml", chart / "templates/deployment.yaml"):
        path.write_text(setting + path.read_text())
    config_map = render({"policy": ""}, str(chart))["ConfigMap"]
    assert base64.b64decode(config_map["binaryData"]["electric-authz.yaml"]) == data


@pytest.mark.parametrize("text", ODD, ids=range(len(ODD)))
def test_kustomize_passes_it_on_byte_for_byte_too(tmp_path, text):
    text = text.replace("\x85", "\n")  # the exception: Kustomize makes a space of U+0085
    base = shutil.copytree(BASE, tmp_path / "base")
    (base / "electric-authz.yaml").write_bytes(text.encode())
    built = subprocess.check_output([need("kubectl"), "kustomize", base])
    assert policy_in({one["kind"]: one for one in yaml.safe_load_all(built)}) == text


@pytest.mark.parametrize(
    ("more", "said"),
    [("        when: ! claims.banned\n", ":9: YAML reads"), ("    table: b\n", "repeats the key")],
)
@pytest.mark.parametrize("key", ["policy", "policyFile"])
def test_a_mistake_that_helm_would_hide_reaches_the_loader(key, more, said):
    with pytest.raises(ConfigError, match=said):
        config_in(render({key: TEXT + more}))


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"policy": POLICY}, "policy is a map.*--set-file policyFile="),
        ({"policy": POLICY, "policyFile": TEXT}, "policy is a map"),
        ({"policy": TEXT, "policyFile": TEXT}, "keep one"),
        ({"policy": ""}, "no policy.*--set-file policyFile="),
        ({"policy": {}}, "no policy"),
        ({"policyFile": ""}, "no policy"),
    ],
)
def test_anything_but_one_policy_as_text_fails_with_the_remedy(values, said):
    with pytest.raises(helm.HelmError, match=said):
        render(values)


@pytest.mark.parametrize(
    ("own", "kind", "drain", "key"),
    [
        ({}, "", 10, "PROXY_KEY"),
        ({}, "caddy", 10, None),
        ({"grpc": "127.0.0.1:1", "admin": "off", "drain": "3s"}, "", 3, "PROXY_KEY"),
        ({"insecure_open": True}, "", 10, None),
        ({"insecure_open": False}, "", 10, "PROXY_KEY"),
        ({"proxy_key": "${ELECTRIC_SECRET}"}, "", 10, "ELECTRIC_SECRET"),
    ],
)
def test_the_chart_sets_the_listeners_and_what_the_policy_leaves(own, kind, drain, key):
    policy = TEXT + yaml.safe_dump({"listen": own})
    listen = config_in(render({"policy": policy, "proxy": {"kind": kind}})).listen
    host = "127.0.0.1" if kind else "0.0.0.0"
    assert (listen.grpc, listen.admin, listen.drain) == ((host, 9191), ("0.0.0.0", 9193), drain)
    assert reveal(listen.proxy_key) == (key and f"{key}-{SECRET}")


def test_included_files_reach_the_pod_byte_for_byte_at_their_paths():
    files = {"drafted.yaml": ODD[3], "teams/a.yaml": ODD[4], "other/a.yaml": TEXT}
    resources = render({"policyFile": TEXT, "include": files})
    kubernetes_validate.validate(resources["Deployment"], "1.34", strict=True)
    volume = resources["Deployment"]["spec"]["template"]["spec"]["volumes"][0]["configMap"]
    mounted = {
        item["path"]: resources["ConfigMap"]["data"][item["key"]] for item in volume["items"]
    }
    assert mounted == files | {"electric-authz.yaml": TEXT}
    for path in ("../a.yaml", "/a.yaml", "electric-authz.yaml"):
        with pytest.raises(Exception, match="propertyName"):
            render({"include": {path: TEXT}})


def test_the_documented_install_loads_the_policy_that_init_writes():
    starter = (ROOT / "authz/starter/electric-authz.yaml").read_text()
    values = {"policyFile": starter, "proxy": {"kind": "envoy-http"}}
    assert config_in(render(values | {"electricUrl": "http://e:1"})).electric.url == "http://e:1"
    own = render(values | {"env": [{"name": "ELECTRIC_URL", "value": "http://own"}]})
    assert config_in(own).electric.url == "http://own"


def test_ipv6_volumes_and_the_service_accounts_token():
    documented = re.search(r"```yml\n(.*?)```", (ROOT / "docs/deploy.md").read_text(), re.DOTALL)
    volume, mount = {"name": "ca", "emptyDir": {}}, {"name": "ca", "mountPath": "/ca"}
    values = {"ipv6": True, "volumes": [volume], "volumeMounts": [mount]}
    resources = render(values | yaml.safe_load(documented[1]))
    for kind in ("Deployment", "Service"):
        kubernetes_validate.validate(resources[kind], "1.34", strict=True)
    pod, listen = resources["Deployment"]["spec"]["template"]["spec"], config_in(resources).listen
    assert (pod["automountServiceAccountToken"], pod["volumes"][-1]) == (True, volume)
    assert container_in(resources)["volumeMounts"][-1] == mount
    assert (listen.admin.host, listen.grpc.host) == ("::", "::")
    assert "--listen=[::]:8080" in container_in(render(values | EVERYTHING))["args"]


@pytest.mark.parametrize(
    ("values", "request_and_limit"),
    [
        ({}, ("256Mi", "512Mi")),
        ({"resources": {"limits": None}}, ("256Mi", None)),
        ({"resources": {"limits": {"memory": None}}}, ("256Mi", None)),
        ({"resources": {"requests": {"memory": "2Gi"}}}, ("2Gi", None)),
        ({"workers": 2}, ("512Mi", "768Mi")),
        ({"proxy": {"kind": "caddy", "openPolls": 51200}}, ("4256Mi", "8512Mi")),
        (
            {"proxy": {"kind": "envoy"}, "resources": {"limits": {"memory": "300Mi"}}},
            ("256Mi", "300Mi"),
        ),
    ],
)
def test_memory_follows_workers_and_open_polls_unless_it_is_given(values, request_and_limit):
    resources = container_in(render(values))["resources"]
    assert (resources["requests"]["memory"], resources["limits"].get("memory")) == request_and_limit
