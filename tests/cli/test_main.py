"""No command's error repeats a policy or a secret that was given in the wrong place."""

import base64
from pathlib import Path

import pytest

from authz.cli import policy
from authz.loopback.network import free_address

POLICY = "electric:\n  secret: hush\n"
ENCODED = base64.b64encode(POLICY.encode()).decode()
TEXTS = [POLICY, POLICY * 500, '{"electric": {"secret": "hush"}}', "hush", ENCODED]
KEY = "-----BEGIN PRIVATE KEY-----\nhush\n-----END PRIVATE KEY-----"
READERS = [["check"], ["serve"], ["token"], ["explain", "/"], ["test", "x"]]
READERS += [["proxy-config", "caddy"]]


def has_none_of_it(said):
    return "hush" not in said and ENCODED[:8] not in said


@pytest.mark.parametrize("text", TEXTS, ids=range(len(TEXTS)))
@pytest.mark.parametrize("command", READERS, ids=lambda command: command[0])
def test_a_policy_in_place_of_its_path_is_not_printed(run, command, text):
    status = 1 if command == ["check"] else 2
    by_variable = run(*command, status=status, ELECTRIC_AUTHZ_CONFIG=text)
    for said in (by_variable, run(*command, "-c", text, status=status)):
        assert has_none_of_it(said)
        assert "give the path of a file, not its text" in said


def test_nor_is_it_in_json_or_taken_as_a_name_to_write(run):
    assert has_none_of_it(str(run("check", "--json", "-c", POLICY, status=1)))
    assert has_none_of_it(run("test", POLICY, status=2))
    for text in (*TEXTS[:3], ENCODED * 50):
        said = run("init", "-c", text, status=2)
        assert (has_none_of_it(said), "path" in said) == (True, True)


def test_a_file_that_is_only_missing_or_wrong_is_named(run, tmp_path):
    assert "a/polcy.yaml: cannot be read" in run("check", "-c", "a/polcy.yaml", status=1)
    (tmp_path / "policy").write_text("")
    assert "policy: is empty" in run("check", "-c", "policy", status=1)


def test_a_secret_in_place_of_its_files_path_is_not_printed(run):
    said = run("check", status=1, AUTH_SECRET="", AUTH_SECRET_FILE="hush")
    assert (has_none_of_it(said), "a value itself goes in AUTH_SECRET" in said) == (True, True)


def test_a_key_in_place_of_its_path_is_not_printed(run, tmp_path):
    own = ", ".join(f"{name}: '{free_address()}'" for name in ("grpc", "http", "admin"))
    text = (tmp_path / "electric-authz.yaml").read_text() + f"listen: {{{own}"
    (tmp_path / "tls.yaml").write_text(text + ', tls: {cert: "${KEY}", key: "${KEY}"}}')
    address = str(free_address())
    for command in (
        ["serve", "-c", "tls.yaml"],
        ["proxy-config", "nginx", "--tls-cert", "a.pem", "--tls-key", KEY],
        ["doctor", "--url", f"http://{address}", "--token", "t", "--ca", KEY],
    ):
        said = run(*command, status=2, KEY=KEY)
        assert (has_none_of_it(said), "not its text" in said) == (True, True), said


@pytest.mark.parametrize(
    "command", [["check"], ["init", "-c", "new.yaml"], ["test", "x"], ["demo", "--electric"]]
)
def test_no_command_prints_part_of_a_databases_password(run, command):
    is_demo = command[0] == "demo"
    more = [f"http://{free_address()}"] if is_demo else []
    url = "postgresql://127.0.0.1:hush/hush@127.0.0.1/app"
    said = run(*command, *more, "--database", url, status=1 if is_demo else 2)
    assert (has_none_of_it(said), "/ as %2F" in said) == (True, True)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["check", "--database", "postgresql://ann:a", "hush@db/app"], "in quotes"),
        (["check", "--database", "postgresql://ann:a", "--hush@db/app"], "in quotes"),
        (["check", "-c", *POLICY.split()], "in quotes"),
        (["--hush@db"], "No such option"),
        ([POLICY], "No such command"),
        (["proxy-config", POLICY], "is not one of 'envoy'"),
        (["serve", "--workers", POLICY], "is not a valid integer"),
        (["explain", "http://ann:[hush]@db/"], "give its path and query"),
        (["doctor", "--token", "t", "--url", "http://ann:hush/a@db"], "write a full URL"),
        (["check", "--databse"], "'--databse'. Did you mean '--database'?"),
        (["chek"], "Did you mean 'check'?"),
    ],
)
def test_arguments_that_are_not_understood_are_not_repeated(run, arguments, advice):
    said = run(*arguments, status=2)
    assert (has_none_of_it(said), advice in said) == (True, True), said


def test_an_unexpected_error_has_its_place_and_not_its_text(run, monkeypatch):
    monkeypatch.setattr(policy, "load", lambda *_, **__: int(POLICY))
    said = run("check", status=2)
    assert has_none_of_it(said)
    assert ("unexpected ValueError" in said, "in check" in said) == (True, True)


def test_the_policy_may_be_in_a_variable(run):
    text = Path("electric-authz.yaml").read_text() + "max_age: 77s\n"
    env = {"ELECTRIC_AUTHZ_POLICY": text, "ELECTRIC_AUTHZ_CONFIG": ""}
    assert "ELECTRIC_AUTHZ_POLICY is valid" in run("check", **env)
    assert "max-age=77" in run("proxy-config", "caddy", **env)
    assert "electric-authz.yaml is valid" in run("check", "-c", "electric-authz.yaml", **env)
    assert "unset one" in run("check", status=2, ELECTRIC_AUTHZ_POLICY=text)


@pytest.mark.parametrize("name", ["electric-authz.yaml", "electric-authz.yml"])
def test_the_policy_in_the_working_directory_is_used_when_none_is_named(run, name):
    Path("electric-authz.yaml").rename(name)
    assert f"{name} is valid" in run("check", ELECTRIC_AUTHZ_CONFIG=None)
