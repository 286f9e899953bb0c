"""The proxy that `serve --proxy` runs: kept alive, and kept in step with the policy."""

import asyncio
import contextlib
import dataclasses
import hashlib
import os
import re
import secrets
import socket
import sys
import tempfile
from functools import partial
from pathlib import Path

import aiohttp
from pydantic import SecretStr

from authz import proxies
from authz.base import paths, roots
from authz.base.tasks import first_of
from authz.decision.upstream.electrics import route_key
from authz.managed_proxy.cache import Varnish
from authz.managed_proxy.caddy import Caddy
from authz.managed_proxy.driver import Driver, ProxyFile, ProxyRefused, ProxyUnreachable
from authz.managed_proxy.envoy import Envoy
from authz.proxies import programs, varnish
from authz.proxies.deployment import Supervised, Upstream, cache_socket
from authz.proxies.rendering import PROXY_KEY_VARIABLE
from authz.settings.model import Config
from authz.settings.section import reveal
from authz.settings.values import Address
from authz.telemetry import log
from authz.transports import startup

# The proxy inherits none of our secrets. Nor does it get HTTP_PROXY, which would see Electric's.
_INHERITED = re.compile(
    r"(?i)PATH|HOME|TZ|GOMAXPROCS|GOMEMLIMIT|(OTEL|SSL_CERT|LD)_.*|(HTTPS|NO)_PROXY"
).fullmatch


def _scratch_directory() -> "tempfile.TemporaryDirectory[str]":
    for parent in (None, "/tmp", "/dev/shm"):  # a read-only container can still write the last
        with contextlib.suppress(OSError):
            if len(parent or tempfile.gettempdir()) <= 64:  # a socket's path has about 100 bytes
                return tempfile.TemporaryDirectory(prefix="electric-authz-", dir=parent)
    raise startup.StartupError(
        "--proxy needs a temporary directory; mount one at /tmp, or name one in TMPDIR"
    )


def _reserve(address: Address) -> socket.socket:
    """Holds a port for our workers. If they all died, another user could listen for the key."""
    holder = socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)  # shares it with this user alone
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # an earlier run may linger
    holder.bind(address)
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
    return holder


class ManagedProxy(contextlib.ExitStack):
    def __init__(self, kind: str, at: proxies.Deployment, with_cache: bool = False) -> None:
        """An empty `at.electric` follows the policy's."""
        super().__init__()
        self.kind, self.at, self.has_cache = kind, at, with_cache
        family = kind.partition("-")[0]
        if not (program := programs.find_program(family)):
            raise startup.StartupError(
                f"{family} is not installed; install electric-authz[{family}], or add it to PATH"
            )
        startup.check_is_free("--listen", at.listen)
        directory = Path(self.enter_context(_scratch_directory()))
        self.health_socket = directory / "health.sock"
        self._cache_directory = directory if with_cache else None
        self.caches: dict[str, Varnish] = {}  # by route key; the default Electric's is empty
        self._driver: Driver = (
            Caddy(directory, at.listen) if family == "caddy" else Envoy(program, directory)
        )
        self._command = [program, *self._driver.arguments]
        self._env = {name: value for name, value in os.environ.items() if _INHERITED(name)}
        self._env |= programs.caddy_home(directory)
        self._key = SecretStr(secrets.token_hex(32))
        self._key_and_url: tuple[str | None, str | None] | None = None
        self._running = asyncio.Lock()  # held while its process lives
        self._stopping = asyncio.Event()
        self._applied: tuple[ProxyFile, str] | None = None
        self._known_headers: set[str] = set()
        self._shape_path = ""
        self.is_ready = self._was_ready = False

    @property
    def files(self) -> list[Path]:
        at = self.at
        named = (at.tls_cert, at.tls_key, at.electric_ca, at.authz_ca)
        return [Path(name) for name in (*named, at.client_cert, at.client_key) if name]

    def with_key(self, config: Config) -> Config:
        """An allow holds Electric's secret, so with no `proxy_key` only this proxy may ask."""
        key = config.listen.proxy_key or self._key
        listen = config.listen.model_copy(update={"proxy_key": key})
        return config.model_copy(update={"listen": listen})

    async def configure(self, config: Config) -> None:
        """Raises ProxyRefused, and then the proxy serves what it did before."""
        if not self._key_and_url and sys.platform == "linux":
            for address in filter(None, (config.listen.grpc, config.listen.http)):
                self.enter_context(_reserve(address))
        # The proxy changes before the workers, so a new Electric would be sent the old secret.
        key = reveal(config.listen.proxy_key)
        self._key_and_url = self._key_and_url or (key, config.electric.url)
        if self._key_and_url != (key, config.electric.url):
            raise ProxyRefused("a change to listen.proxy_key or electric.url needs a restart")
        self._env[PROXY_KEY_VARIABLE] = key or ""
        file = partial(self._render, config, sorted(self._known_headers))
        certificates = self._digest_of_files()
        try:
            applied = self._applied and (self._applied[0](None), self._applied[1])
            if applied != (file(None), certificates):
                await self._change_to(file, certificates)
        except ProxyRefused:
            if not self._disable_traces():
                raise
            await self._change_to(file, certificates)
        self._shape_path = config.shape_path
        # Workers get a policy after the proxy does, and may need the old one's headers until then.
        self._known_headers.update(config.own_headers)

    def _cached_electrics(self, config: Config) -> dict[str, tuple[str, Upstream]]:
        """Raises ValueError for an Electric that Varnish cannot reach."""
        urls = {"": ("", self.at.electric or config.electric.url)}
        urls |= {route_key(name, one): (name, one.url) for name, one in config.electrics.items()}
        wanted = urls.items() if self._cache_directory else ()
        return {key: (name, varnish.upstream(url or "")) for key, (name, url) in wanted}

    def update_caches(self, config: Config) -> list[Varnish]:
        """Stops those whose Electric has gone, and returns those that are new."""
        wanted, new = self._cached_electrics(config), []
        for key in self.caches.keys() - wanted.keys():
            self.caches.pop(key).stopping.set()
        for key, (name, electric) in wanted.items():
            if self._cache_directory and key not in self.caches:
                self.caches[key] = Varnish(cache_socket(self._cache_directory, key), name, electric)
                new.append(self.caches[key])
        return new

    def _disable_traces(self) -> bool:
        """A proxy may refuse OTEL_* values that are valid. That must not stop the service."""
        if self._was_ready or not self.at.traces:
            return False
        self.at = dataclasses.replace(self.at, traces=None)
        message = "The proxy did not start with traces, so it sends none; check the OTEL_* values."
        log.event("warning", "config_warning", message=message)
        return True

    async def _change_to(self, file: ProxyFile, certificates: str) -> None:
        try:
            for _ in range(20):
                change = self._driver.apply if self._running.locked() else self._driver.prepare
                with contextlib.suppress(ProxyUnreachable):
                    await change(file, certificates)
                    self._applied = file, certificates
                    return
                await asyncio.sleep(0.25)
            raise ProxyRefused("it does not answer")
        except ProxyRefused:
            if self._applied:
                with contextlib.suppress(ProxyRefused):
                    await self._driver.prepare(*self._applied)
            raise

    def _render(self, config: Config, headers: list[str], supervised: Supervised | None) -> str:
        if self.at.listen.port in {own.port for own in startup.listeners(config).values()}:
            raise ProxyRefused("--listen has the port of one of the service's own listeners")
        if not (electric := self.at.electric or config.electric.url):
            raise ProxyRefused("electric.url is off, so it needs --electric")
        at = dataclasses.replace(
            self.at,
            electric=electric,
            more_headers=headers,
            supervised=supervised,
            health=self.health_socket,
            caches=self._cache_directory,
            system_ca=roots.system_file(),
        )
        try:
            self._cached_electrics(config)
            return proxies.render(self.kind, at, config, stamped=False)
        except ValueError as error:
            raise ProxyRefused(str(error)) from None

    def _digest_of_files(self) -> str:
        try:
            return hashlib.sha256(b"".join(path.read_bytes() for path in self.files)).hexdigest()
        except OSError as error:
            raise ProxyRefused(paths.cannot("read", error)) from None

    async def run(self) -> int:
        """Start it, and return its exit status."""
        status = await self._run_once()
        if status > 0 and self._applied and self._disable_traces():
            await self._driver.prepare(*self._applied)
            return await self._run_once()
        return status

    async def _run_once(self) -> int:
        # Open polls would keep it for a minute, so its grace is short. Their clients retry.
        program = programs.running(
            self._command,
            grace=1,
            stdout=sys.stderr,
            env=self._env,
            pass_fds=self._driver.descriptors,
        )
        async with self._running, program as process:
            probing = asyncio.create_task(self._wait_until_ready())
            await first_of(process.wait(), self._stopping.wait())
            probing.cancel()
            self.is_ready = False
        return await process.wait()

    async def _wait_until_ready(self) -> None:
        while not await self._passes_a_preflight():
            await asyncio.sleep(0.05)
        self.is_ready = self._was_ready = True

    async def _passes_a_preflight(self) -> bool:
        """Whether a preflight gets through the proxy to the service, and back."""
        scheme = "https" if self.at.tls_cert else "http"
        address = self.at.listen
        if address.host in ("0.0.0.0", "::"):  # [::] takes IPv4 too; a container may have no ::1
            address = address._replace(host="127.0.0.1")
        url = f"{scheme}://{address}{self._shape_path}"
        headers = {"origin": "http://localhost", "access-control-request-method": "GET"}
        with contextlib.suppress(aiohttp.ClientError, OSError):
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(5)) as client,
                client.options(url, headers=headers, ssl=False) as answer,  # it sends no secret
            ):
                return answer.status == 204
        return False

    async def stop(self) -> None:
        self._stopping.set()
        async with self._running:  # the caches outlast it, as it may still be using them
            for cache in self.caches.values():
                cache.stopping.set()
