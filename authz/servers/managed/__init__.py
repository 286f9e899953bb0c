"""The proxy that `serve --proxy` runs: kept alive, and kept in step with the policy."""

import asyncio
import contextlib
import dataclasses
import hashlib
import os
import re
import signal
import sys
import tempfile
from pathlib import Path

import aiohttp

from authz import proxies
from authz.proxies import programs
from authz.servers import startup
from authz.servers.managed.caddy import Caddy
from authz.servers.managed.driver import Driver, Refused, Silent
from authz.servers.managed.envoy import Envoy
from authz.settings.model import Config, reveal

# None of our secrets. Nor HTTP_PROXY, which would be shown Electric's in the clear.
_INHERITED = re.compile(
    r"(?i)PATH|HOME|TZ|GOMAXPROCS|GOMEMLIMIT|(OTEL|SSL_CERT|LD)_.*|(HTTPS|NO)_PROXY"
).fullmatch


class ManagedProxy(contextlib.ExitStack):
    def __init__(self, kind: str, at: proxies.Deployment) -> None:
        """An empty `at.electric` follows the policy's."""
        super().__init__()
        self.kind, self.at = kind, at
        family = kind.partition("-")[0]
        if not (program := programs.find_program(family)):
            raise startup.StartupError(
                f"{family} is not installed; install electric-authz[proxy], or put it on the PATH"
            )
        startup.check_is_free("--listen", at.listen)
        directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="electric-authz-")))
        self._driver: Driver = (
            Caddy(directory, at.listen) if family == "caddy" else Envoy(program, directory)
        )
        self._command = [program, *self._driver.arguments]
        self._env = {name: value for name, value in os.environ.items() if _INHERITED(name)}
        self._env |= programs.caddy_home(directory)
        self._fixed: tuple[str | None, str | None] | None = None
        self._running: programs.Program | None = None
        self._applied: tuple[str, str] | None = None
        self._headers: set[str] = set()
        self._shape_path = ""
        self.is_ready = False

    @property
    def files(self) -> list[Path]:
        at = self.at
        named = (at.tls_cert, at.tls_key, at.electric_ca, at.authz_ca)
        return [Path(name) for name in (*named, at.client_cert, at.client_key) if name]

    async def follow(self, config: Config) -> None:
        """Raises Refused, and then the proxy serves what it did before."""
        # The proxy changes before the workers, so a new Electric would be sent the old secret.
        key = reveal(config.listen.proxy_key)
        self._fixed = self._fixed or (key, config.electric.url)
        if self._fixed != (key, config.electric.url):
            raise Refused("a change to listen.proxy_key or electric.url needs a restart")
        self._env[proxies.PROXY_KEY_VARIABLE] = key or ""
        wanted = self._render(config), self._digest_of_files()
        if wanted != self._applied:
            await self._change_to(wanted)
        self._shape_path = config.shape_path
        # Workers get a policy after the proxy does, and may need the old one's headers until then.
        self._headers.update(config.own_headers)

    async def _change_to(self, wanted: tuple[str, str]) -> None:
        try:
            for _ in range(20):
                with contextlib.suppress(Silent):
                    await (self._driver.apply if self._running else self._driver.prepare)(*wanted)
                    break
                await asyncio.sleep(0.25)
            else:
                raise Refused("it does not answer")
        except Refused:
            if self._applied:
                with contextlib.suppress(Refused):
                    await self._driver.prepare(*self._applied)
            raise
        self._applied = wanted

    def _render(self, config: Config) -> str:
        if self.at.listen.port in {own.port for own in startup.listeners(config).values()}:
            raise Refused("--listen has the port of one of the service's own listeners")
        if not (electric := self.at.electric or config.electric.url):
            raise Refused("it needs electric.url, ELECTRIC_URL or --electric")
        at = dataclasses.replace(self.at, electric=electric, more_headers=sorted(self._headers))
        try:
            return proxies.render(self.kind, at, config, stamped=False)
        except ValueError as error:
            raise Refused(str(error)) from None

    def _digest_of_files(self) -> str:
        try:
            return hashlib.sha256(b"".join(path.read_bytes() for path in self.files)).hexdigest()
        except OSError as error:
            raise Refused(f"cannot read {error.filename}: {error.strerror}") from None

    async def run(self) -> int:
        """Start it, and return its exit status."""
        self._running = running = programs.Program(
            self._command, sys.stderr.buffer, self._env, self._driver.descriptors, signal.SIGKILL
        )
        try:
            while running.popen.poll() is None:
                self.is_ready = self.is_ready or await self._answers()
                await asyncio.sleep(0.05)
            return running.popen.returncode
        finally:
            self._running, self.is_ready = None, False

    async def _answers(self) -> bool:
        """Whether a preflight gets through the proxy to the service, and back."""
        scheme = "https" if self.at.tls_cert else "http"
        url = f"{scheme}://{proxies.local(self.at.listen)}{self._shape_path}"
        headers = {"origin": "http://localhost", "access-control-request-method": "GET"}
        with contextlib.suppress(aiohttp.ClientError, OSError):
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(1)) as client,
                client.options(url, headers=headers, ssl=False) as answer,  # it sends no secret
            ):
                return answer.status == 204
        return False

    async def stop(self) -> None:
        if self._running:  # open polls would hold it for a minute; their clients retry
            await asyncio.to_thread(self._running.stop, 1)
