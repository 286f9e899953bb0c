"""What a check leaves behind: its metrics, its span's attributes and its line in the log."""

import itertools
import json
import os
import random
import re
from json.encoder import encode_basestring_ascii as json_string

from authz.base.cache import cached
from authz.decision.outcomes import Allow, Outcome
from authz.decision.request import RawHeaders
from authz.electric.identifiers import Table
from authz.settings.model import Log
from authz.telemetry import log, metrics, tracing

_PLAIN_ID = re.compile(rb"[A-Za-z0-9._:-]{1,64}").fullmatch
_ID_PREFIX = os.urandom(6).hex()
_ids = itertools.count(1)


def report(outcome: Outcome, headers: RawHeaders, seconds: float, settings: Log) -> str:
    """Returns the request's ID."""
    record, status, grant = outcome.record, outcome.status, outcome.record.grant
    metrics.DECISION_SECONDS.observe(seconds)
    metrics.DECISIONS.add(record.shape, outcome.reason)
    if grant and grant.electric and isinstance(outcome, Allow):
        metrics.ROUTED.add(grant.electric)
    trace_id = _describe_span(outcome) if tracing.tracer else None
    given = headers.get(b"x-request-id", b"")
    request_id = given.decode() if _PLAIN_ID(given) else f"{_ID_PREFIX}-{next(_ids)}"
    if status >= 400 or random.random() < settings.sample_allows:
        _log(outcome, request_id, trace_id, seconds)
    return request_id


def _log(outcome: Outcome, request_id: str, trace_id: str | None, seconds: float) -> None:
    """Only what differs from poll to poll is written anew. Encoding the whole line each time
    takes twice as long."""
    record, grant = outcome.record, outcome.record.grant
    table, electric = (grant.table, grant.electric) if grant else (None, None)
    line = _recurring_members(
        outcome.status, outcome.reason, record.issuer, record.shape, table, record.rule, electric
    )
    if record.subject is not None:
        line += f',"subject":{json_string(record.subject)}'
    line += f',"request_id":"{request_id}","micros":{int(seconds * 1e6)}'
    if trace_id or record.stale_cookie or outcome.message:
        stale_cookie = record.stale_cookie and record.stale_cookie.reason.code
        message = outcome.message or None
        line += "," + log.members(trace_id=trace_id, stale_cookie=stale_cookie, message=message)
    log.write(line)


@cached
def _recurring_members(
    status: int,
    reason: str,
    issuer: str | None,
    shape: str,
    table: Table | None,
    rule: int | None,
    electric: str | None,
) -> str:
    return log.members(
        level="error" if status >= 500 else "info",
        event="decision",
        status=status,
        reason=reason,
        issuer=issuer or None,
        shape=shape,
        table=table and str(table),
        rule=rule,
        electric=electric,
    )


def _describe_span(outcome: Outcome) -> str:
    """Returns the ID of its trace."""
    record = outcome.record
    return tracing.describe(
        failed=outcome.status >= 500,
        status=outcome.status,
        reason=outcome.reason,
        issuer=record.issuer,
        shape=record.shape,
        rule=record.rule,
        **{f"fact.{name}": _outline(value) for name, value in record.learned.facts.items()},
    )


def _outline(fact: object) -> str:
    """A fact may hold a claim or a secret, so a trace gets only its outline."""
    if isinstance(fact, list | dict):
        return f"{len(fact)} items"
    return json.dumps(fact) if fact is None or isinstance(fact, bool) else "a value"
