"""The check: all that happens to a request between a transport's decoding and its encoding."""

import asyncio
import hmac
from collections.abc import Callable
from time import perf_counter

from authz.base.reasons import Reason, Refusal
from authz.decision.outcomes import Outcome, Record
from authz.decision.request import RawHeaders, Request
from authz.service import reporting
from authz.service.proxy_files import ProxyFiles
from authz.service.runtime import Runtime
from authz.service.shadow import Shadow
from authz.telemetry import tracing


class Service:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.shadow: Shadow | None = None
        self.draining = False
        self.proxy_files = ProxyFiles()

    async def check(
        self,
        headers: RawHeaders,
        decode: Callable[[], Request],
        proxy_key: bytes | None,
        traceparent: str | None = None,
    ) -> Outcome:
        """Decides on a request and reports it. A transport cancels this when its proxy leaves.

        `proxy_key` is what the proxy presented, or None on a route that anyone may ask.
        """
        runtime, started = self.runtime, perf_counter()  # a reload does not reach this check
        request, record, responder = None, Record(), runtime.decider.responder
        with tracing.decision(traceparent, headers):
            try:
                _check_proxy_key(runtime.proxy_key, proxy_key)
                request = decode()
                outcome = await runtime.checks.run(runtime.decide(request, record))
            except asyncio.CancelledError:
                left = Refusal(Reason.PROXY_LEFT, "The proxy stopped waiting for the answer.")
                outcome = responder.deny(headers, left, record)
                reporting.report(outcome, headers, perf_counter() - started, runtime.config.log)
                raise
            except TimeoutError:
                outcome = responder.deny(headers, _too_slow(runtime.checks.deadline), record)
            except Exception as error:
                outcome = responder.deny(headers, error, record)
            seconds = perf_counter() - started
            request_id = reporting.report(outcome, headers, seconds, runtime.config.log)
        if self.shadow and request:
            self.shadow.offer(request, outcome, request_id)
        return outcome


def _check_proxy_key(expected: bytes, presented: bytes | None) -> None:
    if expected and presented is not None and not hmac.compare_digest(presented, expected):
        # This is a 503, as the operator is at fault, and clients should keep trying.
        message = (
            "The proxy did not send listen.proxy_key in X-Electric-Authz-Key. "
            "Under `serve --proxy`, set that key to let another proxy ask."
        )
        raise Refusal(Reason.INVALID_PROXY_KEY, message)


def _too_slow(deadline: float) -> Refusal:
    message = (
        f"The decision took over {deadline:g}s, and the proxy would wait no longer. "
        "Read fewer slow facts in turn, or raise their authorizer's timeout."
    )
    return Refusal(Reason.DEADLINE_EXCEEDED, message)
