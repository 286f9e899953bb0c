"""The workers' counts, added up and written in Prometheus' format."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from authz.telemetry import LATENCY_BUCKETS, Series

PREFIX = "electric_authz_"
# name: (help, labels). Label values come from the configuration or the code, never a client.
COUNTERS = {
    "decisions": ("Decisions.", ["shape", "reason"]),
    "cache": ("Cache look-ups.", ["cache", "result"]),
    "key_fetches": ("Fetches of a key set.", ["issuer", "result"]),
    "session_errors": ("Session lookups with no usable answer.", ["issuer"]),
    "authorizer_calls": ("Calls to an authorizer.", ["authorizer", "result"]),
    "handle_calls": ("Calls to Electric to confirm a handle.", ["result"]),
    "reloads": ("Attempts to reload the configuration.", ["result"]),
    "worker_decisions": ("Decisions by each worker.", ["worker"]),
    "worker_restarts": ("Workers that died and were replaced.", []),
    "proxy_restarts": ("Times that the proxy of `serve --proxy` died and was replaced.", []),
    "log_lines_dropped": ("Log lines lost to a blocked output.", []),
}
GAUGES = {
    "workers": ("Workers that are serving.", []),
    "config_generation": ("Oldest configuration in service; each reload adds one.", []),
    "config_stale": ("1 while the file on disk is refused.", []),
    "proxy_file_stale": ("1 while a proxy runs a generated file that does not fit.", []),
    "cache_entries": ("Entries in the fullest worker's cache.", ["cache"]),
    "certificate_expiry_timestamp_seconds": ("When a listener's certificate expires.", ["file"]),
    "key_age_seconds": ("Age of the oldest copy of an issuer's keys.", ["issuer"]),
}
HISTOGRAMS = {
    "decision_seconds": ("Time to decide.", []),
    "authorizer_seconds": ("Time that an authorizer took.", ["authorizer"]),
}


@dataclass
class Snapshot:
    values: Mapping[Series, float]

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        by_name: defaultdict[str, dict[Series, float]] = defaultdict(dict)
        for (name, *labels), value in sorted(self.values.items()):
            by_name[name][tuple(labels)] = value
        for kind, table in ((CounterMetricFamily, COUNTERS), (GaugeMetricFamily, GAUGES)):
            for name, (text, label_names) in table.items():
                family = kind(PREFIX + name, text, labels=label_names)
                for series, value in (by_name[name] or ({} if label_names else {(): 0})).items():
                    family.add_metric(series, value)
                yield family
        bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
        for name, (text, label_names) in HISTOGRAMS.items():
            histogram = HistogramMetricFamily(PREFIX + name, text, labels=label_names)
            values = by_name[name]
            for series in sorted({key[:-1] for key in values}):
                counts = accumulate(values.get((*series, str(i)), 0) for i in range(len(bounds)))
                histogram.add_metric(
                    series, list(zip(bounds, counts, strict=True)), values[*series, "sum"]
                )
            yield histogram
