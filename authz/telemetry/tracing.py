"""OpenTelemetry spans, if the standard variables ask for them. They never hold a client's text."""

import importlib.util
import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from authz.telemetry import log

_OFF = nullcontext()
_provider: Any = None
tracer: Any = None


@dataclass(frozen=True)
class Collector:
    """Where traces go, and what share of them."""

    url: str
    is_grpc: bool
    share: float

    @classmethod
    def from_environment(cls) -> "Collector":
        """Raises ValueError for a setting that cannot be followed."""
        protocol = _exporter_setting("PROTOCOL") or "http/protobuf"
        if protocol not in ("grpc", "http/protobuf"):
            raise ValueError("OTEL_EXPORTER_OTLP_PROTOCOL must be grpc or http/protobuf")
        is_grpc = protocol == "grpc"
        base = _exporter_setting("ENDPOINT") or f"http://localhost:{4317 if is_grpc else 4318}"
        is_whole = is_grpc or os.environ.get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
        sampler = os.environ.get("OTEL_TRACES_SAMPLER", "")
        share = "0" if sampler.endswith("always_off") else "1"
        if sampler.endswith("traceidratio"):
            share = os.environ.get("OTEL_TRACES_SAMPLER_ARG") or "1"
        if not re.fullmatch(r"0?\.\d+|0|1(\.0*)?", share):
            raise ValueError("OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1")
        return cls(base if is_whole else f"{base.rstrip('/')}/v1/traces", is_grpc, float(share))


def _exporter_setting(name: str) -> str | None:
    get = os.environ.get
    return get(f"OTEL_EXPORTER_OTLP_TRACES_{name}") or get(f"OTEL_EXPORTER_OTLP_{name}")


def is_asked_for() -> bool:
    if os.environ.get("OTEL_SDK_DISABLED", "").lower() == "true":
        return False
    exporters = os.environ.get("OTEL_TRACES_EXPORTER")
    return "otlp" in exporters.split(",") if exporters else bool(_exporter_setting("ENDPOINT"))


def obstacle() -> str | None:
    """Why there can be no traces. A platform may set the variables for all, so it is no error."""
    try:
        Collector.from_environment()
        importlib.util.find_spec("opentelemetry.exporter.otlp.proto.http")
    except ModuleNotFoundError:
        return "install electric-authz[tracing]"
    except ValueError as error:
        return str(error)
    return None


def start() -> None:
    if not is_asked_for() or obstacle():
        return
    try:
        _start()
    except Exception as error:  # its text may quote a header that holds a key
        message = f"There are no traces: check the OTEL_* values ({type(error).__name__})."
        log.event("warning", "config_warning", message=message)


def _start() -> None:
    global _provider, tracer
    # The standard's word for no compression, which the gRPC exporter does not know.
    for name in ("OTEL_EXPORTER_OTLP_COMPRESSION", "OTEL_EXPORTER_OTLP_TRACES_COMPRESSION"):
        if os.environ.get(name, "").strip().lower() in ("none", ""):
            os.environ.pop(name, None)
    if (_exporter_setting("ENDPOINT") or "").startswith("unix:"):
        os.environ.setdefault("OTEL_EXPORTER_OTLP_INSECURE", "true")
    from opentelemetry.sdk.resources import OTELResourceDetector, Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    transport = "grpc" if Collector.from_environment().is_grpc else "http"
    module = importlib.import_module(
        f"opentelemetry.exporter.otlp.proto.{transport}.trace_exporter"
    )
    named = Resource.create({"service.name": "electric-authz"})
    resource = named.merge(OTELResourceDetector().detect())
    _provider = TracerProvider(resource=resource, shutdown_on_exit=False)
    _provider.add_span_processor(BatchSpanProcessor(module.OTLPSpanExporter()))
    tracer = _provider.get_tracer("electric-authz")


def flush() -> None:
    if _provider:  # in a thread, as a collector that is down would hold it
        thread = threading.Thread(target=_provider.force_flush, daemon=True)
        thread.start()
        thread.join(1)


def decision(parent: str | None, headers: Mapping[bytes, bytes]) -> AbstractContextManager[None]:
    """A span under the proxy's own, or else in the trace that the request's headers name."""
    if tracer is None:
        return _OFF
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    # Not tracestate, which is any text that a client likes.
    sent = {"traceparent": parent or headers.get(b"traceparent", b"").decode("latin-1")}
    return _span("decide", "SERVER", TraceContextTextMapPropagator().extract(sent))


def call(name: str) -> AbstractContextManager[None]:
    """A child span, for a call to another service."""
    return _OFF if tracer is None else _span(name, "CLIENT")


@contextmanager
def _span(name: str, kind: str, parent: Any = None) -> Iterator[None]:
    from opentelemetry.trace import SpanKind, StatusCode

    # An exception's text could quote a token.
    with tracer.start_as_current_span(
        name, parent, SpanKind[kind], record_exception=False, set_status_on_exception=False
    ) as span:
        try:
            yield
        except Exception:
            span.set_status(StatusCode.ERROR)
            raise


def describe(failed: bool, **fields: str | int | None) -> str:
    """Put the outcome on the current span, and return its trace's ID."""
    from opentelemetry.trace import StatusCode, get_current_span

    span = get_current_span()
    span.set_attributes({f"electric_authz.{name}": v for name, v in fields.items() if v})
    if failed:
        span.set_status(StatusCode.ERROR)
    return f"{span.get_span_context().trace_id:032x}"
