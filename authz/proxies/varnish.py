"""The configuration of Varnish, the cache between the proxy and Electric."""

from authz.proxies.deployment import Upstream
from authz.proxies.rendering import UNAVAILABLE
from authz.proxies.templating import fill_in
from authz.settings.values import Address

DEFAULT_MEGABYTES = 256
_FETCHES_PER_MEGABYTE = 8  # each takes about 370 kB besides
_UNLOGGED = "ReqURL BereqURL ReqHeader BereqHeader BerespHeader ObjHeader RespHeader HttpGarbage"
_PARAMETERS = {
    "shortlived": "0",  # keeps short-lived answers out of the small store, Transient
    "nuke_limit": "100000",  # one snapshot may have to push out many small answers
    "timeout_idle": "75",  # longer than the proxies', so that they close first
    "backend_idle_timeout": "20",
    "backend_remote_error_holddown": "0",
    "thread_pool_max": "20000",  # each poll that is open at Electric takes two threads
    "thread_queue_limit": "100000",  # a change wakes every client at once
    "listen_depth": "4096",
    "rush_exponent": "10000",  # all who wait for an answer get it at once
    "http_req_hdr_len": "32k",
    "http_resp_hdr_len": "32k",  # electric-schema names every column; a longer one is piped
    "http_resp_size": "48k",
    "pipe_timeout": "120",  # a long poll is silent for 20 s
    "pool_req": "10,10000,30",  # keeps the memory of a crowd's requests for their next ones
    "vsl_space": "1m",
    "vsl_mask": ",".join(f"-{record}" for record in _UNLOGGED.split()),
}


def arguments(megabytes: int = DEFAULT_MEGABYTES) -> list[str]:
    """The arguments that varnishd needs beside its address and its file."""
    found = ["-s", f"answers=malloc,{megabytes}m", "-s", "Transient=malloc,64m", "-T", "none"]
    for name, value in _PARAMETERS.items():
        found += ["-p", f"{name}={value}"]
    return found


def upstream(url: str) -> Upstream:
    electric = Upstream.at(url, "--electric")
    if electric.tls:
        raise ValueError("Varnish cannot reach an https:// Electric; give its http:// address")
    return electric


def render(
    electric: Upstream,
    listen: object,
    address: Address | None = None,
    megabytes: int = DEFAULT_MEGABYTES,
) -> str:
    """`address` is Electric's, if its name has been looked up already."""
    return fill_in(
        "varnish.vcl.j2",
        electric=electric,
        address=address or electric.address,
        listen=listen,
        arguments=arguments(megabytes),
        most_fetches=megabytes * _FETCHES_PER_MEGABYTE,
        unavailable=UNAVAILABLE,
    )
