"""Prometheus metrics.

Each worker counts in files under PROMETHEUS_MULTIPROC_DIR, and a scrape of any worker adds them up.
What describes a sketch is read from Redis at the scrape, so it is the same from every service.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from app.store import SketchHealth

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self.updates = Counter("topsketch_updates", "Updates acknowledged.")
        self.late = Counter("topsketch_late_updates", "Updates older than their window.")
        self.errors = Counter("topsketch_errors", "Answers of 400 and up.", ["route", "status"])
        latency = Histogram(
            "topsketch_request_seconds", "Time to answer.", ["route"], buckets=_BUCKETS
        )
        self.latency = cache(latency.labels)


def exposition(sketches: list[SketchHealth] | None) -> bytes:
    """The text of a scrape. `sketches` is `None` while Redis cannot be reached."""
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    registry.register(_Stored(sketches))
    return generate_latest(registry)


@dataclass(eq=False)
class _Stored(Collector):
    sketches: list[SketchHealth] | None

    def collect(self) -> Iterator[Metric]:
        up = self.sketches is not None
        yield GaugeMetricFamily("topsketch_store_up", "Whether Redis answered.", value=up)
        labels = ["sketch"]
        updates = CounterMetricFamily(
            "topsketch_sketch_updates", "Updates in the sketch.", labels=labels
        )
        backlog = GaugeMetricFamily(
            "topsketch_backlog_bytes", "Log not yet folded into a checkpoint.", labels=labels
        )
        age = GaugeMetricFamily(
            "topsketch_checkpoint_age_seconds", "Time since the last checkpoint.", labels=labels
        )
        damaged = GaugeMetricFamily("topsketch_damaged", "Whether data is lost.", labels=labels)
        for sketch in self.sketches or ():
            damaged.add_metric([sketch.name], sketch.damaged)
            if sketch.damaged:
                continue
            updates.add_metric([sketch.name], sketch.updates)
            backlog.add_metric([sketch.name], sketch.backlog_bytes)
            age.add_metric([sketch.name], sketch.checkpoint_age_seconds)
        yield from (updates, backlog, age, damaged)
