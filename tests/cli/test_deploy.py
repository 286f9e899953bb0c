import re
from pathlib import Path

import pytest

from authz import proxies
from authz.decision.upstream.electrics import address_key


@pytest.mark.parametrize("kind", [kind for kind in proxies.KINDS if kind != "traefik"])
def test_proxy_config_follows_the_file_and_holds_no_secret(run, kind):
    text = run(
        "proxy-config", kind, "--listen", "0.0.0.0:443", "--authz", "a:1", "--authz", "[::1]:2"
    )
    assert ("443" in text, "::1" in text, "gatekeeper/" in text) == (True, True, False)
    assert run.env["ELECTRIC_SECRET"] not in text
    Path("electric-authz.yaml").unlink()
    assert "gatekeeper/" in run("proxy-config", kind, ELECTRIC_AUTHZ_CONFIG=None)


@pytest.mark.parametrize(
    ("args", "said"),
    [
        (["traefik"], "cannot add Electric's secret"),
        (["caddy", "--electric", "http://e/v1/shape"], "base URL"),
        (["caddy", "--electric", "http://e/a{b}"], "cannot have this path"),
        (["caddy", "--app", "http://app/a"], "cannot have this path"),
        (["caddy", "--electric", "http://e{env.X}"], "HOST:PORT"),
        (["nginx", "--listen", "a;b:1"], "HOST:PORT"),
        (["caddy", "--tls-cert", 'a"\n}', "--tls-key", "k"], "not safe"),
        (["envoy", "--tls-cert", "c"], "together"),
    ],
)
def test_what_cannot_be_done_safely_is_refused(run, args, said):
    assert said in run("proxy-config", *args, status=2)


@pytest.mark.parametrize(
    ("has_policy", "variable", "option", "urls"),
    [
        (True, "http://e", None, ["http://e"]),
        (True, "http://e", "http://varnish", ["http://varnish", "http://e"]),
        (True, None, "http://e", ["http://e"]),
        (False, "http://e", None, ["http://e"]),
        (False, "http://e", "http://varnish", ["http://varnish", "http://e"]),
        (False, None, None, ["http://127.0.0.1:3000", None]),
    ],
)
def test_a_file_names_the_electric_that_it_was_printed_for(run, has_policy, variable, option, urls):
    env = {"ELECTRIC_URL": variable} | ({} if has_policy else {"ELECTRIC_AUTHZ_CONFIG": None})
    if not has_policy:
        Path("electric-authz.yaml").unlink()
    text = run("proxy-config", "caddy", *(["--electric", option] if option else []), **env)
    assert re.search(r"/default-(.*?)/", text)[1].split("-") == list(map(address_key, urls))


def test_another_electric_cannot_be_given_as_the_default(run):
    with Path("electric-authz.yaml").open("a") as policy:
        policy.write("electrics: {eu: {url: 'http://eu', secret: s}}\n")
    assert "one of electrics" in run("proxy-config", "caddy", "--electric", "http://eu/", status=2)


def test_doctor_exits_1_with_a_fix(run, remote):
    args = ("doctor", "--url", f"{remote.url}/shapes/items", "--token", "t")
    assert "Fix: " in run(*args, status=1)
    assert run(*args, "--json", status=1)["checks"][0]["check"] == "sync"
