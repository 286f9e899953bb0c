"""Envoy's ext_authz filter in gRPC mode."""

from functools import partial

from google.protobuf.message import DecodeError

from authz.base.cache import cached
from authz.decision.outcomes import Allow, Deny, Headers, Reply
from authz.decision.request import PLAIN_PROXY, Proxy, RawHeaders, Request, merge_headers
from authz.decision.upstream.electrics import address_key
from authz.proxies.headers import FOR_ELECTRIC, FOR_ENVOY
from authz.service.check import Service
from authz.transports import ext_authz_pb2 as pb
from authz.transports.decoding import PROXY_KEY, as_text, body_from_envoy, rewriting_proxy
from authz.transports.grpc_calls import Metadata

SERVICE_NAME = "envoy.service.auth.v3.Authorization"
CHECK = f"/{SERVICE_NAME}/Check"
# In the metadata, with the keys of the proxy's default Electric: the first if it can choose others.
_ROUTES, _DEFAULT = "electric-authz-routes", "electric-authz-default"
_PROXY_KEY = PROXY_KEY.decode()
_ELECTRIC_URL = "electric_url"  # in the context extensions, for gateways that can set no metadata
_PERMISSION_DENIED = 7
# Removed by name, as a gateway may not show us every header.
_ALWAYS_REMOVED = (b"authorization", b"cookie", b"origin", b"referer")
_NEEDED = (*FOR_ELECTRIC, *FOR_ENVOY, "x-forwarded-for")  # the last for a gateway's logs and limits
_KNOWN = frozenset([*_ALWAYS_REMOVED, *(name.encode() for name in _NEEDED)])


def _header(name: str, value: str, append: bool = False) -> pb.HeaderOption:
    # Envoy's versions differ in which of the two fields they read, and in its default.
    action = pb.HeaderOption
    return pb.HeaderOption(
        header=pb.Header(key=name.encode(), value=value.encode()),
        append=pb.Flag(value=True) if append else None,
        append_action=action.APPEND_IF_EXISTS_OR_ADD
        if append
        else action.OVERWRITE_IF_EXISTS_OR_ADD,
    )


@cached
def _allow_template(headers: Headers, own_headers: tuple[str, ...], may_be_reused: bool) -> bytes:
    added = [_header(name, value, append=name == "vary") for name, value in headers]
    # Istio and Envoy Gateway cannot shorten a lifetime, but this much they can add.
    caching = "private" if may_be_reused else "private, no-cache"
    added.append(_header("cache-control", caching, append=True))
    ok = pb.OkResponse(
        headers=[_header(":path", "")],
        headers_to_remove=[*_ALWAYS_REMOVED, *(name.encode() for name in own_headers)],
        response_headers_to_add=added,
    )
    return pb.CheckResponse(status=pb.Code(code=0), ok_response=ok).SerializeToString()


def allow_response(outcome: Allow, headers: RawHeaders) -> bytes:
    template = _allow_template(outcome.headers, outcome.own_headers, outcome.may_be_reused)
    response = pb.CheckResponse.FromString(template)
    response.ok_response.headers[0].header.value = (outcome.route + outcome.target).encode()
    if outcome.record.renewed:
        added = response.ok_response.response_headers_to_add
        added.extend(_header(*cookie, append=True) for cookie in outcome.record.set_cookies)
        added.append(_header("cache-control", "private, no-store"))
    for name in headers.keys() - _KNOWN:
        if not name.startswith(b"x-envoy-"):
            response.ok_response.headers_to_remove.append(name)
    return response.SerializeToString()


def direct_response(outcome: Deny | Reply) -> bytes:
    """Envoy sends this to the client, and nothing to Electric."""
    denied = pb.DeniedResponse(
        status=pb.Code(code=outcome.status),
        headers=[_header(name, value) for name, value in outcome.headers],
        body=outcome.body,
    )
    status = pb.Code(code=_PERMISSION_DENIED)
    return pb.CheckResponse(status=status, denied_response=denied).SerializeToString()


def _parse(message: bytes) -> tuple[pb.Attributes | None, RawHeaders]:
    try:
        attributes = pb.CheckRequest.FromString(message).attributes
    except (DecodeError, UnicodeError):
        return None, {}
    http = attributes.request.http
    sent = http.header_map.headers or http.headers
    return attributes, merge_headers([(h.key, h.raw_value or h.value) for h in sent])


class Authorization:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def check(self, message: bytes, sent: Metadata) -> bytes:
        metadata, (attributes, headers) = dict(sent), _parse(message)
        outcome = await self._service.check(
            headers,
            partial(self._decode, attributes, headers, metadata),
            metadata.get(_PROXY_KEY, "").encode(errors="replace"),
            metadata.get("traceparent"),  # Envoy's own span; the client's is in the headers
        )
        if isinstance(outcome, Allow):
            return allow_response(outcome, headers)
        return direct_response(outcome)

    def _decode(
        self, attributes: pb.Attributes | None, headers: RawHeaders, metadata: dict[str, str]
    ) -> Request:
        if attributes is None:
            raise ValueError("not a CheckRequest")
        http, body = attributes.request.http, None
        if http.method == "POST":
            content, limit = http.raw_body or http.body, self._service.runtime.config.limits.body
            # This is the client's own Content-Length, which Envoy enforces.
            empty = not content and headers.get(b"content-length") == b"0"
            body = b"" if empty else body_from_envoy(headers, content, limit)
        if keys := metadata.get(_ROUTES) or metadata.get(_DEFAULT):
            proxy = rewriting_proxy(_ROUTES in metadata, keys)
        elif url := attributes.context_extensions.get(_ELECTRIC_URL):
            proxy = Proxy(default_keys=(address_key(url.decode()),))
        else:
            proxy = PLAIN_PROXY
        return Request(http.method, as_text(http.path), headers, body, proxy)
