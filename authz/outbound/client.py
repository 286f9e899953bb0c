"""Calls to providers and authorizers: pooled and bounded."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Mapping
from importlib.metadata import version
from typing import Any, TypeVar

import aiohttp
from yarl import URL

from authz.base import roots, strict_json
from authz.base.resources import Resource
from authz.outbound.egress import proxy_for

T = TypeVar("T")


class Unavailable(Exception):
    """No usable answer. The message holds no URL, credential or part of the answer."""

    def __init__(self, cause: str, status: int | None = None, body: bytes = b"") -> None:
        super().__init__(cause)
        self.status = status
        self.body = body  # the start of a 400's; never shown


class Client(Resource):
    """One for each remote party, so that a slow one uses up only its own connections."""

    def __init__(
        self, max_connections: int = 100, max_answer: int = 1024 * 1024, ca: str | None = None
    ) -> None:
        self._ca = ca
        self._max_connections = max_connections
        self._max_answer = max_answer
        self._session: aiohttp.ClientSession | None = None

    async def json(
        self, url: str, headers: Mapping[str, str] | None = None, body: bytes | None = None
    ) -> Any:
        """GET, or POST a body. The caller sets the deadline."""
        method = "GET" if body is None else "POST"
        async with self._request(method, url, headers=headers, data=body) as response:
            return await self._read_json(response)

    async def status_json_and_cookies(
        self, url: str, headers: Mapping[str, str]
    ) -> tuple[int, Any, list[str]]:
        """The JSON is None unless the status is 200."""
        async with self._request("GET", url, headers=headers) as response:
            document = await self._read_json(response) if response.status == 200 else None
            return response.status, document, response.headers.getall("set-cookie", [])

    async def head(
        self, encoded_url: str, headers: Mapping[str, str]
    ) -> tuple[int, Mapping[str, str]]:
        async with self._request(
            "HEAD", URL(encoded_url, encoded=True), headers=headers
        ) as response:
            return response.status, response.headers

    async def get(
        self, encoded_url: str, statuses: tuple[int, ...]
    ) -> tuple[int, Mapping[str, str], Any]:
        async with self._request("GET", URL(encoded_url, encoded=True)) as response:
            return response.status, response.headers, await self._read_json(response, statuses)

    async def _read_json(
        self, response: aiohttp.ClientResponse, statuses: tuple[int, ...] = (200,)
    ) -> Any:
        if response.status not in statuses:
            body = await response.content.read(4096) if response.status == 400 else b""
            raise Unavailable(f"it answered {response.status}", response.status, body)
        data = bytearray()
        async for chunk in response.content.iter_chunked(65536):
            data += chunk
            if len(data) > self._max_answer:
                raise Unavailable(f"its answer is over {self._max_answer} bytes")
        try:
            return strict_json.loads(bytes(data))
        except ValueError as error:
            raise Unavailable(f"its answer is not JSON ({error})") from None

    @contextlib.asynccontextmanager
    async def _request(
        self, method: str, url: str | URL, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                # Shorter than common servers' 5 s, so that they do not close one in use.
                connector=aiohttp.TCPConnector(
                    limit=self._max_connections,
                    keepalive_timeout=4,
                    ssl=roots.trusting(self._ca),
                ),
                cookie_jar=aiohttp.DummyCookieJar(),  # never carry one caller's cookie to the next
                headers={
                    "user-agent": f"electric-authz/{version('electric-authz')}",
                    "accept": "application/json",
                },
                max_field_size=1024 * 1024,  # electric-schema names every column
            )
        try:
            options |= {"allow_redirects": False, "proxy": proxy_for(str(url))}
            async with self._session.request(method, url, **options) as response:
                yield response
        except (aiohttp.ClientError, OSError) as error:
            raise Unavailable(cause_of(error)) from None

    async def close(self) -> None:
        if self._session:
            await self._session.close()


def cause_of(error: Exception) -> str:
    """Never the error's own text, which may hold a URL with a secret."""
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"HTTPS_PROXY answered {error.status}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return "HTTPS_PROXY is out of reach"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate is not trusted, has expired or has another name"
    return f"the connection failed ({type(error).__name__})"


async def within(seconds: float, work: Awaitable[T]) -> T:
    try:
        async with asyncio.timeout(seconds):
            return await work
    except TimeoutError:
        raise Unavailable(f"it gave no answer in {seconds:g}s") from None
