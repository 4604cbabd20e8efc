"""Prometheus metrics.

Each worker counts in files under PROMETHEUS_MULTIPROC_DIR, and a scrape of any worker adds them up.
What describes a sketch is read from Redis at the scrape, so it is the same from every service.
"""

import logging
import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, values
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from app.store import SketchHealth

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60)
_FILES = 2  # of each worker: its counters, and its histograms

log = logging.getLogger(__name__)


class Metrics:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._begin_files()
        # prometheus-client opens new files whenever this name changes.
        values.ValueClass = values.MultiProcessValue(lambda: self._name)  # type: ignore[no-untyped-call]
        self.updates = Counter("topsketch_updates", "Updates acknowledged.")
        self.late = Counter("topsketch_late_updates", "Updates older than their window.")
        self.errors = Counter("topsketch_errors", "Answers of 400 and up.", ["route", "status"])
        latency = Histogram(
            "topsketch_request_seconds", "Time to answer.", ["route"], buckets=_BUCKETS
        )
        self.latency = cache(latency.labels)
        self.latency("metrics")  # So that both kinds of file exist from the start.

    def keep_files(self) -> None:
        """If a cleaner of temporary files has taken this worker's, count from zero in new ones."""
        if len([*self._folder.glob(f"*_{self._name}.db")]) < _FILES:
            self._begin_files()
            self.updates.inc(0)
            log.warning("the metrics' files were removed", extra={"folder": str(self._folder)})

    def _begin_files(self) -> None:
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        if self._folder.lstat().st_uid != os.geteuid():
            raise PermissionError(f"another user has taken {self._folder}; restart the service.")
        self._name = secrets.token_hex(8)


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
