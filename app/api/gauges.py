"""A sketch's answers as Prometheus gauges."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sketch.items import Item, Top
from sketch.windows import Change


@dataclass(eq=False)
class Gauges(Collector):
    sketch: str
    top: Top[Item]
    changes: Top[Change] | None

    def exposition(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        top = self.top
        yield self._by_key("topsketch_top", "The total of each of the heaviest keys.", [*top])
        if top.total is not None:
            yield self._single("topsketch_total_amount", "The sum of all deltas.", top.total)
        yield self._single("topsketch_noise", "Keys this near zero may be missing.", top.noise)
        if self.changes is not None:
            meaning = "How far a key's total moved since the range before."
            yield self._by_key("topsketch_change", meaning, [*self.changes])

    def _single(self, name: str, meaning: str, value: float) -> Metric:
        gauge = GaugeMetricFamily(name, meaning, labels=["sketch"])
        gauge.add_metric([self.sketch], value)
        return gauge

    def _by_key(self, name: str, meaning: str, items: list[Item]) -> Metric:
        gauge = GaugeMetricFamily(name, meaning)
        for item in items:
            gauge.add_sample(name, {"sketch": self.sketch, **_labels(item)}, item.estimate)
        return gauge


def _labels(item: Item) -> dict[str, str]:
    """A further label keeps a nameless key's series apart from a key that imitates it."""
    if item.key is not None:
        return {"key": str(item.key)}
    fingerprint = f"{item.fingerprint:016x}"
    return {"key": f"<unnamed {fingerprint}>", "fingerprint": fingerprint}
