import json
import os

import pytest

from authz.loader.document import ConfigError
from authz.loader.load import load
from authz.supervision.watch import Watch
from tests.support.core import SECRET, document, items

MAIN = (
    f"include: [drafted.yaml, teams/*.yaml, '*.yaml']\nissuers: [{{name: a, secret: {SECRET}}}]\n"
)
DRAFTED = """\
facts: {staff: has(claims.staff)}
rule_sets:
  for_staff: [{when: facts.staff, where: "org = '${ORG}'"}]
"""
SHAPE = "shapes:\n  {}:\n    table: t\n    rules: for_staff\n"


@pytest.fixture
def policy(tmp_path):
    directory = tmp_path / "[odd]"
    (directory / "teams").mkdir(parents=True)
    (directory / "drafted.yaml").write_text(DRAFTED)
    (directory / "teams/a.yaml").write_text(SHAPE.format("a"))
    (directory / "main.yaml").write_text(MAIN + SHAPE.format("own"))
    return directory / "main.yaml"


def test_entries_stand_as_if_they_were_in_the_file(policy):
    shapes = load(policy, {"ORG": "acme"}).config.shapes
    assert (list(shapes), shapes["a"].rules[0].where) == (["own", "a"], "org = 'acme'")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("\n" + SHAPE.format("own"), "b.yaml:3: shapes.own: is also in "),
        (SHAPE.format("b") + "    colums: [id]\n", "b.yaml:5: shapes.b.colums: unknown key"),
        ("facts:\n  b: claims.\n", "b.yaml:2: facts.b: is not valid CEL"),
        ("facts:\n  b: ! claims.banned\n", "b.yaml:2: YAML reads a leading !"),
        ("issuers: []\n", "b.yaml:1: issuers: an included file has only"),
        ("include: [a.yaml]\n", "b.yaml:1: include: an included file has only"),
        ("shapes: [a]\n", "b.yaml:1: shapes: must be a mapping"),
        ("", "b.yaml: is empty"),
    ],
)
def test_a_mistake_is_reported_in_its_own_file(policy, text, said):
    (policy.parent / "teams/b.yaml").write_text(text)
    with pytest.raises(ConfigError) as error:
        load(policy, {"ORG": "acme"})
    assert said in str(error.value)


def test_a_file_that_is_named_must_be_there_and_is_watched_for(policy):
    (policy.parent / "drafted.yaml").unlink()
    with pytest.raises(ConfigError, match=r"main\.yaml:1: include\[0\]: there is no such") as error:
        load(policy, {})
    assert policy.parent / "drafted.yaml" in error.value.files


@pytest.mark.parametrize(
    "change",
    [
        lambda teams: (teams / "a.yaml").write_text(SHAPE.format("other")),
        lambda teams: (teams / "b.yaml").write_text(SHAPE.format("b")),
        lambda teams: (teams / "a.yaml").unlink(),
    ],
    ids=["edited", "added", "removed"],
)
def test_a_change_calls_for_a_reload(policy, change):
    watch = Watch(load(policy, {"ORG": "acme"}).files)
    assert not watch.has_settled_on_a_change()
    change(policy.parent / "teams")
    assert [watch.has_settled_on_a_change() for _ in range(2)] == [False, True]


def test_a_new_file_is_not_loaded_while_it_grows(policy):
    watch, text = Watch(load(policy, {"ORG": "acme"}).files), SHAPE.format("b")
    for end in (20, 30, len(text)):
        (policy.parent / "teams/b.yaml").write_text(text[:end])
        assert not watch.has_settled_on_a_change()
    assert watch.has_settled_on_a_change()


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Loads a policy that includes a pattern. Each file has a shape of its own name."""
    for name in ("a.yaml", "b.yml", "x/c.yaml", "x/y/d.yaml", ".old/e.yaml", ".f.yaml"):
        file = tmp_path / "teams" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({"shapes": {file.stem.strip("."): items()["items"]}}))
    monkeypatch.setenv("HOME", str(tmp_path / "teams"))

    def including(pattern):
        (tmp_path / "main.yaml").write_text(json.dumps(document(include=[pattern])))
        return load(tmp_path / "main.yaml", {})

    return including


def gaps(loaded):
    return [warning.message for warning in loaded.warnings if warning.setting == "include[0]"]


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("teams/*.yaml", "a"),
        ("teams/**/*.yaml", "acd"),
        ("**/*.yaml", "acd"),
        ("teams/**", "abcd"),
        ("teams/**/*", "abcd"),
        ("teams/**.yaml", "acd"),
        ("te**/[ad].yaml", "ad"),
        ("teams/**/**/d.yaml", "d"),
        ("teams/*/*.yaml", "c"),
        ("teams/*.{yaml,yml}", "ab"),
        ("teams/{a.yaml,x/{c,y/d}.yaml}", "acd"),
        ("teams/.*.yaml", "f"),
        ("~/*.yaml", "a"),
        ("~/b.yml", "b"),
    ],
)
def test_a_pattern_matches_all_that_it_says(tree, pattern, names):
    loaded = tree(pattern)
    assert ("".join(sorted(loaded.config.shapes)), gaps(loaded)) == (names, [])


@pytest.mark.parametrize(
    ("pattern", "said"),
    [
        ("taems/*.yaml", "names a folder that is not there"),
        ("{teams,taems}/*.yaml", "names a folder that is not there"),
        ("teams/*.json", "matches no file"),
        ("teams/*.@(yaml|yml)", "matches no file"),
    ],
)
def test_a_pattern_that_finds_nothing_still_loads_and_says_so(tree, pattern, said):
    assert [gap.partition(";")[0] for gap in gaps(tree(pattern))] == [said]


@pytest.mark.parametrize(
    ("pattern", "said"),
    [("teams", "is a folder"), ("teams/*", "x is a folder"), ("teams/{a,z}.yaml", "no such file")],
)
def test_what_cannot_be_included_is_an_error(tree, pattern, said):
    with pytest.raises(ConfigError, match=said):
        tree(pattern)


def test_so_is_a_folder_that_cannot_be_read(tree, monkeypatch):
    def listdir(folder, listed=os.listdir):  # root, who may run the tests, can read any folder
        if folder.name == "y":
            raise PermissionError(13, "Permission denied", str(folder))
        return listed(folder)

    monkeypatch.setattr(os, "listdir", listdir)
    with pytest.raises(ConfigError, match="x/y: Permission denied"):
        tree("teams/**/*.yaml")


def test_a_file_whose_name_looks_like_a_pattern_is_taken(tree, tmp_path):
    (tmp_path / "teams/a.yaml").rename(tmp_path / "[a].yaml")
    assert list(tree("[a].yaml").config.shapes) == ["a"]


def test_a_config_maps_links_and_a_loop_give_each_file_once(tree, tmp_path):
    (tmp_path / "..2026").mkdir()
    (tmp_path / "teams").rename(tmp_path / "..2026/teams")
    for link, target in {"..data": "..2026", "teams": "..data/teams", "teams/x/up": ".."}.items():
        (tmp_path / link).symlink_to(target)
    for pattern in ("**/*.yaml", "{..data/,}teams/**/*.yaml"):
        assert sorted(tree(pattern).config.shapes) == ["a", "c", "d"]


@pytest.mark.parametrize("pattern", ["teams/**/*.yml", "teams/**.{json,yml}"])
def test_a_new_file_at_any_depth_calls_for_a_reload(tree, tmp_path, pattern):
    watch = Watch(tree(pattern).files)
    (tmp_path / "teams/x/y/z").mkdir()
    (tmp_path / "teams/x/y/z/new.yml").write_text("shapes: {}")
    assert [watch.has_settled_on_a_change() for _ in range(2)] == [False, True]
