"""Requests that are refused, of every kind and as large as the limits let them be.

No two are alike, so each is a new key for any cache that takes it.
"""

import base64
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import jwt
from aiohttp import web

from authz.settings.model import Limits
from authz.transports import ext_authz_pb2 as pb
from bench.common import SECRET

LOGIN_SECRET = "benchmark-login-0123456789abcdef01"
WAYS = ("caddy", "envoy", "grpc")  # in which a proxy asks
_PUBLIC = {"where": "is_public OR is_featured"}
Headers = Mapping[str, str]


def policy(url: str) -> dict[str, Any]:
    """It has each feature that keeps something. `url` is where `app` listens."""
    known = 'issuer != "realms" || tenant == "acme"'
    own = {"when": known, "where": "org_id = $1", "params": ["claims.org_id"]}
    public = {"table": "items", "anonymous": True}
    asked = {"authorizer": "app", "input": "[query.q]", "allow": "answer.allow"}
    read = 'has(query.q) && query.q.split(",").size() == 0 || has(headers.referer) && params == {}'
    return {
        "cors": {"origins": ["https://*.example.com"]},
        "gatekeeper": {"url": "https://sync.example.com/v1/shape", "secret": SECRET[::-1]},
        "authorizers": {"app": {"url": f"{url}/allow", "cache": "1h", "timeout": "10s"}},
        "issuers": [
            {"name": "backend", "issuer": "backend", "secret": SECRET, "shape_tokens": True},
            {"name": "login", "issuer": "login", "secret": LOGIN_SECRET, "cookie": "login"},
            {"name": "realms", "issuer": f"{url}/realms/{{tenant}}", "audience": "api"},
            {
                "name": "app",
                "cookie": "session",
                "session": {"url": f"{url}/session", "cache": "1h"},
            },
        ],
        "shapes": {
            "own": {"table": "items", "accept": ["unscoped_tenant"], "rules": [own]},
            "open": public | {"client_where": "narrow", "history": "1h", "rules": [_PUBLIC]},
            "lenient": public | {"stale_cookie": "ignore", "subsets": False, "rules": [_PUBLIC]},
            "asked": public | {"query": ["q"], "rules": [{"ask": asked, **_PUBLIC}]},
            "read": public
            | {"query": ["q"], "headers": ["referer"], "rules": [{"when": read, **_PUBLIC}]},
            "captured": public
            | {"path": "/lists/{id}", "rules": [{"where": "list = $1", "params": ["path.id"]}]},
        },
    }


async def app(request: web.BaseRequest) -> web.Response:
    """It allows nothing and has no tenants. Any session is good, and has no organisation."""
    await request.read()
    if "cache-buster" in request.query and "handle" not in request.query:  # as Electric, of a table
        schema: dict[str, object] = {name: {"type": "text"} for name in ("a", "org_id", "list")}
        schema |= {name: {"type": "bool"} for name in ("is_public", "is_featured")}
        schema["id"] = {"type": "int4", "pk_index": 0}
        described = {"electric-server": "ElectricSQL/1.7.12", "electric-schema": json.dumps(schema)}
        return web.json_response([], headers=described)
    session = {"sub": "ann", "teams": [{"id": number} for number in range(20)]}
    answer = {"/allow": {"allow": False}, "/session": session}.get(request.path)
    return web.json_response(answer, status=200 if answer else 404)


@dataclass
class Sent:
    """A client's request."""

    target: str
    headers: Headers = field(default_factory=dict)
    body: bytes = b""
    method: str = "GET"
    stamp: str = ""  # of the proxy's file

    @property
    def is_for_gatekeeper(self) -> bool:
        return self.target.startswith("/gatekeeper/")

    @property
    def needs_http(self) -> bool:
        return self.is_for_gatekeeper or bool(self.stamp)

    def by_http(self, way: str) -> tuple[str, str, Headers, bytes]:
        """The method, target, headers and body that the service gets."""
        if self.is_for_gatekeeper:
            return self.method, self.target, self.headers, self.body
        if way == "envoy" and not self.stamp:
            headers = {**self.headers, "x-envoy-auth-partial-body": "false"}
            return self.method, f"/ext-authz{self.target}", headers, self.body
        headers = {**self.headers, "x-forwarded-method": self.method}
        headers["x-forwarded-uri"] = self.target
        headers["x-electric-body"] = base64.b64encode(self.body).decode()
        route = f"/forward-auth/rewrite-with-body?electric-authz-file={self.stamp}"
        return "GET", route, headers, b""

    def by_grpc(self) -> bytes:
        request = pb.CheckRequest()
        http = request.attributes.request.http
        http.method, http.path, http.raw_body = self.method, self.target.encode(), self.body
        for name, value in {**self.headers, "x-envoy-auth-partial-body": "false"}.items():
            http.headers.add(key=name.encode(), value=value.encode())
        return request.SerializeToString()


def _text(n: int, length: int) -> str:
    return f"a{n}_".ljust(length, "x")


def _row(start: str, each: str, length: int) -> str:
    return start + each * ((length - len(start)) // len(each))


def _token(key: str, header: dict[str, Any] | None = None, **claims: Any) -> str:
    return jwt.encode({"exp": int(time.time()) + 600, **claims}, key, "HS256", header)


def _forged(header: Mapping[str, object], **claims: Any) -> Headers:
    parts = (json.dumps(header).encode(), json.dumps(claims).encode(), b"signature")
    return _bearer(b".".join(base64.urlsafe_b64encode(p).rstrip(b"=") for p in parts).decode())


def _bearer(token: str) -> Headers:
    return {"authorization": f"Bearer {token}"}


def kinds(limits: Limits, app_url: str) -> dict[str, Callable[[int], Sent]]:
    """Each makes a request from a number. A *short* one is small enough for any cache to take."""
    url, token, body = 4 * limits.target - 200, limits.token - 100, limits.body - 200
    claim, header, sql = token * 3 // 4 - 300, body // 16, body // 16 - 100
    letters = "abcdefghijklmnopqrstuvwxyz"
    every_name = ",".join(a + b + c for a in letters for b in letters for c in letters)

    def names(n: int, length: int) -> str:
        return f"a{n},{every_name[: length - 10]}".rstrip(",")

    def get(shape: str, query: str = "", headers: Mapping[str, str] = {}) -> Sent:
        return Sent(f"/shapes/{shape}?{query}", headers)

    def post(target: str, document: object, headers: Mapping[str, str] = {}) -> Sent:
        return Sent(target, headers, json.dumps(document).encode(), "POST")

    def subset(document: object) -> Sent:
        return post("/shapes/open?offset=now", document)

    def login(**claims: Any) -> Headers:
        return _bearer(_token(LOGIN_SECRET, iss="login", **{"sub": "ann", **claims}))

    def shape_token(query: str = "table=other", **shape: Any) -> Sent:
        signed = _token(SECRET, iss="backend", sub="ann", shape={"table": "items", **shape})
        return Sent(f"/v1/shape?{query}", _bearer(signed))

    def stated(n: int) -> Sent:
        where = f"a = '{_text(n, claim - 100)}' OR b"
        return shape_token(f"table=items&where={quote(where)}", where=where, history=60)

    def narrowed(n: int, length: int, more: str) -> Sent:
        return get("open", f"where=a='{_text(n, length)}'&{more}")

    def many(each: str, n: int, count: int, length: int) -> dict[str, str]:
        return {each.format(index): _text(n, length // count - 20) for index in range(1, count + 1)}

    def pairs(values: Headers) -> str:
        return "&".join(f"{name}={value}" for name, value in values.items())

    preflight = {"origin": "https://app.example.com", "access-control-request-method": "GET"}
    too_long = f"cursor={_text(0, limits.target)}"  # refused in the decision's last step
    return {
        "columns": lambda n: get("open", f"columns={names(n, url)}"),
        "columns, shorter": lambda n: get("open", f"columns={names(n, url // 6)}&{too_long}"),
        "columns, short": lambda n: get("own", f"columns={names(n, 500)}"),
        "queryable_columns": lambda n: get("open", f"queryable_columns={names(n, url)}"),
        "table": lambda n: Sent(f"/v1/shape?table={_text(n, url)}"),
        "table, short": lambda n: Sent(f"/v1/shape?table={_text(n, 63)}.{_text(n, 63)}"),
        "where": lambda n: get("own", f"where={_text(n, url)}", login(org_id="a")),
        "where, narrowed": lambda n: narrowed(n, min(7900, url // 2), too_long),
        "where, short, with columns": lambda n: narrowed(n, 20, f"columns={names(n, url - 50)}"),
        "params": lambda n: get("read", pairs(many("params[{}]", n, 50, url))),
        "params, narrowed": lambda n: get("open", f"where=a=$1&params[1]={_text(n, url)}"),
        "subset by GET": lambda n: get("open", f"subset__where=a='{_text(n, url)}'"),
        "subset by GET, bad SQL": lambda n: get("open", f"subset__where='{_text(n, url)}"),
        "subset by GET, order_by": lambda n: get("open", f"subset__order_by=f({names(n, url)}"),
        "subset by POST": lambda n: subset({"where": f"pg_sleep('{_text(n, sql)}')"}),
        "subset by POST, a list": lambda n: subset({"where": _row(f"f({n}", ",1", sql - 9) + ")"}),
        "subset by POST, order_by": lambda n: subset({"order_by": f"f('{_text(n, sql)}')"}),
        "subset by POST, params": lambda n: subset({"params": {"1": [_text(n, body)]}}),
        "subset by POST, keys": lambda n: subset(many(f"{n}-{{}}", n, body // 50, body)),
        "subset by POST, not JSON": lambda n: Sent(
            "/shapes/open", {}, _text(n, body).encode(), "POST"
        ),
        "handle": lambda n: get("open", f"offset=0_0&handle={_text(n, url)}&log=other"),
        "handle, of a period": lambda n: get("open", f"offset=0_0&handle=1-{n}0000000000&log=x"),
        "path": lambda n: Sent(_row(f"/{n}", "/a", url)),
        "capture": lambda n: Sent(f"/lists/{_text(n, url)}"),
        "own parameter": lambda n: get("read", f"q={names(n, url)}"),
        "own parameter, short": lambda n: get("read", f"q={names(n, 500)}"),
        "own parameter, to an authorizer": lambda n: get("asked", f"q={_text(n, url)}"),
        "other parameters": lambda n: get("own", pairs(many(f"{n}-{{}}", n, 50, url))),
        "own header": lambda n: get("read", "params[1]=a", {"referer": _text(n, header)}),
        "other headers": lambda n: get("own", "", many(f"x-{n}-{{}}", n, 90, header)),
        "origin": lambda n: get("own", "", {"origin": f"https://{_text(n, header)}.example.com"}),
        "preflight": lambda n: Sent(
            "/shapes/own",
            preflight | {"access-control-request-headers": names(n, header)},
            method="OPTIONS",
        ),
        "cookies": lambda n: get("own", "", {"cookie": f"a={_text(n, header)}; login={n}"}),
        "stale cookie, with a body": lambda n: post(
            "/shapes/lenient", {"where": _text(n, body)}, {"cookie": f"login={n}"}
        ),
        "session": lambda n: get("own", "", {"cookie": f"session={_text(n, token)}"}),
        "session, short": lambda n: get("own", "", {"cookie": f"session={n}"}),
        "token, opaque": lambda n: get("own", "", _bearer(_text(n, token))),
        "token, header": lambda n: get(
            "own", "", _forged({"alg": "HS256", "kid": _text(n, claim)})
        ),
        "token, forged": lambda n: get(
            "own", "", _forged({"alg": "HS256"}, iss="login", **many(f"{n}-{{}}", n, 20, claim))
        ),
        "token, expired, with a body": lambda n: post(
            "/shapes/own", _text(n, body), login(exp=1, jti=_text(n, claim))
        ),
        "token, claims": lambda n: get("own", "", login(org_id=[_text(n, claim)])),
        "token, subject": lambda n: get("own", "", login(sub=_text(n, claim))),
        "tenant, with a body": lambda n: post(
            "/shapes/own",
            _text(n, body),
            _forged(
                {"alg": "RS256"}, iss=f"{app_url}/realms/{_text(n, 100)}", a=_text(n, claim - 100)
            ),
        ),
        "shape token, where": lambda n: shape_token(where=f"a = '{_text(n, claim)}'"),
        "shape token, short where": lambda n: shape_token(where=f"a = '{_text(n, 900)}'"),
        "shape token, stated": stated,
        "shape token, columns": lambda n: shape_token(columns=names(n, claim)),
        "shape token, table": lambda n: shape_token(table=f"{_text(n, 63)}.{_text(n, 63)}"),
        "shape token, electric": lambda n: shape_token("table=items", electric=_text(n, claim)),
        "gatekeeper, columns": lambda n: post("/gatekeeper/open", {"columns": names(n, token)}),
        "gatekeeper, where": lambda n: post("/gatekeeper/open", {"where": f"f({_text(n, token)})"}),
        "gatekeeper, body": lambda n: post("/gatekeeper/open", _text(n, body // 4)),
        "proxy's stamp": lambda n: Sent("/shapes/own", stamp=_text(n, header)),
    }
