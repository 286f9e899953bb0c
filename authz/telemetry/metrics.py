"""Every metric. Each process keeps its own counts until the supervisor collects them."""

from bisect import bisect_left
from collections import defaultdict
from typing import Literal

from authz.base.shadowing import is_shadow

LATENCY_BUCKETS = (25e-6, 1e-4, 2.5e-4, 1e-3, 5e-3, 0.025, 0.1, 0.25, 1.0, 5.0)
_BUCKET_NAMES = [str(index) for index in range(len(LATENCY_BUCKETS) + 1)]

Series = tuple[str, ...]  # a metric's name, then its label values
counts: defaultdict[Series, float] = defaultdict(float)
ALL: list["Metric"] = []


class Metric:
    """Label values come from the configuration or the code, never from a client."""

    is_live_only = True

    def __init__(
        self, kind: Literal["counter", "gauge", "histogram"], name: str, help: str, *labels: str
    ) -> None:
        self.kind, self.name, self.help, self.labels = kind, name, help, labels
        ALL.append(self)

    def series(self, *values: str) -> Series:
        assert len(values) == len(self.labels)
        return (self.name, *values)

    def add(self, *values: str) -> None:
        if not (self.is_live_only and is_shadow.get()):
            counts[(self.name, *values)] += 1

    def observe(self, seconds: float, *values: str) -> None:
        counts[(self.name, *values, _BUCKET_NAMES[bisect_left(LATENCY_BUCKETS, seconds)])] += 1
        counts[(self.name, *values, "sum")] += seconds


class SharedMetric(Metric):
    """One that a shadow policy counts in too, apart from the live policy's decisions."""

    is_live_only = False


def take() -> dict[Series, float]:
    taken = dict(counts)
    counts.clear()
    return taken


DECISIONS = Metric("counter", "decisions", "Decisions.", "shape", "reason")
CACHE = Metric("counter", "cache", "Cache look-ups.", "cache", "result")
KEY_FETCHES = Metric("counter", "key_fetches", "Fetches of a key set.", "issuer", "result")
SESSION_ERRORS = Metric("counter", "session_errors", "Lookups with no usable answer.", "issuer")
STALE_COOKIES = Metric("counter", "stale_cookies", "Refused cookies counted as none.", "reason")
AUTHORIZER_CALLS = SharedMetric(
    "counter", "authorizer_calls", "Calls made.", "authorizer", "result"
)
HANDLE_CALLS = Metric("counter", "handle_calls", "Calls to confirm a handle.", "electric", "result")
ROUTED = Metric("counter", "routed", "Requests allowed to each of `electrics`.", "electric")
SHADOW = SharedMetric(
    "counter", "shadow", "Decisions held against the shadow's.", "shape", "result"
)
RELOADS = Metric("counter", "reloads", "Attempts to reload the configuration.", "result")
WORKER_DECISIONS = Metric("counter", "worker_decisions", "Decisions by each worker.", "worker")
WORKER_RESTARTS = Metric("counter", "worker_restarts", "Workers that died and were replaced.")
PROXY_RESTARTS = Metric("counter", "proxy_restarts", "Deaths of the proxy of `serve --proxy`.")
CACHE_RESTARTS = Metric("counter", "cache_restarts", "Deaths of the cache of `serve --cache`.")
LOG_LINES_DROPPED = SharedMetric(
    "counter", "log_lines_dropped", "Log lines lost to a blocked output."
)
WORKERS = Metric("gauge", "workers", "Workers that are serving.")
CONFIG_GENERATION = Metric("gauge", "config_generation", "Oldest in service; a reload adds one.")
CONFIG_STALE = Metric("gauge", "config_stale", "1 while the file on disk is refused.")
CLOSED_SHAPES = Metric("gauge", "closed_shapes", "Shapes that a risk in the policy has closed.")
PROXY_FILE_STALE = Metric("gauge", "proxy_file_stale", "1 while a proxy's file does not fit.")
CACHE_ENTRIES = Metric("gauge", "cache_entries", "Entries in the fullest worker's cache.", "cache")
CERTIFICATE_EXPIRY = Metric(
    "gauge", "certificate_expiry_timestamp_seconds", "When a certificate expires.", "file"
)
ISSUER_DOWN = Metric("gauge", "issuer_down", "1 while its keys cannot be fetched.", "issuer")
KEY_AGE = Metric("gauge", "key_age_seconds", "Age of an issuer's oldest keys.", "issuer")
DECISION_SECONDS = Metric("histogram", "decision_seconds", "Time to decide.")
AUTHORIZER_SECONDS = Metric("histogram", "authorizer_seconds", "Time of a call.", "authorizer")
