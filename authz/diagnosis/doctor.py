"""Trying a deployment as a client would. No probe writes, or asks for others' rows."""

import asyncio
import contextlib
import json
import time
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import jwt
from yarl import URL

from authz.base import roots
from authz.base.reasons import Reason
from authz.decision.callers import renewal
from authz.decision.grants.schemas.risks import spelled, version_in
from authz.electric.query import PROTOCOL_PARAMS, SHAPE_PATH, shape_target
from authz.outbound.client import cause_of
from authz.outbound.egress import proxy_for
from authz.shape_tokens.claim import read_claim

_REGENERATE = "Compare your proxy's configuration with the output of `electric-authz proxy-config`."
FIXES = {
    "sync": "Give a URL and a token that sync, and see the service's log for the reason.",
    "authentication": "Send every path through electric-authz, never fail open, and keep "
    "Electric's own port private. For a shape that is public by design, pass --anonymous.",
    "rewrite": "Replace both path and query with the granted URL (in Caddy, end the rewrite "
    f"with ?), and check electric.secret. {_REGENERATE}",
    "post_body": "Send the method and the whole body to electric-authz: with_request_body in "
    "Envoy, X-Electric-Body in Caddy, forwardBody in Traefik. Or refuse POST.",
    "order_by": "Upgrade electric-authz, and send every request through it. Until then, set "
    "subsets: false on every shape and in every shape token.",
    "vary": f"Copy Vary from the answer of electric-authz to the response. {_REGENERATE}",
    "private": f"Make Cache-Control private on Electric's responses. {_REGENERATE}",
    "cors": "List the origin in cors.origins, and pass the Access-Control headers of "
    "electric-authz to the client in place of Electric's.",
    "long_poll": "Raise the response and idle timeouts above 60 s at every hop.",
    "sse": "Turn off response buffering and compression, and raise timeouts, at every hop.",
    "electric_version": "Upgrade Electric to 1.7.12 or later.",
}
_WRONG_SECRET = (
    "Set electric.secret to the ELECTRIC_SECRET that Electric runs with, and reload the service. "
    "Traefik cannot send a secret, so behind it Electric must run without one. "
    "If the secret is right, the proxy drops it: replace both path and query with the granted URL "
    f"(in Caddy, end the rewrite with ?). {_REGENERATE}"
)
_ELECTRIC_FAILED = (
    "Read Electric's log: its answer is kept from clients, as it can quote anyone's row. A 500 is "
    "often a filter that fails on a stored value, as a cast can. A 502 or a 503 means that "
    "Electric is overloaded or starting, or that it or its database is out of reach."
)
_FLAWS = {
    (1, 5, 0): "allows SQL injection through a subset's order_by",
    (1, 6, 10): "ignores queryable_columns, so subsets can probe hidden columns",
    (1, 7, 12): "skips its secret check on paths such as /v1/shape/",
}
_NO_SUCH_TABLE = "electric_authz_doctor_probe"
_ANY_ORIGIN = "https://doctor.invalid"
_NETWORK_ERRORS = (aiohttp.ClientError, OSError)


@dataclass
class Verdict:
    check: str
    result: str  # ok, failed or skipped
    detail: str = ""
    fix: str = ""


def _verdict(check: str, faults: list[str] | str | None) -> Verdict:
    detail = "; ".join(faults) if isinstance(faults, list) else faults
    return Verdict(check, "failed", detail, FIXES[check]) if detail else Verdict(check, "ok")


@dataclass
class Answer:
    status: int  # 0 if the connection failed
    headers: Mapping[str, str]
    text: str

    def __post_init__(self) -> None:
        self.handle = self.headers.get("electric-handle")
        self.origin = self.headers.get("access-control-allow-origin")  # that may read it
        self.allows_credentials = self.headers.get("access-control-allow-credentials") == "true"
        self.reason = self.message = ""  # unless this is a denial by electric-authz
        with contextlib.suppress(ValueError, TypeError, KeyError):
            document = json.loads(self.text)
            self.reason, self.message = str(document["error"]), str(document["message"])

    def names(self, header: str) -> set[str]:
        return {part.strip().lower() for part in self.headers.get(header, "").split(",")}

    def __str__(self) -> str:
        if self.reason:
            return f"{self.status} {self.reason}: {self.message}".strip()
        return str(self.status or self.text)


def shape_url(url: str, token: str) -> str:
    """The URL without a position. A shape token supplies the shape if the URL has none."""
    parts = urlsplit(url)
    path = parts.path if parts.path.strip("/") else SHAPE_PATH
    positions = PROTOCOL_PARAMS - {"replica"}
    kept = [p for p in parts.query.split("&") if p and p.partition("=")[0] not in positions]
    target = f"{path}?{'&'.join(kept)}"
    if not kept:
        with contextlib.suppress(jwt.PyJWTError, ValueError, KeyError):
            grant = read_claim(jwt.decode(token, options={"verify_signature": False})["shape"])
            prefix = path.rstrip("/").removesuffix(SHAPE_PATH)
            replica = f"&replica={grant.replica}" if grant.replica else ""
            target = prefix + shape_target(grant, as_stated=True) + replica
    return f"{parts.scheme}://{parts.netloc}{target}"


@dataclass
class Doctor:
    url: str
    token: str
    cookie: str | None = None  # send the token in this cookie instead of as a bearer token
    origin: str | None = None
    anonymous: bool = False
    wait: float = 25  # just over the length of a long poll, and of the silence in an SSE stream
    ca: str | None = None
    headers: Sequence[tuple[str, str]] = ()  # one with no value carries the token

    async def examine(self) -> list[Verdict]:
        trust = roots.trusting(Path(self.ca).read_text() if self.ca else None)
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=trust), cookie_jar=aiohttp.DummyCookieJar()
        ) as self._session:
            first = await self._ask("offset=now")
            if first.handle is None or first.status != 200:
                return [_why_no_sync(first)]
            position = "handle={electric-handle}&offset={electric-offset}".format_map(first.headers)
            live = f"{position}&live=true&cursor="
            stranger = await self._ask("offset=now", token="")
            streams = asyncio.gather(self._long_poll(live), self._sse(live))
            return [
                Verdict("sync", "ok"),
                await self._authentication(stranger),
                await self._rewrite(first),
                await self._post_body(),
                await self._order_by(),
                *self._caching(first),
                await self._cors(first, stranger),
                *await streams,
                _version(first),
            ]

    @contextlib.asynccontextmanager
    async def _open(
        self, query: str, method: str = "GET", token: str | None = None, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        token = self.token if token is None else token
        headers = {"origin": self.origin or _ANY_ORIGIN, **options.pop("headers", {})}
        headers |= {name: value or token for name, value in self.headers if value or token}
        if token and self.cookie:
            others = [headers["cookie"]] if "cookie" in headers else []
            headers["cookie"] = "; ".join([f"{self.cookie}={token}", *others])
            query += f"&{renewal.MARK}"  # a renewed cookie would come in a redirect
        elif token and all(value for _, value in self.headers):  # no header carries it
            headers["authorization"] = f"Bearer {token}"
        url = f"{shape_url(self.url, self.token)}&{query}".replace("?&", "?").replace(" ", "%20")
        async with self._session.request(
            method,
            URL(url, encoded=True),
            headers=headers,
            allow_redirects=False,
            proxy=proxy_for(url),
            **options,
        ) as response:
            yield response

    async def _ask(self, query: str, method: str = "GET", **options: Any) -> Answer:
        try:
            async with asyncio.timeout(self.wait + 10), self._open(query, method, **options) as r:
                headers = {name.lower(): ", ".join(r.headers.getall(name)) for name in r.headers}
                return Answer(r.status, headers, await r.text(errors="replace"))
        except _NETWORK_ERRORS as error:
            return Answer(0, {}, f"no answer: {cause_of(error)}")

    async def _authentication(self, stranger: Answer) -> Verdict:
        forged = await self._ask("offset=now", token=self.token[:-8] + "AAAAAAAA")
        faults = []
        if stranger.status == 200 and not self.anonymous:
            faults.append("the shape is served without a token")
        # With `stale_cookie: ignore`, a false cookie gets what no cookie gets.
        is_ignored = self.anonymous and self.cookie and forged.handle == stranger.handle
        if forged.status == 200 and not is_ignored:
            faults.append("the shape is served for a token with a false signature")
        return _verdict("authentication", faults)

    async def _rewrite(self, first: Answer) -> Verdict:
        # electric-authz drops this spelling of a subset, and Electric obeys it.
        smuggled = await self._ask("offset=now&subset%5Bwhere%5D=false")
        unchanged = smuggled.status == 200 and smuggled.text.startswith("[")
        faults = [] if unchanged or smuggled.reason else ["the client's query reaches Electric"]
        other = await self._ask("offset=now&where=1%2B1%3D3")  # which client_where does not take
        if other.status == 200 and other.handle != first.handle:
            faults.append("a client can choose its own where")
        return _verdict("rewrite", faults)

    async def _post_body(self) -> Verdict:
        answer = await self._ask("offset=now", "POST", json={"table": _NO_SUCH_TABLE})
        obeyed = _NO_SUCH_TABLE in answer.text
        return _verdict("post_body", "a POST body can replace the table" if obeyed else None)

    async def _order_by(self) -> Verdict:
        more_than_keys = "1 LIMIT 0"  # reads no other table, and returns no row
        answers = [
            await self._ask(f"offset=now&subset__order_by={more_than_keys}"),
            await self._ask("offset=now", "POST", json={"order_by": more_than_keys}),
        ]
        if any(a.status == 200 or (_is_electrics(a) and not a.reason) for a in answers):
            return _verdict("order_by", "a subset's order_by reaches Electric unchecked")
        if answers[0].reason != Reason.UNSAFE_SUBSET.code:
            return Verdict("order_by", "skipped", f"no subset could be tried: {answers[0]}")
        return Verdict("order_by", "ok")

    def _caching(self, first: Answer) -> list[Verdict]:
        needed = {"authorization", "origin", *(["cookie"] if self.cookie else [])}
        needed |= {name for name, _ in self.headers}
        missing = ", ".join(sorted(needed - first.names("vary")))
        private = {"private", "no-store"} & first.names("cache-control")
        return [
            _verdict("vary", missing and f"Vary lacks {missing}: users could share a cached shape"),
            _verdict("private", None if private else "a shared cache may store this user's rows"),
        ]

    async def _cors(self, first: Answer, stranger: Answer) -> Verdict:
        if self.origin and f"{self.url}/".startswith(self.origin.rstrip("/") + "/"):
            return Verdict("cors", "ok", "a page on the same origin needs none")
        if self.cookie and not self.origin:
            return _cookies_of_one_origin(first)
        asks = {
            "access-control-request-method": "GET",
            "access-control-request-headers": "authorization",
        }
        preflight = await self._ask("offset=now", "OPTIONS", token="", headers=asks)
        answers = {"a shape": first, "a denial": stranger, "the preflight": preflight}
        if not self.origin and not any(answer.origin for answer in answers.values()):
            return Verdict(
                "cors", "skipped", "only listed origins may read; pass --origin with one"
            )
        origin = self.origin or _ANY_ORIGIN
        good = {origin} if self.cookie else {origin, "*"}
        wrong = [what for what, answer in answers.items() if answer.origin not in good]
        faults = [f"{what} does not allow {origin}" for what in wrong]
        return _verdict("cors", [*faults, *self._other_cors_faults(first, preflight)])

    def _other_cors_faults(self, first: Answer, preflight: Answer) -> Iterator[str]:
        if self.cookie and not first.allows_credentials:
            yield "credentials are not allowed"
        allows_token = "authorization" in preflight.names("access-control-allow-headers")
        if preflight.status not in (200, 204) or not allows_token:
            yield "the preflight does not allow Authorization"
        needed = {f"electric-{name}" for name in ("handle", "offset", "schema", "cursor")}
        if not needed <= first.names("access-control-expose-headers"):
            yield "the electric-* headers are not exposed by name"

    async def _long_poll(self, live: str) -> Verdict:
        started = time.monotonic()
        answer = await self._ask(live)
        seconds = time.monotonic() - started
        if answer.status in (200, 204, 409):
            if seconds < self.wait / 2 and '"value"' in answer.text:
                return Verdict("long_poll", "skipped", "a change ended it early; try a quiet shape")
            return Verdict("long_poll", "ok")
        return _verdict("long_poll", f"it was cut short after {seconds:.0f}s: {answer}")

    async def _sse(self, live: str) -> Verdict:
        chunks, fault = 0, None
        try:
            async with asyncio.timeout(self.wait), self._open(f"{live}&live_sse=true") as response:
                if response.status != 200:
                    return _verdict("sse", f"the stream was answered with {response.status}")
                async for _ in response.content.iter_any():
                    chunks += 1
                fault = "the stream was closed early"
        except TimeoutError:
            fault = None if chunks else f"nothing arrived in {self.wait:g}s: the stream is buffered"
        except _NETWORK_ERRORS:
            fault = "the stream was cut short"
        return _verdict("sse", fault)


def _why_no_sync(first: Answer) -> Verdict:
    if not first.reason and first.status in (400, 401, 404) and _is_electrics(first):
        return _verdict("rewrite", f"Electric itself answered {first.status}")
    # This reason has other causes too. A proxy's file, perhaps an older one, may have sent it, and
    # there only the message names the cause.
    if first.reason == Reason.ELECTRIC_UNAVAILABLE.code and "secret" in first.message:
        return Verdict("rewrite", "failed", "Electric got a wrong secret, or none", _WRONG_SECRET)
    if first.reason == Reason.ELECTRIC_UNAVAILABLE.code and "failed with status" in first.message:
        return Verdict("sync", "failed", f"the shape did not sync: {first}", _ELECTRIC_FAILED)
    return _verdict("sync", f"the shape did not sync: {first}")


def _cookies_of_one_origin(first: Answer) -> Verdict:
    if first.origin == _ANY_ORIGIN and first.allows_credentials:
        return _verdict("cors", "any site can read a signed-in user's rows")
    return Verdict("cors", "ok", "a page on the same origin needs none; for another, pass --origin")


def _is_electrics(answer: Answer) -> bool:
    return "electric-server" in answer.headers or "Invalid API secret" in answer.text


def _version(first: Answer) -> Verdict:
    version = version_in(first.headers.get("electric-server", ""))
    if not version:
        return Verdict("electric_version", "skipped", "no electric-server header; you need 1.7.12+")
    flaws = [flaw for fixed, flaw in _FLAWS.items() if version < fixed]
    return _verdict(
        "electric_version", flaws and f"Electric {spelled(version)} " + "; ".join(flaws)
    )
