import pickle
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sketch import Sketch, WindowedSketch
from sketch.counters import snapshot
from sketch.errors import MismatchError, QueryError, SettingsError, SketchFullError
from sketch.windows import Window, engine
from sketch.windows.memory import Memory

MINUTE, HOUR, DAY = 60, 3600, 86_400
SMALL = {"k": 2, "universe": 2**16, "memory": "52KiB"}
YEAR = "1m:1d,1h:30d,1d:365d"
GOLDEN = Path(__file__).parents[2] / "golden" / "windows-v4-retention.snapshot"


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


def edges(span):
    return tuple(seconds(time) for time in span.as_json().values())


NOW = seconds("2024-05-17T10:30:20Z")


def sales(retention=YEAR, **options):
    """One of key 1 now, and another each hour back for 40 days."""
    sketch = WindowedSketch(retention=retention, clock="event", **SMALL | options)
    sketch.update([1] * 960, 1, NOW - HOUR * np.arange(960))
    return sketch


# A moment some days after each zone's clocks changed: by an hour, by half of one, or by a day.
CHANGES = [
    (None, "2024-03-12T07:10Z"),
    ("America/New_York", "2024-03-10T12:10Z"),
    ("America/New_York", "2024-11-03T06:40Z"),
    ("America/Denver", "2024-11-05T06:40Z"),
    ("Asia/Kolkata", "2024-03-12T07:10Z"),
    ("Australia/Lord_Howe", "2024-04-06T17:00Z"),
    ("Australia/Lord_Howe", "2024-10-06T02:00Z"),
    ("America/Havana", "2024-11-03T09:00Z"),
    ("Asia/Pyongyang", "2018-05-05T03:00Z"),
    ("Pacific/Apia", "2011-12-30T13:00Z"),
]


@pytest.mark.parametrize(
    ("zone", "now", "grouped"), [*((*change, False) for change in CHANGES), (*CHANGES[2], True)]
)
def test_any_range_equals_a_plain_sketch_of_its_updates_in_any_order(zone, now, grouped):
    rng, now = np.random.default_rng([seconds(now), grouped]), seconds(now)
    retention = rng.choice(["10m:5h,1h:2d,1d:6d", "15m:7h,6h:3d,2d:8d", "30m:47h,1d:2d,2d:6d"])
    options = SMALL | {"grouped": grouped}
    count = 3000
    ages = np.concatenate([[0], (rng.random(count - 1) ** 3 * 9 * DAY).astype(int)])
    keys, deltas, times = rng.integers(0, 2**16, count), rng.integers(-9, 10, count), now - ages
    groups = rng.choice(["a", "b"], count, p=[0.9, 0.1])

    def send(sketch, which, sign=1, **timed):
        timed |= {"groups": groups[which]} if grouped else {}
        return sketch.update(keys[which], sign * deltas[which], **timed)

    def window():
        return WindowedSketch(retention=str(retention), clock="event", zone=zone, **options)

    shards = [window(), window(), window()]
    for turn, which in enumerate(np.array_split(rng.permutation(count), 6)):
        send(shards[turn % 3], which, -1 if turn % 3 == 2 else 1, times=times[which])
    merged, in_order = shards[0] + shards[1] - shards[2], window()
    for which in np.array_split(np.argsort(times), 5):
        send(in_order, which, times=times[which])
    assert merged == in_order == WindowedSketch.from_bytes(merged.to_bytes())
    oldest, newest = edges(merged.span())
    assert send(window(), slice(None), times=times) == np.count_nonzero(times < oldest) > 0

    for _ in range(12):
        start, end = np.sort(now + 60 - (rng.random(2) ** 3 * 7 * DAY).astype(int)).tolist()
        span = merged.span(start=start, end=end + 1)
        first, stop = edges(span)
        assert first <= max(start, oldest) and stop >= min(end + 1, newest)
        plain = Sketch(**options)
        send(plain, (first <= times) & (times < stop))
        assert merged.range(span=span) == plain
        steps = [edges(step.span) for step in merged.history(1, span=span)]
        assert [*pairwise([first, *(stop for _, stop in steps)])] == steps
        assert not steps or steps[-1][1] == stop


def test_an_arrival_clock_moves_every_tier_on(monkeypatch):
    sketch, sent = WindowedSketch(retention="1s:5s,4s:20s,12s:60s", **SMALL), []
    for second in range(1200, 1300):
        monkeypatch.setattr(engine, "now", lambda second=second: 1000 * second)
        for key in second, 7, 7:  # Single updates are gathered.
            sketch.update(key)
            sent.append((second, key))
        for last in "3s", "9s", "30s", "1h":
            first, _ = edges(sketch.span(last=last))
            plain = Sketch(**SMALL)
            plain.update([key for time, key in sent if time >= first])
            assert sketch.range(last=last) == plain
    assert len(sketch.pane_indices()) == 15


def test_a_range_is_made_of_the_fewest_panes():
    tiers, newest = Window(retention="1s:20s,3s:45s,12s:96s").tiers, 1000
    kept = [pane for pane in range(3 * newest + 3) if tiers.keeps(pane, newest)]
    pieces = [(t.start, min(t.stop, newest + 1)) for t in map(tiers.ticks_of, kept)]

    @cache
    def fewest(start, stop):
        rests = (fewest(b, stop) for a, b in pieces if a == start and b <= stop)
        return 0 if start == stop else 1 + min(rests, default=np.inf)

    for start in tiers.kept(newest):
        for stop in range(start + 1, newest + 2):
            tile = tiers.tile(range(start, stop), newest)
            assert (np.inf if tile is None else len(tile)) == fewest(start, stop)


@pytest.mark.parametrize(
    ("when", "covered", "notice"),
    [
        ({"last": "1d"}, ("05-16T10:31", "05-17T10:31"), None),
        ({"start": "2024-05-01T07:00"}, ("05-01T07:00", "05-17T10:31"), None),
        ({"start": "2024-01-05", "end": "2024-05-17T09:07"}, ("01-05T00:00", "05-17T09:07"), None),
        ({"last": "90s"}, ("05-17T10:29", "05-17T10:31"), "whole panes of 1m"),
        ({"last": "7d"}, ("05-10T10:00", "05-17T10:31"), "whole panes of 1h"),
        ({"last": "40d"}, ("04-07T00:00", "05-17T10:31"), "whole panes of 1d"),
        ({"start": "2024-04-01", "end": "2024-05-02T03:04"}, ("04-01T00:00", "05-02T04:00"), "1h"),
    ],
)
def test_an_end_is_widened_only_where_the_finer_panes_have_expired(when, covered, notice):
    top = sales().top(**when)
    assert [*top.range.values()] == [f"2024-{time}:00Z" for time in covered]
    assert top.notice is None if notice is None else notice in top.notice


@pytest.mark.parametrize("window", [{"pane": "1h", "keep": 24}, {"retention": "1m:1h,1h:1d"}])
def test_a_range_that_reaches_beyond_what_is_kept_says_so(window):
    sketch = WindowedSketch(clock="event", **window, **SMALL)
    sketch.update(1, 1, NOW)
    for when in {"last": "30d"}, {"start": "2024-01-01"}:
        answers = sketch.top(**when), sketch.history(1, **when), sketch.range(**when)
        answers += sketch.estimate([1], **when), pickle.loads(pickle.dumps(sketch.span(**when)))
        for answer in answers:
            assert "beyond what the window keeps, and covers only 2024-05-16T11:00" in answer.notice
    assert "so it is empty" in sketch.top(end="2024-01-01").notice
    assert sketch.top().notice is sketch.top(start="2024-05-16T11:00").notice is None


def test_an_update_is_late_only_if_it_is_older_than_the_longest_tier():
    sketch, first_day = sales(), seconds("2023-05-19T00:00Z")
    assert sketch.update([2, 3], 1, [first_day, first_day - 1]) == 1
    assert [item.key for item in sketch.top(end="2024-01-01")] == [2]


def test_a_span_whose_panes_have_since_expired_is_refused():
    sketch = sales()
    span = sketch.span(last="1d")
    sketch.update(1, 1, NOW + HOUR)
    for ask in sketch.top, lambda span: sketch.history(1, span=span):
        with pytest.raises(QueryError, match="has expired"):
            ask(span=span)


@pytest.mark.parametrize(
    ("last", "start", "length", "widened"),
    [
        ("2h", "2024-05-17T08:31Z", 2 * HOUR, False),
        ("1d", "2024-05-16T11:00Z", DAY, True),
        ("18d", "2024-04-30T00:00Z", 18 * DAY, True),
        ("182d", "2023-11-18T00:00Z", 182 * DAY, True),
    ],
)
def test_changes_compares_equal_ranges_in_the_finest_panes_that_keep_both(
    last, start, length, widened
):
    sketch, start = sales(), seconds(start)
    sketch.update(
        [2] * 4, [1, 10, 100, 1000], [start - length - 1, start - length, start - 1, start]
    )
    found = sketch.changes(last=last)
    assert [*map(seconds, found.previous.values())] == [start - length, start]
    assert [*map(seconds, found.range.values())] == [start, start + length]
    assert [(c.before, c.after, c.estimate) for c in found if c.key == 2] == [(110, 1000, 890)]
    assert (found.notice is not None) == widened


def test_changes_refuses_a_range_whose_earlier_one_no_tier_keeps():
    with pytest.raises(QueryError, match="at most last=182d"):
        sales().changes(last="183d")


def test_half_life_weighs_each_update_nearly_by_its_own_age():
    sketch = sales()
    for hours in 1, 24, 24 * 20:
        exact = (0.5 ** (np.arange(960) / hours)).sum()
        assert sketch.top(half_life=f"{hours}h")[0].estimate == pytest.approx(exact, rel=0.022)


def test_history_picks_a_step_that_suits_the_range_or_takes_one():
    sketch = sales()

    def steps(**when):
        return [(np.diff(edges(s.span))[0], s.estimate) for s in sketch.history(1, **when)]

    assert steps(last="2h") == 2 * [*[(MINUTE, 0)] * 59, (MINUTE, 1)]
    assert steps(last="1d") == [(29 * MINUTE, 0), *[(HOUR, 1)] * 23, (31 * MINUTE, 1)]
    assert steps(start="2024-04-15", end="2024-04-18") == [(DAY, 24)] * 3
    assert steps(start="2024-05-15", end="2024-05-16", step="6h") == [(6 * HOUR, 6)] * 4
    assert len(steps(last="1d", step=timedelta(minutes=1))) == 1440
    assert sum(total for _, total in steps(step="1w")) == 960
    with pytest.raises(QueryError, match=r"step is 5m, but .* the shortest panes are 1h"):
        steps(last="7d", step="5m")
    with pytest.raises(QueryError, match=r"step .* is not a duration"):
        steps(step="often")


@pytest.mark.parametrize(("day", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
def test_a_local_day_has_a_pane_for_each_of_its_hours(day, hours):
    zone = "America/New_York"
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    sketch = WindowedSketch(retention="1m:2d,1h:7d,1d:30d", clock="event", zone=zone, **SMALL)
    sketch.update([1] * 3000, 1, int(midnight.timestamp()) + MINUTE * np.arange(-1440, 1560))
    when = {"start": day, "end": midnight + timedelta(days=1)}
    assert [step.estimate for step in sketch.history(1, step="1h", **when)] == [60] * hours
    assert [step.estimate for step in sketch.history(1, step="1m", **when)] == [1] * 60 * hours
    [change] = sketch.changes(**when)
    assert (change.before, change.after) == (1440, 60 * hours)
    sketch.update(2, 1, midnight + timedelta(days=20))
    top = sketch.top(**when)
    assert (top[0].estimate, top.notice) == (60 * hours, None)
    with pytest.raises(QueryError, match="divides a day"):
        sketch.history(1, last="1d", step="7h")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"retention": ""}, "is not two durations"),
        ({"retention": "1m"}, "is not two durations"),
        ({"retention": "60:1440"}, "is not two durations"),
        ({"retention": "1m:1d,"}, "is not two durations"),
        ({"retention": ["1m:1d"]}, "must be text"),
        ({"retention": "1d:1m"}, "1m is not a whole number of panes of 1d"),
        ({"retention": "1h:30d,1m:1d"}, "1m is no longer than the length before"),
        ({"retention": "7m:7h,1h:30d"}, "1h is not a multiple of 7m"),
        ({"retention": "1m:2d,1h:1d"}, "1h:1d is kept no longer than 1m:2d"),
        ({"retention": "1s:1d"}, "86,400 panes"),
        ({"retention": "1ms:1s"}, "from 100ms"),
        ({"retention": ",".join(f"{2**i}s:{4**i}s" for i in range(7))}, "more than 6 tiers"),
        ({"retention": "7h:7d", "zone": "Europe/Paris"}, "divides a day"),
        ({"retention": "1m:1d", "pane": "1m"}, "takes the place of pane and keep"),
        ({"retention": "1m:1d", "keep": 60}, "takes the place of pane and keep"),
    ],
)
def test_a_mistake_gets_its_cause_and_a_valid_retention(settings, cause):
    with pytest.raises(SettingsError, match=cause) as refusal:
        WindowedSketch(**settings)
    assert len(Window(retention=str(refusal.value).split('"')[-2]).tiers) > 1


def test_every_spelling_of_a_retention_is_the_same_window():
    window = Window(retention=" 60s:24h, 60min:30d ,1d:2y")
    assert window.as_dict() == {"clock": "arrival", "retention": "1m:1d,1h:30d,1d:730d"}
    assert pickle.loads(pickle.dumps(window)).tiers == window.tiers
    with pytest.raises(MismatchError, match="differ in retention"):
        sales() + WindowedSketch("1m", 1440, "event", **SMALL)


def golden():
    sketch = WindowedSketch(
        retention="30m:2h,1h:6h,1d:3d", clock="event", zone="America/New_York", **SMALL
    )
    start = seconds("2024-11-02T00:00-04:00")
    sketch.update(np.arange(1200), 1, start)
    sketch.update(np.arange(58) % 5, np.arange(58), start + 30 * MINUTE * np.arange(58))
    return sketch


def test_the_golden_snapshot_opens_and_has_a_version_of_its_own():
    data = GOLDEN.read_bytes()
    assert data[len(snapshot.MAGIC)] == 4
    opened = WindowedSketch.from_bytes(data)
    assert opened == golden() and golden().to_bytes() == data
    twice = opened.top(start="2024-11-03T01:00-04:00", end="2024-11-03T02:00-05:00")
    assert [item.estimate for item in twice] == [53, 52, 51, 50]


def test_groups_of_every_tier_count_towards_their_limit():
    sketch = WindowedSketch(
        retention="1s:2s,2s:4s,4s:8s", clock="event", grouped=True, group_memory="64KiB"
    )
    with pytest.raises(SketchFullError, match="group_memory"):
        sketch.update(np.arange(1000), 1, 0, groups="a")
    sketch.update(np.arange(600), 1, 0, groups="a")
    assert sketch.top(group="a").total == 600


def test_no_window_takes_more_memory_than_its_plan():
    options = {"key_type": "text", "k": 2, "memory": "192KiB", "name_memory": "1MiB"}
    sketch, rng = (
        WindowedSketch(retention="1s:4s,2s:8s", clock="event", **options),
        np.random.default_rng(0),
    )
    for second in range(8):
        keys = [f"{key:0200}" for key in rng.integers(0, 2**60, 12_000)]
        sketch.update(keys, rng.integers(-(2**44), 2**44, len(keys)), second)
        sketch.top(last=f"{second + 1}s")
    most = Memory.most(sketch.settings, sketch.window)
    assert most.redis_bytes / 2 < len(sketch.to_bytes()) <= most.redis_bytes
    assert sketch.footprint <= most.worker_bytes
