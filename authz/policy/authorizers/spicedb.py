"""SpiceDB as an authorizer: a question with `resource_id` is a check, one without it a lookup."""

import contextlib
import os
import re
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from authzed.api import v1
from authzed.api.v1.permission_service_pb2 import LOOKUP_PERMISSIONSHIP_HAS_PERMISSION
from authzed.api.v1.permission_service_pb2_grpc import PermissionsServiceStub

from authz.base import key_text
from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resource
from authz.outbound.client import Unavailable
from authz.outbound.egress import is_loopback, proxy_for
from authz.policy.authorizers.values import for_struct
from authz.policy.expressions import Failed
from authz.settings.authorizers import SpiceDbAuthorizer
from authz.settings.section import reveal
from authz.settings.values import parse_address

_ID = r"[a-zA-Z0-9/_|=+-]{1,1024}"  # SpiceDB's rule, less the wildcard
_NAME = r"[a-z][a-z0-9_/]{1,126}"
_FIELDS = {
    "resource_type": _NAME,
    "permission": _NAME,
    "subject_type": _NAME,
    "subject_id": _ID,
    "resource_id": _ID,
    "subject_relation": _NAME,
}
_OPTIONAL = {"resource_id", "subject_relation"}
_MORE_THAN_A_URL_HOLDS = 64 * 1024
_BYTES_AROUND_AN_ID = len("%22%22%2C")
_CHANNEL_OPTIONS = [
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),  # the default of 120 s would prolong an outage
    ("grpc.use_local_subchannel_pool", 1),
]
_NO_PROXY = ("grpc.enable_http_proxy", 0)  # or gRPC would use http_proxy, for plain text too


class SpiceDbBackend(Resource):
    def __init__(self, settings: SpiceDbAuthorizer) -> None:
        self._settings = settings
        metadata = (("authorization", f"Bearer {reveal(settings.token)}"),)
        self._call_options = {"metadata": metadata, "timeout": settings.timeout}
        self._consistency = (
            v1.Consistency(fully_consistent=True)
            if settings.fully_consistent
            else v1.Consistency(minimize_latency=True)
        )
        self._channel: grpc.aio.Channel | None = None
        self._stub: Any = None

    def _connect(self) -> None:
        settings = self._settings
        target = settings.spicedb
        options: list[tuple[str, Any]] = [
            *_CHANNEL_OPTIONS,
            ("grpc.max_receive_message_length", settings.max_answer),
        ]
        by_default = bool(settings.ca) or not is_loopback(parse_address(target).host)
        if by_default if settings.tls is None else settings.tls:
            roots = key_text.authorities(settings.ca).encode() if settings.ca else None
            if not roots and (file := os.environ.get("SSL_CERT_FILE")):  # gRPC brings its own
                with contextlib.suppress(OSError):
                    roots = Path(file).read_bytes()
            trust = grpc.ssl_channel_credentials(roots)
            proxy = proxy_for(f"https://{target}")
            options.append(("grpc.http_proxy", proxy) if proxy else _NO_PROXY)
            self._channel = grpc.aio.secure_channel(target, trust, options)
        else:
            self._channel = grpc.aio.insecure_channel(target, [*options, _NO_PROXY])
        self._stub = PermissionsServiceStub(self._channel)

    def prepare(self, question: Any) -> Callable[[], Awaitable[Any]]:
        if not isinstance(question, dict) or not question.keys() <= {*_FIELDS, "context"}:
            raise Failed(f"SpiceDB takes a map with {', '.join(_FIELDS)} and context")
        fields = {}
        for key, form in _FIELDS.items():
            if key in question or key not in _OPTIONAL:
                value = question.get(key)
                value = str(value) if type(value) is int else value
                if not isinstance(value, str) or not re.fullmatch(form, value):
                    raise Failed(f"{key} is missing, or is not something that SpiceDB accepts")
                fields[key] = value
        context = question.get("context", {})  # for caveats
        if not isinstance(context, dict):
            raise Failed("context must be a map")
        return partial(self._call, fields, for_struct(context))

    async def _call(self, fields: dict[str, str], context: dict[str, Any]) -> Any:
        if self._channel is None:
            self._connect()
        subject = v1.SubjectReference(
            object=v1.ObjectReference(
                object_type=fields["subject_type"], object_id=fields["subject_id"]
            ),
            optional_relation=fields.get("subject_relation", ""),
        )
        common = {
            "consistency": self._consistency,
            "permission": fields["permission"],
            "subject": subject,
            "context": context or None,
        }
        try:
            if "resource_id" in fields:
                return {"allowed": await self._check(fields, common)}
            return {"ids": await self._lookup(fields, common)}
        except grpc.aio.AioRpcError as error:
            raise Unavailable(f"it answered {error.code().name}") from None

    async def _check(self, fields: dict[str, str], common: dict[str, Any]) -> bool:
        resource = v1.ObjectReference(
            object_type=fields["resource_type"], object_id=fields["resource_id"]
        )
        request = v1.CheckPermissionRequest(resource=resource, **common)
        answer = await self._stub.CheckPermission(request, **self._call_options)
        # A conditional permission is no permission.
        return bool(answer.permissionship == answer.PERMISSIONSHIP_HAS_PERMISSION)

    async def _lookup(self, fields: dict[str, str], common: dict[str, Any]) -> list[str]:
        request = v1.LookupResourcesRequest(resource_object_type=fields["resource_type"], **common)
        stream = self._stub.LookupResources(request, **self._call_options)
        ids: set[str] = set()
        room = min(self._settings.max_answer, _MORE_THAN_A_URL_HOLDS)
        try:
            async for found in stream:
                name = found.resource_object_id
                if found.permissionship == LOOKUP_PERMISSIONSHIP_HAS_PERMISSION and name not in ids:
                    ids.add(name)
                    room -= len(name) + _BYTES_AROUND_AN_ID
                    if room < 0:
                        raise Refusal(
                            Reason.TARGET_TOO_LONG,
                            "This caller may see more IDs than Electric's URL holds. Keep the "
                            "memberships in a table, and filter with a subquery instead.",
                        )
        finally:
            stream.cancel()
        return sorted(ids)

    async def close(self) -> None:
        if self._channel:
            await self._channel.close()
