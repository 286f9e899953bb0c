"""The page of `inspect`, by HTTP and in headless Chromium."""

import json
import os
import re
import sys
import time
from urllib.parse import urlencode, urlsplit

import jwt
import pytest
import yaml

from authz.loopback.network import http_get
from tests.support.core import SECRET, token
from tests.support.deployment import need, send
from tests.support.node import Peer


@pytest.fixture
def start(stack, tmp_path, policy, cases, database):
    def run():
        path = tmp_path / "policy.yaml"
        path.write_text(yaml.safe_dump(policy, sort_keys=False))
        command = [sys.executable, "-u", "-m", "authz", "inspect", "-c", path]
        process = stack.run("inspect", [*command, "--database", database.url])
        process.wait_until(lambda: "Ctrl-C" in process.output())
        return re.search(r"Open (\S+)", process.output())[1]

    return run


def browse(stack, url):
    browser = Peer(stack, "browser", chromium=need("chromium"), url=url, width=1000, height=860)

    def do(**command):
        browser.tell(**command)
        return browser.expect("result")

    return do


def shows(selector, text):
    return f"document.querySelector({json.dumps(selector)})?.innerText.includes({json.dumps(text)})"


def text_of(selector):
    return f"document.querySelector({json.dumps(selector)}).innerText"


def test_by_keyboard_alone_it_tells_why_a_row_is_missing(stack, start):
    page = browse(stack, start())
    page(until=shows("#shape-documents .count", "3 rows"))
    summary = page(run=text_of("#shape-documents summary"))
    for part in ("allowed", "Rule 2, policy.yaml:", "Hidden: review_note", '["design", "web"]'):
        assert part in summary
    assert "denied" in page(run=text_of("#shape-invoices summary"))

    page(keys=["/", "Tab", "Enter"], until=shows("#shape-documents .rows", "New logo"))
    page(keys=["Tab", "Tab", "3", "Enter"], until=shows(".why", "not in the shape"))
    failing = "[...document.querySelectorAll('.why .denied + code')].map(c => c.innerText)"
    assert page(run=failing) == ["status = 'published'", "author = $2"]
    assert page(run="document.activeElement.name") == "key.id"

    backgrounds = set()
    for scheme in ("light", "dark"):
        backgrounds.add(page(scheme=scheme, run="getComputedStyle(document.body).backgroundColor"))
        if directory := os.environ.get("TEST_SCREENSHOTS"):
            page(screenshot=f"{directory}/inspect-{scheme}.png")
    assert len(backgrounds) == 2


def test_rows_stay_text_the_grid_has_everyone_and_edits_are_followed(stack, start, tmp_path):
    page = browse(stack, f"{start()}?caller=cy#shape-documents")
    page(until=shows(".rows", "<img src=x onerror=alert(1)>"))
    assert page(run="document.images.length") == 0
    page(click="text=All callers", until=shows("[data-shape=invoices]", "all rows"))
    assert page(run=text_of("thead")).strip().split("\t")[1:] == [
        "ann",
        "cy",
        "root",
        "no credentials",
    ]
    if directory := os.environ.get("TEST_SCREENSHOTS"):
        page(screenshot=f"{directory}/inspect-grid.png")
    path = tmp_path / "policy.yaml"
    path.write_text(path.read_text().replace("has(claims.admin)", "has(claims.boss)"))
    page(until=f"{shows('[data-shape=invoices]', 'all rows')} === false")
    path.write_text(path.read_text().replace("all_rows", "all_rose"))
    page(until=shows(".alert", "all_rose"))
    assert "denied" in page(run=text_of("[data-shape=invoices]"))


def test_many_shapes_and_endless_tables_do_not_hang_it(stack, start, policy, schema):
    huge = {name: {"table": f"{schema}.{name}"} for name in ("events", "slow")}
    shapes = {name: shape | {"rules": [{"all_rows": True}]} for name, shape in huge.items()}
    policy["shapes"] = shapes | {f"s{n}": policy["shapes"]["documents"] for n in range(498)}
    page = browse(stack, start())
    page(until=shows("h2", "500 of 500"))
    page(until=shows("#shape-events .count", "over 100,000 rows"))
    page(until=shows("#shape-slow .count", "not counted"))
    assert page(run=text_of("#shape-s0 .count")) == "3 rows"


def test_it_needs_its_token_and_its_own_host(start):
    url = start()
    path = urlsplit(url).path
    assert send(url, path).status == 200
    assert {send(url, wrong).status for wrong in ("/", "/x/", f"{path[:-2]}/grid")} == {403}
    assert http_get(url, {"host": f"rebound.example:{urlsplit(url).port}"})[0] == 403


def test_a_caller_comes_from_claims_or_a_verified_token_and_a_key_stays_a_value(start):
    url = start()
    path = urlsplit(url).path

    def add(who):
        form = {"content-type": "application/x-www-form-urlencoded"}
        return send(url, path, None, "POST", form, urlencode({"who": who}).encode())

    bearer = token(sub="dee")
    for who, name in ((bearer, "dee"), ('{"sub": "<b>x"}', "&lt;b&gt;x")):
        text = send(url, add(who).header("location")).body.decode()
        assert f"{name} gets 2 of 3" in text
        assert not [hidden for hidden in ("<b>x", bearer, SECRET) if hidden in text]
    assert b"matches no key" in add(token("x" * 40, sub="eve")).body
    asked = urlencode({"caller": "ann", "shape": "documents", "key.id": "0 or true"})
    assert b"invalid input syntax" in send(url, f"{path}shape?{asked}").body


def test_a_verified_token_that_is_no_login_gets_nothing(start):
    url = start()
    claims = {"sub": "dee", "exp": int(time.time()) + 3600}
    who = jwt.encode(claims, SECRET, headers={"typ": "logout+jwt"})
    form = {"content-type": "application/x-www-form-urlencoded"}
    added = send(url, urlsplit(url).path, None, "POST", form, urlencode({"who": who}).encode())
    assert b"dee gets 0 of 3" in send(url, added.header("location")).body
