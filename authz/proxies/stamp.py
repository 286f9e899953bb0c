"""What a generated file takes from the policy, and how the service tells when it is stale.

The file holds a stamp of these parts. The proxy sends it back with its health checks, or else with
each check. The last release's files hold stamps too, so do not rename or respell a part.
"""

import hashlib
from collections.abc import Collection
from typing import NamedTuple

from authz.decision.deadline import proxy_timeout
from authz.decision.upstream.electrics import route_key
from authz.settings.model import Config

KEY = "electric-authz-file"
# A file may have more of these than it needs.
_MINIMUMS = ("timeouts", "gatekeeper", "proxy_key", "version")
_VERSION = 2  # of the templates; raise it when files that were printed earlier are not safe


class FromPolicy(NamedTuple):
    """The templates see nothing else of the policy, so that none of it can go stale unnoticed."""

    origins: list[str]
    headers: list[str]
    limits: list[int]  # of a body, and of a token and a URL together
    max_age: int
    prefix: str
    paths: list[str]
    cookies: bool
    timeouts: int  # seconds for the slowest decision
    gatekeeper: int  # its routes: none, one for tokens, or another for its keys
    proxy_key: int
    posts: list[str]  # the paths on which a POST is the app's
    renewed: list[str]  # the cookies that go on to the browser
    electrics: list[tuple[str, str, str]]  # the key, name and URL of each but the default one
    version: int = _VERSION

    @classmethod
    def of(cls, config: Config) -> "FromPolicy":
        limits, gatekeeper = config.limits, config.gatekeeper
        return cls(
            origins=sorted(config.cors.origins),
            headers=config.own_headers,
            limits=[limits.body, limits.token + limits.target],
            max_age=int(config.max_age),
            prefix=config.prefix,
            paths=sorted({config.shape_path, *map(config.path_of, config.shapes)}),
            cookies=config.uses_cookies,
            timeouts=proxy_timeout(config),
            gatekeeper=0 if not gatekeeper else 2 if gatekeeper.private_key else 1,
            proxy_key=1 if config.listen.proxy_key else 0,
            posts=config.paths_without_subsets,
            renewed=config.renewed_cookies,
            electrics=sorted(
                (route_key(n, e), n, e.url or "") for n, e in config.electrics.items()
            ),
        )

    def stamp(self, unused: Collection[str] = ()) -> str:
        parts = {name: value for name, value in self._asdict().items() if name not in unused}
        return ".".join(f"{name}-{_encode(name, value)}" for name, value in parts.items())


def _encode(name: str, value: object) -> str:
    return str(value) if name in _MINIMUMS else hashlib.sha256(repr(value).encode()).hexdigest()[:6]


def outdated(stamp: str, config: Config) -> list[str]:
    """The names of the parts that no longer fit."""
    held = {name: value for name, _, value in (p.partition("-") for p in stamp.split("."))}
    for name in ("renewed", "electrics"):  # a file that does not mention them has none
        held.setdefault(name, _encode(name, []))
    if "origins" in held:  # as in every stamp of ours
        held.setdefault("version", "1")

    def fits(name: str, needed: object) -> bool:
        if name in _MINIMUMS:
            return not held[name].isdecimal() or int(held[name]) >= int(str(needed))
        return held[name] == _encode(name, needed)

    parts = FromPolicy.of(config)._asdict().items()
    return [name for name, needed in parts if name in held and not fits(name, needed)]
