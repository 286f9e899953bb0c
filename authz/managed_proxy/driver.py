"""What differs between the proxies that `serve` can run."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import aiohttp

from authz.proxies.deployment import Supervised

ProxyFile = Callable[[Supervised | None], str]  # renders it


class ProxyRefused(Exception):
    """The proxy will not run this configuration. The message gives its reason."""


class ProxyUnreachable(ProxyRefused):
    """Its admin socket does not answer, as it has just died or is starting."""


class Driver(Protocol):
    arguments: list[object]
    descriptors: list[int]

    async def prepare(self, file: ProxyFile, certificates: str) -> None:
        """Make this what the proxy starts with. `certificates` changes when its files do."""

    async def apply(self, file: ProxyFile, certificates: str) -> None:
        """Make the running proxy serve this before returning. Raises ProxyRefused."""


async def ask_admin(socket: Path, target: str, caddyfile: str | None = None) -> tuple[int, str]:
    connector = aiohttp.UnixConnector(str(socket))
    method, headers = "POST" if caddyfile else "GET", {"content-type": "text/caddyfile"}
    url = f"http://127.0.0.1{target}"
    try:
        async with (
            aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(20)) as client,
            client.request(method, url, data=caddyfile, headers=headers) as answer,
        ):
            return answer.status, await answer.text()
    except (aiohttp.ClientError, OSError):
        raise ProxyUnreachable("it does not answer") from None
