"""A sketch's answers, and the state of its sources, as Prometheus gauges."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.api.parameters import GroupsQuery, MetricsQuery
from app.api.questions import (
    groups_of,
    top_of,
    windowed,
)
from app.store.sources import Sources
from sketch import parts
from sketch.errors import QueryError
from sketch.items import Item, Top
from sketch.windows import AnySketch, Change

_METRICS_GROUPS = 20

Labels = dict[str, str]
Labelled = list[tuple[Labels, Top[Any]]]


def gauges_of(name: str, sketch: AnySketch, query: MetricsQuery) -> bytes:
    """The top, with the changes and the largest groups if the sketch has them."""
    top, changes = top_of(name, sketch, query), None
    ranking = query.limit, query.refine, query.sign
    if query.bounds:
        with suppress(QueryError):  # The range before is not kept.
            changes = windowed(name, sketch).changes(*ranking, **query.scope | query.bounds)
    if query.group is not None:
        if query.groups is not None:
            raise QueryError("both group and groups are given; choose one.")
        moved = {} if changes is None else {query.group: changes}
        return GroupGauges(name, {query.group: top}, moved).exposition()
    body = Gauges(
        name,
        top,
        changes,
        query.model_dump(include={"field", "where", "prefix"}, exclude_none=True),
    ).exposition()
    if not sketch.settings.grouped and query.groups is None:
        return body
    count = _METRICS_GROUPS if query.groups is None else query.groups
    shared = query.model_dump(exclude={"groups", "max_age", *query.scope})
    largest = GroupsQuery(**shared, count=max(count, 1))
    tops, moved = groups_of(name, sketch, largest), {}
    if changes is not None:
        moved = groups_of(
            name, sketch, largest.model_copy(update={"changes": True, "half_life": None})
        )
    parts.require_all(sketch)
    body += SizeGauges(
        name, tops.count, parts.size(sketch), sketch.settings.group_memory
    ).exposition()
    return body + GroupGauges(name, tops, moved).exposition() if count else body


class _Exposed(Collector):
    def exposition(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)


@dataclass(eq=False)
class SourceGauges(_Exposed):
    sketch: str
    sources: Sources

    def collect(self) -> Iterator[Metric]:
        lag = GaugeMetricFamily(
            "topsketch_source_lag", "How far a source was behind its input at its latest move."
        )
        age = GaugeMetricFamily("topsketch_source_age_seconds", "The time since that move.")
        stopped = GaugeMetricFamily(
            "topsketch_source_stopped", "1 if it is stopped, recovering, or silent for a minute."
        )
        for source, mark in self.sources.items():
            labels = {"sketch": self.sketch, "source": source}
            if mark.lag is not None and mark.lag_unit:
                lag.add_sample(lag.name, labels | {"unit": mark.lag_unit}, mark.lag)
            age.add_sample(age.name, labels, self.sources.age_seconds(source))
            stopped.add_sample(stopped.name, labels, self.sources.trouble(source) is not None)
        return (gauge for gauge in (lag, age, stopped) if gauge.samples)


@dataclass(eq=False)
class Gauges(_Exposed):
    sketch: str
    top: Top[Item]
    changes: Top[Change] | None
    #: The field, `where` and `prefix` that were asked for, so that several scrapes stay apart.
    scope: Labels

    def collect(self) -> Iterator[Metric]:
        labels = {"sketch": self.sketch, **self.scope}
        changes = [] if self.changes is None else [(labels, self.changes)]
        return _of_answers("topsketch", [(labels, self.top)], changes)


@dataclass(eq=False)
class GroupGauges(_Exposed):
    """They have names of their own, so that no sum counts a key both in and over its groups."""

    sketch: str
    tops: Mapping[str, Top[Item]]
    changes: Mapping[str, Top[Change]]

    def collect(self) -> Iterator[Metric]:
        return _of_answers(
            "topsketch_group", self._labelled(self.tops), self._labelled(self.changes)
        )

    def _labelled(self, tops: Mapping[str, Top[Any]]) -> Labelled:
        return [({"sketch": self.sketch, "group": group}, top) for group, top in tops.items()]


@dataclass(eq=False)
class SizeGauges(_Exposed):
    """How full a grouped sketch is."""

    sketch: str
    groups: int
    size: int
    limit: int

    def collect(self) -> Iterator[Metric]:
        labels = {"sketch": self.sketch}
        yield _gauge("topsketch_groups", "The number of groups.", [(labels, self.groups)])
        yield _gauge("topsketch_groups_bytes", "The size of all groups.", [(labels, self.size)])
        yield _gauge("topsketch_groups_limit_bytes", "Its limit.", [(labels, self.limit)])


@dataclass(eq=False)
class AgeGauge(_Exposed):
    sketch: str
    seconds: float

    def collect(self) -> Iterator[Metric]:
        meaning = "How long ago these gauges were read from the sketch."
        yield _gauge("topsketch_age_seconds", meaning, [({"sketch": self.sketch}, self.seconds)])


def _of_answers(prefix: str, tops: Labelled, changes: Labelled) -> Iterator[Metric]:
    yield _gauge(f"{prefix}_top", "The total of each of the heaviest keys.", _by_key(tops))
    if totals := [(labels, top.total) for labels, top in tops if top.total is not None]:
        yield _gauge(f"{prefix}_total_amount", "The sum of all deltas.", totals)
    noise = [(labels, top.noise) for labels, top in tops]
    yield _gauge(f"{prefix}_noise", "Keys this near zero may be missing.", noise)
    if changes:
        meaning = "How far a key's total moved since the range before."
        yield _gauge(f"{prefix}_change", meaning, _by_key(changes))


def _gauge(name: str, meaning: str, samples: list[tuple[Labels, float]]) -> Metric:
    gauge = GaugeMetricFamily(name, meaning)
    for labels, value in samples:
        gauge.add_sample(name, labels, value)
    return gauge


def _by_key(tops: Labelled) -> list[tuple[Labels, float]]:
    return [(labels | _labels(item), item.estimate) for labels, top in tops for item in top]


def _labels(item: Item) -> Labels:
    """A further label keeps a nameless key's series apart from a key that imitates it."""
    if item.key is not None:
        return {"key": str(item.key)}
    fingerprint = f"{item.fingerprint:016x}"
    return {"key": f"<unnamed {fingerprint}>", "fingerprint": fingerprint}
