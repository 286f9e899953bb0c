"""The examples in the manual."""

import re

import yaml

from tests.support.core import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```yaml\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def recipe(name):
    """The example in authorizers.md that defines this authorizer."""
    found = map(yaml.safe_load, examples(ROOT / "docs/authorizers.md"))
    return next(example for example in found if name in example.get("authorizers", ()))
