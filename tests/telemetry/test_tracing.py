"""Spans as a real OTLP receiver gets them, from the service and from real proxies."""

import gzip
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as otlp
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as otlp_grpc

from authz.loopback.network import free_address
from authz.telemetry import tracing
from tests.support.core import API, ELECTRIC_SECRET, SECRET, items, token
from tests.support.deployment import Electric, Service, eventually, need, send
from tests.support.remote import Reply

TRACE, PARENT = "ab" * 16, "cd" * 8
JOIN = {"traceparent": f"00-{TRACE}-{PARENT}-01"}


class Receiver:
    def __init__(self, protocol, stack, remote):
        self.exports = []
        url = remote.url
        remote.routes["/v1/traces"] = self._by_http
        if protocol == "grpc":
            server, address = grpc.server(ThreadPoolExecutor()), free_address()
            otlp_grpc.add_TraceServiceServicer_to_server(self, server)
            server.add_insecure_port(str(address))
            server.start()
            stack.callback(server.stop, 0)
            url = f"http://{address}"
        self.env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": url,
            "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
            "OTEL_BSP_SCHEDULE_DELAY": "50",
        }

    def Export(self, request, _):
        self.exports.append(request)
        return otlp.ExportTraceServiceResponse()

    def _by_http(self, seen):
        body = gzip.decompress(seen.body) if seen.headers["content-encoding"] else seen.body
        self.exports.append(otlp.ExportTraceServiceRequest.FromString(body))
        return Reply(b"")

    def spans(self, trace=TRACE):
        groups = (s for e in self.exports for r in e.resource_spans for s in r.scope_spans)
        return [span for group in groups for span in group.spans if span.trace_id.hex() == trace]

    def ancestry(self, name):
        """Names from this span up to the caller's own, once all have arrived."""
        by_id = {span.span_id.hex(): span for span in self.spans()}
        span, names = next((s for s in by_id.values() if s.name == name), None), []
        while span:
            names.append(span.name)
            if span.parent_span_id.hex() == PARENT:
                return names
            span = by_id.get(span.parent_span_id.hex())
        return None


@pytest.mark.parametrize(
    ("kind", "protocol"),
    [
        ("envoy", "grpc"),
        ("envoy-http", "http/protobuf"),
        ("caddy", "grpc"),
        ("caddy", "http/protobuf"),
    ],
)
def test_one_trace_holds_the_proxys_span_and_ours_and_nothing_private(
    kind, protocol, stack, remote
):
    need(kind.partition("-")[0])
    receiver, address = Receiver(protocol, stack, remote), free_address()
    remote.routes |= {"/me": {"sub": "ann", "org": "private-org"}, "/ask": {"ok": True}}
    remote.routes["*"] = Reply(["private-row"], headers={"electric-handle": "1-1"})
    ask = {"authorizer": "api", "input": "claims", "allow": "answer.ok"}
    service = Service(
        stack,
        Electric(remote.url, ELECTRIC_SECRET),
        options=["--proxy", kind, "--listen", address],
        env=receiver.env,
        issuers=[{"name": "app", "cookie": "sid", "session": {"url": f"{remote.url}/me"}}],
        authorizers={"api": {"url": f"{remote.url}/ask"}},
        shapes=items({"ask": ask, "where": "org_id = $1", "params": ["claims.org"]}),
    )
    target = "/shapes/items?offset=0_0&handle=1-1&cursor=private-cursor"
    headers = JOIN | {"cookie": "sid=private-cookie"}
    assert send(f"http://{address}", target, headers=headers).status == 200
    assert send(f"http://{address}", "/?private-query", headers={"cookie": "private"}).status == 404
    eventually(lambda: service.events("decision")[-1]["status"] == 404)
    for child in ("lookup app", "authorizer api", "confirm handle"):
        _, parent, *of_the_proxy = eventually(lambda: receiver.ancestry(child))  # noqa: B023
        assert (parent, bool(of_the_proxy)) == ("decide", True)
    assert [line["reason"] for line in service.events("decision") if line["trace_id"] == TRACE] == [
        "allowed"
    ]
    denied = service.events("decision")[-1]["trace_id"]
    eventually(lambda: len(receiver.spans(denied)) > 1)
    exported = b"".join(export.SerializeToString() for export in receiver.exports)
    assert b"electric-authz" in exported
    assert (b"private" in exported, ELECTRIC_SECRET.encode() in exported) == (False, False)


def test_a_decision_joins_the_callers_trace_and_marks_an_outage(stack, remote):
    receiver = Receiver("http/protobuf", stack, remote)
    ask = {"authorizer": "api", "input": "claims", "allow": "true"}
    service = Service(
        stack,
        Electric("", ELECTRIC_SECRET),
        env=receiver.env | {"OTEL_SERVICE_NAME": "renamed"},
        issuers=[API | {"secret": SECRET}],
        authorizers={"api": {"url": f"{remote.url}/gone"}},
        shapes=items({"ask": ask, "all_rows": True}),
    )
    assert service.ask("/shapes/items", token(), headers=JOIN).status == 503
    assert eventually(lambda: receiver.ancestry("authorizer api")) == ["authorizer api", "decide"]
    assert [(span.status.code, list(span.events)) for span in receiver.spans()] == [(2, [])] * 2
    assert "authorizer_unavailable" in str(receiver.spans())
    assert "renamed" in str(receiver.exports[0].resource_spans[0].resource)


def test_a_collector_that_never_answers_holds_up_no_decision_and_no_stop(stack, remote):
    env = Receiver("http/protobuf", stack, remote).env | {"OTEL_EXPORTER_OTLP_TIMEOUT": "600"}
    remote.routes["/v1/traces"] = Reply(delay=600)
    service = Service(stack, Electric("", ELECTRIC_SECRET), env=env, shapes=items())
    eventually(lambda: service.ask("/shapes/items") and remote.requests)
    assert {service.ask("/shapes/items", token(org_id="a")).status for _ in range(50)} == {200}
    service.process.stop()
    assert service.process.popen.returncode == 0


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({}, None),
        ({"EXPORTER_OTLP_ENDPOINT": "http://c", "SDK_DISABLED": "true"}, None),
        ({"EXPORTER_OTLP_ENDPOINT": "http://c", "TRACES_EXPORTER": "none"}, None),
        ({"TRACES_EXPORTER": "otlp"}, ("http://localhost:4318/v1/traces", False, 1)),
        ({"EXPORTER_OTLP_TRACES_ENDPOINT": "http://c/t", "TRACES_SAMPLER": "parentbased_traceidratio", "TRACES_SAMPLER_ARG": "0.25"}, ("http://c/t", False, 0.25)),
        ({"EXPORTER_OTLP_ENDPOINT": "http://c", "EXPORTER_OTLP_PROTOCOL": "grpc", "TRACES_SAMPLER": "always_off"}, ("http://c", True, 0)),
    ],
)  # fmt: skip
def test_the_standard_variables_are_followed(env, expected, monkeypatch):
    for name, value in env.items():
        monkeypatch.setenv(f"OTEL_{name}", value)
    found = tracing.Collector.from_environment() if tracing.is_asked_for() else None
    assert found == (expected and tracing.Collector(*expected))


def test_a_setting_that_cannot_be_followed_is_a_warning(stack):
    env = {"OTEL_TRACES_EXPORTER": "otlp", "OTEL_EXPORTER_OTLP_PROTOCOL": "http/json"}
    service = Service(stack, Electric("", ELECTRIC_SECRET), env=env, shapes=items())
    assert "no traces: OTEL_EXPORTER_OTLP_PROTOCOL" in str(service.events("config_warning"))
    assert service.ask("/shapes/items", token(org_id="a")).status == 200


def test_a_span_has_each_fact_in_outline(stack, remote):
    receiver = Receiver("http/protobuf", stack, remote)
    facts = {"staff": "has(claims.sub)", "teams": "claims.teams", "login": "claims.sub"}
    rule = {
        "when": "facts.staff",
        "where": "a = ANY($1) OR b = $2",
        "params": ["facts.teams", "facts.login"],
    }
    service = Service(
        stack, Electric("", ELECTRIC_SECRET), env=receiver.env, facts=facts, shapes=items(rule)
    )
    assert (
        service.ask("/shapes/items", token(sub="hush", teams=["hush"]), headers=JOIN).status == 200
    )
    (span,) = eventually(receiver.spans)
    found = {
        one.key.removeprefix("electric_authz.fact."): one.value.string_value
        for one in span.attributes
    }
    assert [found[name] for name in facts] == ["true", "1 items", "a value"]


def test_no_compression_may_be_spelled_out(stack, remote):
    receiver = Receiver("grpc", stack, remote)
    env = receiver.env | {"OTEL_EXPORTER_OTLP_COMPRESSION": "none"}
    Service(stack, Electric(remote.url, "s"), env=env).ask("/v1/shape", headers=JOIN)
    assert [span.name for span in eventually(receiver.spans)] == ["decide"]
