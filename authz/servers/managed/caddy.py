"""Caddy, reloaded through its admin socket. The listening socket is ours, and outlives it."""

import re
import socket
from pathlib import Path

from authz.proxies import programs
from authz.servers.managed.driver import Refused, ask_admin, replace_file


class Caddy:
    def __init__(self, directory: Path, listener: socket.socket) -> None:
        self._admin = directory / "admin.sock"
        self._file = directory / "Caddyfile"
        self.descriptors = [listener.fileno()]
        self.arguments = programs.caddy_arguments(self._file)

    async def prepare(self, text: str, certificates: str) -> None:
        replace_file(self._file, self._ours(text, certificates))

    async def apply(self, text: str, certificates: str) -> None:
        text = self._ours(text, certificates)
        status, said = await ask_admin(self._admin, "/load", text)
        if status != 200 or '"error":' in said:  # after a warning, the status is 200 either way
            raise Refused(said.strip().rpartition('"error":')[2].strip('"}')[-500:])
        replace_file(self._file, text)

    def _ours(self, text: str, certificates: str) -> str:
        text = text.replace("\tadmin off\n", f'\tadmin "unix/{self._admin}"\n', 1)
        text = text.replace("\tlog default {\n", "\tlog default {\n\t\tlevel WARN\n", 1)
        # Caddy passes over a configuration that is the same, though its files are not.
        ours = f"\tbind fd/{self.descriptors[0]}\n\tvars certificates {certificates}"
        return re.sub(r"^\tbind .*", ours, text, count=1, flags=re.MULTILINE)
