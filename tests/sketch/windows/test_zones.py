import pickle
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from sketch.errors import MismatchError, QueryError, SettingsError
from sketch.updates import zones
from sketch.updates.batch import Batch
from sketch.windows import Span, Window, WindowedSketch, engine, load

GOLDEN = Path(__file__).parents[2] / "golden" / "windows-v2-zone.snapshot"
NEW_YORK = "America/New_York"
SMALL = {"k": 2, "universe": 2**16, "memory": "64KiB"}


def days(zone=NEW_YORK, pane="1d", keep=8):
    return WindowedSketch(pane, keep, "event", zone=zone, **SMALL)


def totals(items):
    return {item.key: item.estimate for item in items}


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        pytest.param(NEW_YORK, "2024-03-10", id="23 hours"),
        pytest.param(NEW_YORK, "2024-11-03", id="25 hours"),
        pytest.param("America/Sao_Paulo", "2018-11-04", id="no midnight"),
        pytest.param("America/Havana", "2023-11-05", id="two midnights"),
        pytest.param("America/Santiago", "2024-04-07", id="back from midnight"),
        pytest.param("America/Toronto", "1919-03-31", id="a jump over midnight"),
        pytest.param("Australia/Lord_Howe", "2024-10-06", id="half an hour"),
        pytest.param("Pacific/Apia", "2011-12-30", id="no such day"),
        pytest.param("Pacific/Kiritimati", "2024-01-01", id="14 hours ahead"),
    ],
)
def test_each_pane_holds_the_updates_of_its_local_days(zone, day, length):
    middle = int(datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp())
    quarters = np.arange(middle - 3 * 86_400, middle + 3 * 86_400, 900)
    seconds = np.concatenate([quarters - 1, quarters])
    dates = [datetime.fromtimestamp(second, ZoneInfo(zone)).date() for second in seconds.tolist()]
    wanted = Counter((each - date(1970, 1, 1)).days // length for each in dates)

    sketch = days(zone, f"{length}d")
    assert sketch.update(np.ones(len(seconds), int), 1, seconds) == 0
    panes = [pane for pane in sketch.history(1) if pane.estimate]
    assert {pane.span.panes[0]: pane.estimate for pane in panes} == wanted
    assert Counter(sketch.window.index(1000 * second) for second in seconds.tolist()) == wanted
    for pane in sketch.history(1):
        start, end = pane.span.as_json().values()
        again = sketch.span(start=start, end=end)
        assert (again, again.notice) == (pane.span, None)


def test_a_day_that_has_started_stays_started_when_the_clocks_go_back_over_midnight():
    sketch = days("America/St_Johns")
    sketch.update([1, 2], 1, ["2006-10-28T23:30-02:30", "2006-10-28T23:30-03:30"])
    assert totals(sketch.top(last="1d")) == {2: 1}


def test_last_changes_half_life_and_lateness_count_local_days():
    sketch = days(keep=4)
    times = ["2024-11-02T23:59", "2024-11-03T00:00", "2024-11-03T23:59", "2024-11-04T23:59"]
    sketch.update([1, 1, 1, 1], [64, 8, 4, 1], times)
    assert str(sketch.span(last="2d")) == "2024-11-03T00:00:00-04:00 to 2024-11-05T00:00:00-05:00"
    assert [(c.before, c.after) for c in sketch.changes(last="1d")] == [(12, 1)]
    assert totals(sketch.top(half_life="1d")) == {1: 64 / 4 + 12 / 2 + 1}
    assert sketch.update([2, 3], 1, ["2024-10-31T23:59:59.999", "2024-11-01"]) == 1
    assert totals(sketch.estimate([2, 3])) == {2: 0, 3: 1}


def test_an_arrival_clock_turns_the_pane_at_local_midnight(monkeypatch):
    wall = [int(datetime(2024, 3, 11, 3, 59, tzinfo=UTC).timestamp() * 1000)]
    monkeypatch.setattr(engine, "now", lambda: wall[0])
    sketch = WindowedSketch("1d", 2, zone=NEW_YORK, **SMALL)
    sketch.update(1)
    assert totals(sketch.top(start="2024-03-10", end="2024-03-11")) == {1: 1}
    wall[0] += 60_000
    assert sketch.top(last="1d") == []


ONE_AM = datetime(2024, 5, 2, 1)


@pytest.mark.parametrize(
    ("times", "local_days"),
    [
        (["2024-05-02", "2024-05-02 01:00", "2024-05-02T01:00Z", "1714611600"], [2, 2, 1, 1]),
        ([ONE_AM], [2]),
        ([ONE_AM.replace(tzinfo=UTC)], [1]),
        ([ONE_AM, ONE_AM.replace(tzinfo=UTC)], [2, 1]),
        ([ONE_AM.date()], [2]),
        ([np.datetime64(ONE_AM), 1714611600], [2, 1]),
        (np.array([ONE_AM], "datetime64[s]"), [2]),
        (pa.array([ONE_AM], pa.timestamp("ns")), [2]),
        (pa.array([ONE_AM], pa.timestamp("ns", "UTC")), [1]),
    ],
)
def test_a_time_with_no_offset_is_local_in_updates_and_queries(times, local_days):
    sketch = days()
    sketch.update(range(len(times)), 1, times)
    for key, day in enumerate(local_days):
        assert key in totals(sketch.top(start=date(2024, 5, day), end=f"2024-05-0{day + 1}"))


def test_only_equal_zones_merge_or_share_spans():
    left, right = days(), days()
    left.update(1, 5, "2024-03-10T00:30")
    right.update(1, 2, "2024-03-10T23:30")
    assert totals((left - right).top(last="1d")) == {1: 3}
    with pytest.raises(MismatchError, match="differ in zone"):
        left + days(None)
    with pytest.raises(QueryError, match="a span of this sketch"):
        days("Europe/Paris").top(span=left.span())


def test_a_stored_batch_keeps_its_day_when_the_zones_rules_change():
    window = Window("1d", 8, "event", NEW_YORK)
    batch = Batch.encode(days().settings, [1, 2], 1, ["2024-05-01", "2024-05-02"], NEW_YORK)
    for other_rules in "America/Chicago", "America/Halifax":
        sketch = days(other_rules)
        sketch.apply(window.admit(batch, engine.now()))
        assert totals(sketch.top(start="2024-05-01", end="2024-05-02")) == {1: 1}


@pytest.mark.parametrize(
    ("window", "cause"),
    [
        ({"zone": "europe/paris"}, 'such as "Europe/Paris"'),
        ({"zone": "localtime"}, "not in the time-zone database"),
        ({"zone": ""}, "not in the time-zone database"),
        ({"zone": -5}, "must be a name"),
        ({"zone": NEW_YORK, "pane": "12h"}, "whole days"),
    ],
)
def test_senseless_zone_is_refused(window, cause):
    with pytest.raises(SettingsError, match=cause):
        Window.from_dict({"pane": "1d"} | window)


def test_a_missing_database_is_named(monkeypatch):
    monkeypatch.setattr(zones, "known", frozenset)
    with pytest.raises(ValueError, match="install tzdata"):
        load(GOLDEN.read_bytes())


def example(zone=NEW_YORK):
    sketch = days(zone)
    sketch.update([1, 2, 1], [5, -3, 1], ["2024-03-09T23:30", "2024-03-10", "2024-03-10T23:30"])
    return sketch


def test_only_a_zone_makes_a_snapshot_version_2():
    assert [example(zone).to_bytes()[8] for zone in (None, NEW_YORK)] == [1, 2]
    assert example(None).window.as_dict() == {"pane": "1d", "keep": 8, "clock": "event"}
    assert example().to_bytes() == GOLDEN.read_bytes()
    assert totals(load(GOLDEN.read_bytes()).top(last="1d")) == {2: -3, 1: 1}


def test_pickles_keep_the_zone_and_the_notice():
    sketch = example()
    values = sketch, sketch.window, sketch.history(1), sketch.span(last="30h")
    values += (sketch.range(last="30h"),)
    copies = pickle.loads(pickle.dumps(values))
    assert copies == values
    assert copies[-2].notice == copies[-1].notice == values[-1].notice is not None
    assert Span(range(3), 1000).__getstate__() == [range(3), 1000]


@pytest.mark.parametrize(
    ("when", "widened"),
    [
        ({}, False),
        ({"last": "2d"}, False),
        ({"start": "2024-03-09", "end": "2024-03-10"}, False),
        ({"last": timedelta(hours=25)}, True),
        ({"start": "2024-03-09T00:00:00.001"}, True),
        ({"end": "2024-03-10T23:59:59.999"}, True),
        ({"last": "1d", "end": "2024-03-09T12:00"}, True),
        ({"start": "2024-03-09", "end": "2024-03-11T12:00"}, False),
        ({"start": "2025-01-01T12:00"}, False),
    ],
)
def test_every_answer_says_whether_its_range_was_widened(when, widened):
    sketch = example(None)
    answers = [sketch.span(**when), sketch.top(**when), sketch.top(half_life="1d", **when)]
    answers += sketch.estimate([1], **when), sketch.history(1, **when), sketch.range(**when)
    answers += sketch.range(**when).top(), sketch.range(**when).copy()
    assert [answer.notice is not None for answer in answers] == [widened] * len(answers)


def test_asking_utc_days_for_a_new_york_day_names_the_fix():
    day = {"start": "2024-03-09T00:00-05:00", "end": "2024-03-10T00:00-05:00"}
    notice = example(None).changes(**day).notice
    assert "2024-03-09T00:00:00Z to 2024-03-11T00:00:00Z" in notice
    assert "with a zone" in notice
    assert example().changes(**day).notice is None
