"""The manual's examples load, and its references are complete."""

import asyncio
import re

import pytest
import yaml

from authz.base.reasons import Reason
from authz.base.risks import RiskCode
from authz.loader import cautions
from authz.loader.load import load
from authz.offline.cases import run_cases
from authz.settings.model import Config
from authz.telemetry import metrics
from tests.support.certs import Authority
from tests.support.core import ROOT, SECRET
from tests.support.docs import PAGES, examples

WHOLE = [page for page in PAGES if page.name != "tutorial.md"]  # whose steps have their own test
EXAMPLES = {f"{page.name} {n}": text for page in WHOLE for n, text in enumerate(examples(page), 1)}


def page(name):
    return (ROOT / "docs" / name).read_text()


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_loads(name, tmp_path, stack):
    text = EXAMPLES[name]
    sections = yaml.safe_load(text)
    if "cases" in sections:
        (tmp_path / "cases.yaml").write_text(text)
        starter = load(ROOT / "authz/starter/electric-authz.yaml", {}, need_secrets=False)
        results, _ = asyncio.run(run_cases(starter.config, tmp_path / "cases.yaml"))
        assert [result.failures for result in results] == [[]] * len(sections["cases"])
        return
    if "issuers" not in sections:
        text += f"issuers: [{{name: app, secret: {SECRET}}}]\n"
    env = {variable: f"{variable}-{'x' * 32}" for variable in re.findall(r"\$\{(\w+)\}", text)}
    env |= {"ELECTRIC_URL": "http://electric:3000", "DATABASE_URL": "postgresql://db/app"}
    env |= {"KEYS_CA": Authority(stack).pem, "ORIGINS": "https://a.example, https://b.example"}
    for included in sections.get("include", ()):
        (tmp_path / included).write_text("shapes: {}")
    (tmp_path / "policy.yaml").write_text(text)
    loaded = load(tmp_path / "policy.yaml", env)
    assert loaded.config.model_fields_set >= sections.keys()
    assert_is_clean(loaded, may_accept=name.startswith("filters.md"))  # which shows how


def assert_is_clean(loaded, may_accept=False):
    config = loaded.config
    assert (loaded.risks(), loaded.warnings, list(cautions.unrevoking_rules(config))) == (
        [],
        [],
        [],
    )
    assert may_accept or not any(one.accept for one in (*config.issuers, *config.shapes.values()))


def test_each_step_of_the_tutorial_and_the_starter_has_no_risk_or_warning():
    policy, env = {}, {"ELECTRIC_URL": "http://electric:3000", "ELECTRIC_SECRET": "s"}
    env |= {"AUTH_SECRET": SECRET, "DATABASE_URL": "postgresql://db/app"}
    for step in map(yaml.safe_load, examples(ROOT / "docs/tutorial.md")):
        policy |= {} if "cases" in step else step
        assert_is_clean(load(None, env | {"ELECTRIC_AUTHZ_POLICY": yaml.safe_dump(policy)}))
    assert_is_clean(load(ROOT / "authz/starter/electric-authz.yaml", env))


def test_the_python_example_signs_a_token():
    code = re.search(r"```python\n(.*?)```", page("shape-tokens.md"), re.DOTALL)[1]
    names = {"secret": SECRET, "user": type("User", (), {"id": "ann", "org_id": "acme"})}
    exec(code, names)
    assert names["token"].count(".") == 2


def test_every_setting_reason_risk_and_metric_is_in_the_reference():
    schema = Config.model_json_schema()
    sections = [schema, *schema["$defs"].values()]
    words = set(re.findall(r"(?:`|## )(\w+)", page("configuration.md")))
    assert {key for section in sections for key in section["properties"]} - words == set()
    listed = set(re.findall(r"^\| (\d+) \| `(\w+)`", page("reasons.md"), re.MULTILINE))
    assert listed == {(str(r.status), r.code) for r in Reason} | {("503", "service_unavailable")}
    assert set(re.findall(r"^\| `(\w+)` \|", page("risks.md"), re.MULTILINE)) == set(RiskCode)
    names = [f"{m.name}_total" if m.kind == "counter" else m.name for m in metrics.ALL]
    assert [name for name in names if f"`{name}`" not in page("monitoring.md")] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[',.]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]
