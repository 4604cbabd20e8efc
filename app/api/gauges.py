"""A sketch's answers, and the state of its sources, as Prometheus gauges."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.api.parameters import GroupsQuery, MetricsQuery
from app.api.questions import groups_of, top_of, windowed
from app.store.sources import Sources
from sketch import parts
from sketch.errors import QueryError
from sketch.items import Item, Top
from sketch.keytext import unnamed_label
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
        return _exposition(_of_groups(name, {query.group: top}, moved))
    # These labels keep apart several scrapes of one sketch.
    scope = query.model_dump(include={"field", "where", "prefix"}, exclude_none=True)
    labels = {"sketch": name, **scope}
    changed: Labelled = [] if changes is None else [(labels, changes)]
    gauges = list(_of_answers("topsketch", [(labels, top)], changed))
    if sketch.settings.grouped or query.groups is not None:
        gauges += _of_largest_groups(name, sketch, query, with_changes=changes is not None)
    return _exposition(gauges)


def source_gauges(name: str, sources: Sources) -> bytes:
    """How far behind each of a sketch's sources is, and whether it has stopped."""
    lag = GaugeMetricFamily(
        "topsketch_source_lag", "How far a source was behind its input at its latest move."
    )
    age = GaugeMetricFamily("topsketch_source_age_seconds", "The time since that move.")
    stopped = GaugeMetricFamily(
        "topsketch_source_stopped", "1 if it is stopped, recovering, or silent for a minute."
    )
    for source, mark in sources.items():
        labels = {"sketch": name, "source": source}
        if mark.lag is not None and mark.lag_unit:
            lag.add_sample(lag.name, labels | {"unit": mark.lag_unit}, mark.lag)
        age.add_sample(age.name, labels, sources.age_seconds(source))
        stopped.add_sample(stopped.name, labels, sources.trouble(source) is not None)
    return _exposition(gauge for gauge in (lag, age, stopped) if gauge.samples)


def age_gauge(name: str, seconds: float) -> bytes:
    """The age of the other gauges, for a scrape with `max_age`."""
    meaning = "How long ago these gauges were read from the sketch."
    return _exposition([_gauge("topsketch_age_seconds", meaning, [({"sketch": name}, seconds)])])


@dataclass(eq=False)
class _Listed(Collector):
    gauges: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.gauges


def _exposition(gauges: Iterable[Metric]) -> bytes:
    """The gauges in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Listed(list(gauges)))
    return generate_latest(registry)


def _of_largest_groups(
    name: str, sketch: AnySketch, query: MetricsQuery, with_changes: bool
) -> Iterator[Metric]:
    """How full a grouped sketch is, and then the answers of its largest groups."""
    count = _METRICS_GROUPS if query.groups is None else query.groups
    shared = query.model_dump(exclude={"groups", "max_age", *query.scope})
    largest = GroupsQuery(**shared, count=max(count, 1))
    tops = groups_of(name, sketch, largest)
    changes: Mapping[str, Top[Change]] = {}
    if with_changes:
        changes_query = largest.model_copy(update={"changes": True, "half_life": None})
        changes = groups_of(name, sketch, changes_query)
    parts.require_all(sketch)
    labels, size, limit = {"sketch": name}, parts.size(sketch), sketch.settings.group_memory
    yield _gauge("topsketch_groups", "The number of groups.", [(labels, tops.count)])
    yield _gauge("topsketch_groups_bytes", "The size of all groups.", [(labels, size)])
    yield _gauge("topsketch_groups_limit_bytes", "Its limit.", [(labels, limit)])
    if count:
        yield from _of_groups(name, tops, changes)


def _of_groups(
    name: str, tops: Mapping[str, Top[Item]], changes: Mapping[str, Top[Change]]
) -> Iterator[Metric]:
    """These have names of their own, so that no sum counts a key both in and over its groups."""

    def labelled(answers: Mapping[str, Top[Any]]) -> Labelled:
        return [({"sketch": name, "group": group}, top) for group, top in answers.items()]

    return _of_answers("topsketch_group", labelled(tops), labelled(changes))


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
    return {"key": unnamed_label(item.fingerprint), "fingerprint": f"{item.fingerprint:016x}"}
