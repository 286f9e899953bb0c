"""Generated files are fresh, and deployment files are valid as far as can be told without running them."""

import os
import re
import subprocess
import sysconfig

import jsonschema
import kubernetes_validate
import pytest
import yaml

from authz.cli.deploy import serve
from authz.loader.load import load
from tests.support.core import ROOT
from tests.support.deployment import need

SECRETS = ("POSTGRES_PASSWORD", "AUTH_SECRET", "ELECTRIC_SECRET", "ELECTRIC_AUTHZ_PROXY_KEY")


def run(program, *args, **env):
    command = [need(program), *map(str, args)]
    result = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_generated_files_are_fresh(tmp_path):
    run("make", "generated", f"OUT={tmp_path}", f"BIN={sysconfig.get_path('scripts')}")
    files = [path.relative_to(tmp_path) for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) == 13
    stale = [str(f) for f in files if (tmp_path / f).read_bytes() != (ROOT / f).read_bytes()]
    assert stale == [], "run `make generated`"


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("envoy/*")) + sorted(ROOT.glob("caddy/*")), ids=lambda p: p.name
)
def test_the_real_binaries_accept_the_ready_configurations(path, tmp_path):
    if path.parent.name == "envoy":
        run("envoy", "--mode", "validate", "-c", path)
    else:
        run(
            "caddy",
            "validate",
            "--adapter",
            "caddyfile",
            "--config",
            path,
            XDG_DATA_HOME=str(tmp_path),
        )


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("deploy/**/electric-authz.yaml")), ids=lambda p: p.parent.name
)
def test_deployed_policies_load_and_fit_the_schema(path):
    loaded = load(path, {}, need_secrets=False)
    assert loaded.warnings == []
    assert not any(issuer.shape_tokens for issuer in loaded.config.issuers)
    schema = yaml.safe_load((ROOT / "electric-authz.schema.json").read_text())
    document = yaml.safe_load(path.read_text())
    jsonschema.validate(document, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document | {"shape": {}}, schema)


def test_compose_is_valid_and_publishes_only_the_proxy():
    profiles = ("--profile", "envoy", "--profile", "caddy")
    services = yaml.safe_load(
        run("docker-compose", *profiles, "config", **dict.fromkeys(SECRETS, "x"))
    )["services"]
    assert {name for name, service in services.items() if "ports" in service} == {"envoy", "caddy"}
    assert len(services) == 5
    assert services["electric"]["environment"]["DATABASE_URL"].startswith("postgresql://electric:")


def test_istios_log_setting_is_for_the_gateway_alone():
    istio = ROOT / "deploy/kubernetes/istio"
    mesh = yaml.safe_load((istio / "mesh-config.yaml").read_text())["meshConfig"]
    resources = yaml.safe_load_all((istio / "routing.yaml").read_text())
    (telemetry,) = (resource["spec"] for resource in resources if resource["kind"] == "Telemetry")
    (used,) = telemetry["accessLogging"][0]["providers"]
    (provider,) = (p for p in mesh["extensionProviders"] if p["name"] == used["name"])
    assert (list(mesh), telemetry["targetRefs"][0]["name"]) == (["extensionProviders"], "sync")
    assert "WITHOUT_QUERY" in provider["envoyFileAccessLog"]["logFormat"]["labels"]["path"]


@pytest.mark.parametrize("overlay", ["istio", "envoy-gateway"])
def test_a_gateway_names_the_electric_of_its_route_and_of_its_policy(overlay):
    directory = ROOT / "deploy/kubernetes" / overlay
    routing = (directory / "routing.yaml").read_text()
    (route,) = (one["spec"] for one in yaml.safe_load_all(routing) if one["kind"] == "HTTPRoute")
    reached = "http://{name}:{port}".format(**route["rules"][0]["backendRefs"][0])
    policy = load(directory / "electric-authz.yaml", {}, need_secrets=False).config
    assert re.search(r'electric_url.*"(.*)"', routing)[1] == reached == policy.electric.url


def test_the_image_passes_the_linter_and_is_not_root():
    run("hadolint", "Dockerfile")
    assert "\nUSER 65532" in (ROOT / "Dockerfile").read_text()


@pytest.mark.parametrize("overlay", ["base", "istio", "envoy-gateway"])
def test_kustomize_builds_valid_core_resources(overlay):
    resources = list(
        yaml.safe_load_all(run("kubectl", "kustomize", f"deploy/kubernetes/{overlay}"))
    )
    core = [
        r
        for r in resources
        if r["apiVersion"] in ("v1", "apps/v1", "policy/v1", "networking.k8s.io/v1")
    ]
    assert {r["kind"] for r in core} == {
        "ConfigMap",
        "Deployment",
        "Service",
        "PodDisruptionBudget",
        "NetworkPolicy",
    }
    for resource in core:
        kubernetes_validate.validate(resource, "1.34", strict=True)


def test_the_compose_block_can_be_repeated_and_its_services_come_back(tmp_path):
    block = re.search(
        r"(?s)```sh\n(touch .*?)docker compose", (ROOT / "docs/deploy.md").read_text()
    )
    written = [
        subprocess.check_output(["sh", "-c", f"{block[1]}cat .env"], cwd=tmp_path) for _ in "12"
    ]
    assert (written[0] == written[1], b"COMPOSE_PROFILES=envoy" in written[0]) == (True, True)
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert {service["restart"] for service in services.values()} == {"unless-stopped"}
    (volume,) = services["electric"]["volumes"]
    assert volume.endswith(services["electric"]["environment"]["ELECTRIC_STORAGE_DIR"])


def test_electrics_own_pod_gets_no_variables_from_its_service():
    service, pods = yaml.safe_load_all((ROOT / "deploy/kubernetes/electric.yaml").read_text())
    for resource in (service, pods):
        kubernetes_validate.validate(resource, "1.34", strict=True)
    assert pods["spec"]["template"]["spec"]["enableServiceLinks"] is False


def test_envoy_gateway_retries_on_a_reset():
    routing = (ROOT / "deploy/kubernetes/envoy-gateway/routing.yaml").read_text()
    specs = {resource["kind"]: resource["spec"] for resource in yaml.safe_load_all(routing)}
    assert specs["BackendTrafficPolicy"]["retry"]["retryOn"] == {"triggers": ["reset"]}


def test_compose_with_a_cache_publishes_only_the_services_own_proxy():
    files = ("-f", "docker-compose.yml", "-f", "docker-compose.cache.yml")
    merged = yaml.safe_load(run("docker-compose", *files, "config", **dict.fromkeys(SECRETS, "x")))
    own = merged["services"]["authz"]
    assert serve.make_context("serve", own["command"][1:]).params["cache"]
    assert f"AS {own['build']['target']}\n" in (ROOT / "Dockerfile").read_text()
    assert not any("ports" in merged["services"][name] for name in ("postgres", "electric"))
