"""Envoy's ext_authz filter in gRPC mode."""

from collections.abc import Awaitable, Callable
from functools import lru_cache
from time import perf_counter
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1 import health

from authz import tracing
from authz.decision.outcomes import Allow, Deny, Headers
from authz.decision.request import Request
from authz.proxies import stamp
from authz.runtime import Runtime
from authz.servers import ext_authz_pb2 as pb
from authz.servers.service import (
    PROXY_KEY,
    RawHeaders,
    Service,
    body_from_envoy,
    merge_headers,
    read_request,
    withheld_names,
)
from authz.settings.values import Address

SERVICE_NAME = "envoy.service.auth.v3.Authorization"
_PERMISSION_DENIED = 7

Context = grpc.aio.ServicerContext[bytes, bytes]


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


@lru_cache(64)
def _allow_template(headers: Headers, removed: tuple[bytes, ...], never_reused: bool) -> bytes:
    added = [_header(name, value, append=name == "vary") for name, value in headers]
    # Istio and Envoy Gateway cannot shorten a lifetime, but this much they can add.
    added.append(_header("cache-control", "private" + ", no-cache" * never_reused, append=True))
    ok = pb.OkResponse(
        headers=[_header(":path", "")],
        headers_to_remove=[b"authorization", b"cookie", b"origin", *removed],
        response_headers_to_add=added,
    )
    return pb.CheckResponse(status=pb.Code(code=0), ok_response=ok).SerializeToString()


def allow_response(outcome: Allow, headers: RawHeaders, runtime: Runtime) -> bytes:
    removed = (*runtime.own_headers, *withheld_names(headers))
    never_reused = runtime.config.max_age == 0
    response = pb.CheckResponse.FromString(_allow_template(outcome.headers, removed, never_reused))
    response.ok_response.headers[0].header.value = outcome.target.encode()
    return response.SerializeToString()


def deny_response(outcome: Deny) -> bytes:
    denied = pb.DeniedResponse(
        status=pb.Code(code=outcome.status),
        headers=[_header(name, value) for name, value in outcome.headers],
        body=outcome.body,
    )
    status = pb.Code(code=_PERMISSION_DENIED)
    return pb.CheckResponse(status=status, denied_response=denied).SerializeToString()


def _metadata(context: grpc.aio.ServicerContext[Any, Any]) -> RawHeaders:
    pairs: dict[str, Any] = dict(context.invocation_metadata() or ())
    return {k.encode(): v.encode(errors="replace") for k, v in pairs.items() if isinstance(v, str)}


def _parse(message: bytes) -> tuple[pb.HttpRequest | None, RawHeaders]:
    try:
        http = pb.CheckRequest.FromString(message).attributes.request.http
    except (DecodeError, UnicodeError):
        return None, {}
    sent = http.header_map.headers or http.headers
    return http, merge_headers([(h.key, h.raw_value or h.value) for h in sent])


def _read(http: pb.HttpRequest | None, headers: RawHeaders, runtime: Runtime) -> Request:
    if http is None:
        raise ValueError("not a CheckRequest")
    body = None
    if http.method == "POST":
        content = http.raw_body or http.body
        # This is the client's own Content-Length, which Envoy enforces.
        empty = not content and headers.get(b"content-length") == b"0"
        body = b"" if empty else body_from_envoy(headers, content, runtime.config.limits.body)
    return read_request(http.method, http.path, headers, body)


class Health(health.aio.HealthServicer):
    def __init__(self, service: Service) -> None:
        super().__init__()
        self._service = service

    async def Check(self, request: Any, context: Any) -> Any:
        self._service.proxy_files.note(_metadata(context).get(stamp.KEY.encode(), b"").decode())
        return await super().Check(request, context)


class Authorization:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def check(self, message: bytes, context: Context) -> bytes:
        service, started = self._service, perf_counter()
        runtime = service.runtime
        metadata = _metadata(context) if runtime.proxy_key or tracing.tracer else {}
        http, headers = _parse(message)
        # Envoy's own span is in the metadata, and the caller's in the headers.
        with tracing.decision(metadata if b"traceparent" in metadata else headers):
            try:
                service.check_proxy_key(metadata.get(PROXY_KEY, b""))
                outcome = await runtime.decider.decide(_read(http, headers, runtime))
            except Exception as error:
                outcome = service.refuse(headers, error)
            service.record(outcome, headers, started)
        return (
            allow_response(outcome, headers, runtime)
            if isinstance(outcome, Allow)
            else deny_response(outcome)
        )


def make_server(
    check: Callable[[bytes, Context], Awaitable[bytes]],
    address: Address,
    credentials: grpc.ServerCredentials | None,
    max_body: int,
) -> grpc.aio.Server:
    server = grpc.aio.server(
        options=[
            ("grpc.so_reuseport", 1),
            ("grpc.max_receive_message_length", max_body + 1024 * 1024),
            # Makes the proxy reconnect now and then, which gives a restarted worker its share.
            ("grpc.max_connection_age_ms", 60_000),
            ("grpc.http2.bdp_probe", 0),
            ("grpc.enable_channelz", 0),
        ]
    )
    # No serializers: raw bytes both ways.
    handlers: dict[str, Any] = {"Check": grpc.unary_unary_rpc_method_handler(check)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE_NAME, handlers)])
    if credentials:
        server.add_secure_port(str(address), credentials)
    else:
        server.add_insecure_port(str(address))
    return server
