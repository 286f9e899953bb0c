import asyncio
import re

import pytest

from authz.diagnosis.doctor import FIXES, Doctor
from tests.support.cases import GOOD, signed, url
from tests.support.core import API, items, token
from tests.support.deployment import ITEMS, Electric, Proxy, Service
from tests.support.remote import Reply

WAIT = 2  # the stand-in's polls last 1 s here, and its streams 3 s


def examine(target, bearer=GOOD, **options):
    findings = asyncio.run(Doctor(target, bearer, wait=WAIT, **options).examine())
    assert bearer not in str(findings)
    return findings


def faults(findings):
    failed = {finding.check: finding for finding in findings if finding.result == "failed"}
    assert all(finding.fix and finding.detail for finding in failed.values())
    return set(failed)


@pytest.fixture(scope="module")
def service(shared_stack, standin):
    return Service(shared_stack, standin, issuers=[API | {"cookie": "session"}])


@pytest.fixture(scope="module")
def open_service(shared_stack, database):
    electric = Electric.start(shared_stack, database, "--poll", 1, secret="")
    return Service(shared_stack, electric, history="all")


@pytest.mark.parametrize(
    "kind", ["envoy", "envoy-http", "caddy", "caddy-legacy@2.10.2", "nginx", "traefik"]
)
def test_generated_configurations_pass(stack, service, open_service, kind):
    proxy = Proxy(stack, kind, open_service if kind == "traefik" else service)
    findings = examine(proxy.url, signed(columns=["id"]))
    assert [(finding.check, finding.result) for finding in findings] == [
        (check, "ok") for check in FIXES
    ]


def without(pattern, replacement=""):
    return lambda text: re.sub(pattern, replacement, text)


BROKEN = {
    "the query is kept": (
        "caddy-legacy@2.10.2",
        without(r"(X-Electric-Uri\})\?", r"\1"),
        {"rewrite"},
    ),
    "the method is hidden": (
        "caddy",
        without(r"X-Forwarded-Method \{method\}", "X-Forwarded-Method GET"),
        {"post_body", "order_by", "cors"},
    ),
    "no Vary": ("caddy", without("include Vary", "include"), {"vary"}),
    "public": ("caddy", without("header_down Cache-Control.*"), {"private"}),
    "no CORS": ("caddy", without("include Vary.*", "include Vary"), {"cors"}),
    "the default route timeout, scaled": (
        "envoy",
        without("timeout: 0s", "timeout: 0.5s"),
        {"long_poll", "sse"},
    ),
    "buffering": ("caddy", without("header_down -Location", "response_buffers 1MB"), {"sse"}),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_configuration_is_named(stack, service, fault):
    kind, edit, expected = BROKEN[fault]
    assert faults(examine(Proxy(stack, kind, service, edit).url + url())) == expected


def test_an_electric_with_nothing_in_front(open_service):
    expected = {"authentication", "rewrite", "post_body", "order_by", "vary", "private", "cors"}
    assert faults(examine(open_service.electric.url)) == expected


@pytest.mark.parametrize(("version", "flaws"), [("1.4.9", 3), ("1.6.9", 2), ("1.7.11", 1)])
def test_an_old_electric(stack, database, version, flaws):
    electric = Electric.start(stack, database, "--poll", 0.1, "--version", version, secret="")
    (finding,) = (
        finding for finding in examine(electric.url) if finding.check == "electric_version"
    )
    assert (finding.result, finding.detail.count(";") + 1) == ("failed", flaws)


def test_only_another_origins_cookies_need_cors_and_a_bad_token_stops_the_examination(
    stack, service
):
    proxy = Proxy(stack, "caddy", service)
    assert faults(examine(proxy.url, cookie="session")) == set()
    assert faults(examine(proxy.url, cookie="session", origin=proxy.url)) == set()
    assert faults(examine(proxy.url, cookie="session", origin="https://app.example")) == {"cors"}
    (finding,) = examine(proxy.url, token(ttl=-60, shape={"table": ITEMS}))
    assert (finding.check, "token_expired" in finding.detail) == ("sync", True)


def test_cookies_that_any_site_may_use_are_a_fault(stack, service):
    def reflect(text):
        credentials = "header_down Access-Control-Allow-Credentials true"
        credentials += "\nheader_down Access-Control-Allow-Origin https://doctor.invalid"
        text = text.replace("header_down -Access-Control-*", credentials)
        return re.sub("include Vary.*", "include Vary", text)

    proxy = Proxy(stack, "caddy", service, reflect)
    assert faults(examine(proxy.url, cookie="session")) == {"cors"}


def test_a_false_cookie_may_count_as_none_and_a_second_cookie_is_sent(stack, standin, remote):
    remote.routes["*"] = lambda seen: (
        Reply({"sub": "a"}, headers={"set-cookie": "sid=renewed"})
        if seen.headers["cookie"] == "sid=long-session-id; sig=1"
        else None
    )
    issuer = {
        "name": "app",
        "cookie": "sid",
        "session": {"url": remote.url, "cookies": ["sig"], "renew": True},
    }
    rules = {"when": "has(claims.sub)", "all_rows": True}, {"where": "id = 1"}
    shapes = items(*rules, table=ITEMS, anonymous=True, stale_cookie="ignore")
    proxy = Proxy(stack, "caddy", Service(stack, standin, issuers=[issuer], shapes=shapes))
    options = {"cookie": "sid", "headers": [("cookie", "sig=1")], "anonymous": True}
    assert faults(examine(f"{proxy.url}/shapes/items", "long-session-id", **options)) == set()
    assert remote.requests[0].headers["cookie"].endswith("sig=1")
