"""Generated files are fresh, and deployment files are valid as far as can be told without running them."""

import os
import subprocess
import sysconfig

import jsonschema
import kubernetes_validate
import pytest
import yaml

from authz.config.load import load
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
    assert len(files) == 8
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
    assert load(path, {}, need_secrets=False).warnings == []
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
    telemetry = list(yaml.safe_load_all((istio / "routing.yaml").read_text()))[-1]["spec"]
    (used,) = telemetry["accessLogging"][0]["providers"]
    (provider,) = (p for p in mesh["extensionProviders"] if p["name"] == used["name"])
    assert (list(mesh), telemetry["targetRefs"][0]["name"]) == (["extensionProviders"], "sync")
    assert "WITHOUT_QUERY" in provider["envoyFileAccessLog"]["logFormat"]["labels"]["path"]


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
