"""A file that is still being written is not loaded."""

import os
import sys

import pytest
import yaml

from authz.loader.document import ConfigError
from authz.loader.load import load
from authz.supervision import watch as watching
from authz.supervision import writers
from authz.supervision.watch import PolicyWatch
from tests.support.core import SECRET, items

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux can tell")

HALF = "shapes:\n  {}:\n    table: t\n    rules: [{{all_rows: true}}]\n"
REST = "    columns: [id]\n"
MAIN = "include: [teams/**/*.yaml]\nissuers: [{name: a, secret: '${KEY}'}]\n" + HALF.format("own")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "teams/x").mkdir(parents=True)
    files = {"main.yaml": MAIN + REST, "teams/a.yaml": HALF.format("a") + REST, "key": SECRET}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        os.utime(tmp_path / name, (0, 0))
    monkeypatch.setenv("KEY_FILE", str(tmp_path / "key"))
    return tmp_path


@pytest.fixture
def not_the_owner(monkeypatch):
    """Only root can give a file away, so this withholds the lease as the kernel would."""
    monkeypatch.setattr(writers, "_is_open_by_lease", lambda _: None)


@pytest.fixture(params=["owner", "not the owner"])
def watch(request, folder):
    if request.param != "owner":
        request.getfixturevalue("not_the_owner")
    watch = PolicyWatch(folder / "main.yaml", [], "off")
    watch.load()
    return watch


def looks(watch):
    return [watch.has_settled_on_a_change() for _ in range(2)]


def assert_refused(watch, name):
    with pytest.raises(ConfigError, match=f"{name}: may be half-written"):
        watch.load()


@pytest.mark.parametrize(
    ("name", "half", "rest"),
    [
        ("main.yaml", MAIN, REST),
        ("main.yaml", "shapes: [", "]"),
        ("teams/a.yaml", HALF.format("a"), REST),
        ("teams/x/new.yaml", HALF.format("new"), REST),
        ("key", SECRET[::-1], "more"),
    ],
    ids=["policy", "broken", "included", "new", "secret"],
)
def test_a_stalled_writer_is_waited_for_however_long(watch, folder, name, half, rest):
    with (folder / name).open("w") as writer:
        print(half, end="", file=writer, flush=True)
        os.utime(folder / name, (0, 0))
        assert_refused(watch, name)
        assert looks(watch) == [False, False]
        writer.write(rest)
    assert looks(watch) == [False, True]
    if rest != "]":
        assert {tuple(shape.columns) for shape in watch.load().config.shapes.values()} == {("id",)}
        assert looks(watch) == [False, False]


def test_an_edit_that_only_removes_the_last_lines_loads_once_it_is_closed(watch, folder):
    with (folder / "main.yaml").open("w") as writer:
        print(MAIN, file=writer, flush=True)
        looks(watch)
        assert_refused(watch, "main.yaml")
    assert watch.has_settled_on_a_change()
    assert not watch.load().config.shapes["own"].columns


def test_a_file_that_is_renamed_into_place_loads_at_once(watch, folder):
    (folder / "new").write_text(MAIN)
    (folder / "new").replace(folder / "main.yaml")
    assert not watch.load().config.shapes["own"].columns


def test_a_writer_that_finishes_just_after_the_file_was_read_is_noticed(watch, folder, monkeypatch):
    def load_too_early(path, **options):
        path.write_text(MAIN)
        half = load(path, **options)
        path.write_text(MAIN + REST)
        return half

    monkeypatch.setattr(watching, "load", load_too_early)
    assert_refused(watch, "main.yaml")


def test_a_write_under_another_name_is_noticed_as_for_a_file_that_is_mounted_alone(watch, folder):
    (folder / "host").mkdir()
    (folder / "host/policy").hardlink_to(folder / "main.yaml")
    with (folder / "host/policy").open("w") as writer:
        print(MAIN, file=writer, flush=True)
        os.utime(folder / "main.yaml", (0, 0))
        assert_refused(watch, "main.yaml")


def test_anothers_file_that_was_written_unseen_must_be_left_alone_first(
    folder, not_the_owner, monkeypatch
):
    monkeypatch.setattr(writers, "QUIET_SECONDS", 3600)
    (folder / "main.yaml").write_text(MAIN)
    watch = PolicyWatch(folder / "main.yaml", [], "off")
    assert_refused(watch, "main.yaml")
    monkeypatch.setattr(writers, "QUIET_SECONDS", 0)
    assert looks(watch)[-1]
    assert watch.load()


def test_a_new_config_map_and_a_read_only_secret_are_not_waited_for(folder, not_the_owner):
    (folder / "..2026").mkdir()
    (folder / "..2026/policy.yaml").write_text(MAIN)
    (folder / "policy.yaml").symlink_to("..2026/policy.yaml")
    (folder / "key").write_text(SECRET)
    (folder / "key").chmod(0o444)
    assert list(PolicyWatch(folder / "policy.yaml", [], "off").load().config.shapes) == ["own", "a"]


@pytest.mark.parametrize(
    ("written", "option", "variable", "url"),
    [
        ("{url: http://file}", "http://option", "http://variable", "http://file"),
        ("{}", "http://option", "http://variable", "http://option"),
        ("{}", None, "http://variable/", "http://variable"),
        ("{url: off}", "http://option", "http://variable", None),
        ("{url: false}", None, "", None),
        ("{}", None, "off", None),
    ],
)
def test_electrics_url_is_the_first_that_is_given(
    tmp_path, monkeypatch, written, option, variable, url
):
    monkeypatch.setenv("ELECTRIC_URL", variable)
    monkeypatch.setattr(writers, "QUIET_SECONDS", 0)
    (path := tmp_path / "policy.yaml").write_text(yaml.safe_dump({"shapes": items()}))
    path.write_text(f"{path.read_text()}electric: {written}\n")
    assert PolicyWatch(path, [], option).load().config.electric.url == url


@pytest.mark.parametrize(
    ("variable", "said"),
    [("", "serve needs Electric's URL"), ("electric:3000", "ELECTRIC_URL: write a full URL")],
)
def test_a_policy_is_not_served_without_it(tmp_path, monkeypatch, variable, said):
    monkeypatch.setenv("ELECTRIC_URL", variable)
    monkeypatch.setattr(writers, "QUIET_SECONDS", 0)
    (path := tmp_path / "policy.yaml").write_text(yaml.safe_dump({"shapes": items()}))
    with pytest.raises(ConfigError, match=said):
        PolicyWatch(path, [], None).load()
