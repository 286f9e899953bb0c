"""The demo's processes, with the proxies and the metrics that only tests and benchmarks need."""

import os
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from authz.loopback import stack
from authz.loopback.network import http_get
from authz.loopback.stack import StackError
from authz.settings.values import Address
from authz.telemetry.exposition import PREFIX


def cpu_seconds(pid: int) -> float:
    """Of a process and its children."""
    try:
        parent = psutil.Process(pid)
        return sum(sum(one.cpu_times()[:2]) for one in (parent, *parent.children(recursive=True)))
    except psutil.NoSuchProcess:
        return 0


def read_metric(admin: Address, name: str, **labels: str) -> float:
    """The sum of a running service's samples that have this name and these labels."""
    status, text = http_get(f"http://{admin}/metrics")
    if status != 200:
        raise StackError(f"no metrics at {admin}")
    return sum(
        sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == PREFIX + name and labels.items() <= sample.labels.items()
    )


class Stack(stack.Stack):
    standin_program = ("-P", str(Path(__file__).with_name("standin.py")), "--port")

    def arguments(self, family: str, text: str, address: Address) -> list[object]:
        if family == "nginx":
            file, pid = self.file("nginx.conf", self._for_any_user(text)), self.file("nginx.pid")
            return ["-e", "stderr", "-c", file, "-g", f"daemon off; pid {pid};"]
        if family == "traefik":
            return [
                f"--entryPoints.sync.address={address}",
                "--entryPoints.sync.transport.lifeCycle.graceTimeOut=1s",
                f"--providers.file.filename={self.file('traefik.yaml', text)}",
                "--global.checkNewVersion=false",
            ]
        return super().arguments(family, text, address)

    def _for_any_user(self, nginx_config: str) -> str:
        """Move nginx's scratch directories, which only root may write, into ours."""
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f" {kind}_temp_path {self.directory}/{kind};" for kind in kinds)
        user = "user root;\n" if os.geteuid() == 0 else ""
        return user + nginx_config.replace("\nhttp {", f"\nhttp {{{paths}", 1)
