"""Free ports, and whether something answers at one."""

import contextlib
import itertools
import random
import socket
import urllib.request
from collections.abc import Mapping

from authz.settings.values import Address

# These are below the range of outgoing connections, one of which could take a free port.
ports = itertools.islice(itertools.cycle(range(20_000, 30_000)), random.randrange(10_000), None)


def free_address(preferred: int | None = None) -> Address:
    while True:
        address = Address("127.0.0.1", preferred or next(ports))
        with contextlib.suppress(OSError):
            socket.create_server(address).close()
            return address
        preferred = None


def accepts(address: Address) -> bool:
    with contextlib.suppress(OSError), socket.create_connection(address, 1):
        return True
    return False


def http_get(url: str, headers: Mapping[str, str] = {}) -> tuple[int | None, str]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=dict(headers)), timeout=5) as answer:
            return answer.status, answer.read().decode()
    except OSError as error:
        return getattr(error, "code", None), ""


def status_of(url: str) -> int | None:
    return http_get(url)[0]
