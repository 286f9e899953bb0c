"""What the adapters share: the current runtime, the proxy's key, and the record of decisions."""

import hmac
import itertools
import json
import os
import random
import re
from collections.abc import Sequence
from json.encoder import encode_basestring_ascii as quoted
from time import perf_counter

from authz.base.cache import cached
from authz.base.reasons import Reason, Refusal
from authz.decision.gatekeeper import Issued
from authz.decision.outcomes import Allow, Deny, Record
from authz.decision.request import Body, Request
from authz.electric.identifiers import Table
from authz.service.runtime import Runtime
from authz.service.shadow import Shadow
from authz.telemetry import log, metrics, tracing
from authz.transports.proxy_files import ProxyFiles

RawHeaders = dict[bytes, bytes]

PROXY_KEY = b"x-electric-authz-key"
_PLAIN_ID = re.compile(rb"[A-Za-z0-9._:-]{1,64}").fullmatch


def merge_headers(pairs: Sequence[tuple[bytes, bytes]]) -> RawHeaders:
    """A repeated header's values are joined by newlines, which none of them can hold."""
    headers = dict(pairs)
    if len(headers) < len(pairs):
        values: dict[bytes, list[bytes]] = {}
        for name, value in pairs:
            values.setdefault(name, []).append(value)
        headers = {name: b"\n".join(parts) for name, parts in values.items()}
    return headers


def read_request(method: str, target: bytes, headers: RawHeaders, body: Body) -> Request:
    get = headers.get
    return Request(
        method,
        target.decode("utf-8", "surrogateescape"),
        get(b"authorization", b"").decode("latin-1"),
        get(b"cookie", b"").decode("latin-1"),
        get(b"origin", b"").decode("latin-1"),
        body,
        headers,
    )


def note_electrics(request: Request, can_route: bool, keys: bytes) -> None:
    """What a proxy says of its Electrics. That is in no header, which a client could send."""
    request.can_route = can_route
    request.default_keys = [key for key in keys.decode("latin-1").split("-") if key]


def body_from_envoy(headers: RawHeaders, body: bytes, limit: int) -> bytes | None:
    """Envoy may send part of a body, or none. One over the limit is refused either way."""
    whole = headers.get(b"x-envoy-auth-partial-body") == b"false"
    return body if whole or len(body) > limit else None


def _log_members(record: Record) -> str:
    grant = record.grant
    issuer, shape, rest = _recurring_members(
        record.issuer, record.shape, record.rule, grant.electric if grant else None
    )
    subject = "" if record.subject is None else f'"subject":{quoted(record.subject)},'
    if record.stale_cookie:
        rest += f',"stale_cookie":"{record.stale_cookie.reason.code}"'
    return issuer + subject + shape + (_table_member(grant.table) if grant else "") + rest


@cached
def _recurring_members(
    issuer: str | None, shape: str, rule: int | None, electric: str | None
) -> tuple[str, str, str]:
    rest = log.members(rule=rule, electric=electric)
    named = f'"issuer":{quoted(issuer)},' if issuer else ""
    return named, log.members(shape=shape), rest and f",{rest}"


@cached
def _table_member(table: Table) -> str:
    return f',"table":{quoted(str(table))}'


def _traced(record: Record, status: int, reason: str) -> str:
    """Describes the decision's span, and returns its trace as a member of the log line."""
    trace_id = tracing.describe(
        failed=status >= 500,
        status=status,
        reason=reason,
        issuer=record.issuer,
        shape=record.shape,
        rule=record.rule,
        **{f"fact.{name}": _outline(value) for name, value in record.learned.facts.items()},
    )
    return f'"trace_id":"{trace_id}",'


def _outline(fact: object) -> str:
    """A fact may hold a claim or a secret, so a trace gets only its outline."""
    if isinstance(fact, list | dict):
        return f"{len(fact)} items"
    return json.dumps(fact) if fact is None or isinstance(fact, bool) else "a value"


class Service:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.shadow: Shadow | None = None
        self.draining = False
        self.proxy_files = ProxyFiles()
        self._id_prefix = os.urandom(6).hex()
        self._ids = itertools.count(1)

    def check_proxy_key(self, presented: bytes) -> None:
        key = self.runtime.proxy_key
        if key and not hmac.compare_digest(presented, key):
            # 503, not 403: the operator is at fault, and clients should keep trying.
            message = (
                "The proxy did not send listen.proxy_key in X-Electric-Authz-Key. "
                "Under `serve --proxy`, set that key to let another proxy ask."
            )
            raise Refusal(Reason.INVALID_PROXY_KEY, message)

    def refuse(self, headers: RawHeaders, error: Exception) -> Deny:
        origin = headers.get(b"origin", b"").decode("latin-1")
        return self.runtime.decider.responder.deny(origin, error)

    def record(
        self,
        outcome: Allow | Issued | Deny,
        headers: RawHeaders,
        started: float,
        request: Request | None = None,
    ) -> None:
        seconds = perf_counter() - started
        metrics.DECISION_SECONDS.observe(seconds)
        if isinstance(outcome, Deny):
            status, reason = outcome.status, outcome.reason
        else:
            status, reason = 200, "allowed" if isinstance(outcome, Allow) else "token_issued"
        record = outcome.record
        metrics.DECISIONS.add(record.shape, reason)
        if isinstance(outcome, Allow) and outcome.route and record.grant:
            metrics.ROUTED.add(record.grant.electric or "")
        trace = _traced(record, status, reason) if tracing.tracer else ""
        request_id = None
        if self.shadow and request and status != 204:
            self.shadow.offer(request, outcome, request_id := self._id_of(headers))
        if status < 400:
            if random.random() >= self.runtime.config.log.sample_allows:
                return
            level, message = "info", ""
        else:
            assert isinstance(outcome, Deny)
            level = "error" if status >= 500 else "info"
            message = "," + log.members(message=outcome.message)
        request_id = request_id or self._id_of(headers)
        log.write(
            f'"level":"{level}","event":"decision","request_id":"{request_id}",{trace}'
            f'"status":{status},"reason":"{reason}",{_log_members(record)},'
            f'"micros":{int(seconds * 1e6)}{message}'
        )

    def _id_of(self, headers: RawHeaders) -> str:
        given = headers.get(b"x-request-id", b"")
        return given.decode() if _PLAIN_ID(given) else f"{self._id_prefix}-{next(self._ids)}"
