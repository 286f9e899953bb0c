"""Envoy, fed through files that it watches.

Routes and filters have files of their own, so that open connections get a change at once. A
change to the listener lets the old one finish its requests.
"""

import asyncio
import hashlib
import json
import subprocess
from pathlib import Path
from typing import Any

import yaml

from authz.base.paths import replace_file
from authz.managed_proxy.driver import ProxyFile, ProxyRefused, ask_admin
from authz.proxies import programs

_TYPE = "type.googleapis.com/envoy.config."
_DRAIN_SECONDS = 3600  # the longest that a stream or a WebSocket outlives its listener
_CHECK_SECONDS = 300  # a small machine may have to fetch the program from a remote disk first
_RELOADED_FILTERS = ("envoy.filters.http.ext_authz", "envoy.filters.http.lua")


class Envoy:
    def __init__(self, program: str, directory: Path) -> None:
        self._program = program
        self._directory = directory
        self._admin = directory / "admin.sock"
        self._bootstrap = directory / "envoy.json"
        self.descriptors: list[int] = []
        self.arguments = programs.envoy_arguments(self._bootstrap)
        self.arguments += ["--drain-time-s", _DRAIN_SECONDS, "--drain-strategy", "immediate"]

    async def prepare(self, file: ProxyFile, certificates: str) -> None:
        await self._validate(text := file(None))
        self._write(text, certificates)

    async def apply(self, file: ProxyFile, certificates: str) -> None:
        await self._validate(text := file(None))
        version = self._write(text, certificates)
        for _ in range(200):
            if await self._serves(version):
                return
            await asyncio.sleep(0.05)
        raise ProxyRefused("it did not take the change in 10s; see its log")

    async def _validate(self, text: str) -> None:
        candidate = self._directory / "candidate.yaml"
        candidate.write_text(text)
        command = [self._program, "--mode", "validate", "-l", "error", "-c", candidate]
        async with programs.running(command, grace=0, stdout=subprocess.PIPE) as check:
            try:
                output, _ = await asyncio.wait_for(check.communicate(), _CHECK_SECONDS)
            except TimeoutError:
                raise ProxyRefused(f"it did not check the change in {_CHECK_SECONDS}s") from None
        if check.returncode:
            message = output.decode(errors="replace").strip()
            raise ProxyRefused(message.rpartition("candidate.yaml': ")[2][-500:])

    async def _serves(self, version: str) -> bool:
        target = "/stats?format=json&filter=version_text$|total_listeners_warming|warming_clusters"
        stats = json.loads((await ask_admin(self._admin, target))[1])["stats"]
        return {stat["value"] for stat in stats if "value" in stat} == {0, version}

    def _write(self, text: str, certificates: str) -> str:
        version = hashlib.sha256((text + certificates).encode()).hexdigest()

        def source(name: str, kind: str, resources: list[Any]) -> dict[str, Any]:
            path = self._directory / f"{name}.json"
            typed = [{"@type": _TYPE + kind, **resource} for resource in resources]
            replace_file(path, json.dumps({"version_info": version, "resources": typed}))
            return {"path_config_source": {"path": str(path)}, "resource_api_version": "V3"}

        bootstrap = yaml.safe_load(text)
        static = bootstrap.pop("static_resources")
        clusters = source("clusters", "cluster.v3.Cluster", static["clusters"])
        chain = static["listeners"][0]["filter_chains"][0]
        chain["name"] = certificates  # only a chain that differs reads its files again
        http = chain["filters"][0]["typed_config"]
        routes = [{"name": "sync", **http.pop("route_config")}]
        http["rds"] = {
            "route_config_name": "sync",
            "config_source": source("routes", "route.v3.RouteConfiguration", routes),
        }
        for step in http["http_filters"]:
            if step["name"] in _RELOADED_FILTERS:
                found = source(step["name"], "core.v3.TypedExtensionConfig", [step])
                kind = step.pop("typed_config")["@type"]
                step["config_discovery"] = {"config_source": found, "type_urls": [kind]}
        listeners = source("listeners", "listener.v3.Listener", static["listeners"])
        bootstrap |= {
            "node": {"id": "electric-authz", "cluster": "electric-authz"},
            "admin": {"address": {"pipe": {"path": str(self._admin)}}},
            "dynamic_resources": {"cds_config": clusters, "lds_config": listeners},
        }
        replace_file(self._bootstrap, json.dumps(bootstrap))
        return version
