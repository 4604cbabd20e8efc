import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketch.core import Sketch
from sketch.engine import Engine
from sketch.errors import (
    CounterOverflowError,
    MismatchError,
    QueryError,
    SettingsError,
    UpdateError,
)
from sketch.updates.times import now
from sketch.windows import Window, WindowedSketch, engine

LARGEST = 2**63 - 1
KEEP = 5
SMALL = {"k": 2, "universe": 2**16, "memory": "64KiB"}
TEXT = {"k": 2, "key_type": "text", "memory": "192KiB"}
CROWD = np.arange(100, 3100)  # Enough keys to make a pane of either size busy.


def minutes(**overrides):
    return WindowedSketch("1m", KEEP, "event", **(overrides or SMALL))


def totals(items):
    return {item.key: item.estimate for item in items}


def plain(options, updates, first, stop):
    sketch = Sketch(**options)
    for keys, delta, second in updates:
        if first * 60 <= second < stop * 60:
            sketch.update(keys, delta)
    return sketch


def send(sketch, updates):
    """As one batch."""
    keys, deltas, seconds = zip(*updates, strict=True)
    sizes = [len(part) for part in keys]
    return sketch.update(np.concatenate(keys), np.repeat(deltas, sizes), np.repeat(seconds, sizes))


UPDATES = st.tuples(
    st.lists(st.integers(0, 6), min_size=1, max_size=3) | st.sampled_from([CROWD[:400], CROWD]),
    st.sampled_from([1, -1, 7, 0, 2**40]),
    st.sampled_from(range(-60, 8 * 60, 30)),
)
BATCHES = st.lists(st.lists(UPDATES, min_size=1, max_size=3), min_size=1, max_size=8)


@pytest.mark.parametrize("options", [SMALL, TEXT], ids=["integer", "text"])
@given(BATCHES, st.data())
def test_a_range_is_the_sketch_of_its_updates_in_any_order_and_any_shards(options, batches, data):
    whole, shards = minutes(**options), [minutes(**options) for _ in range(3)]
    for batch in batches:
        send(whole, batch)
    for batch in data.draw(st.permutations(batches)):
        send(shards[data.draw(st.integers(0, 2))], batch)
    merged = shards[0] + pickle.loads(pickle.dumps(shards[1])) + shards[2]
    assert merged == whole

    updates = [update for batch in batches for update in batch]
    newest = max(second for *_, second in updates) // 60
    first = data.draw(st.integers(newest - KEEP + 1, newest))
    stop = data.draw(st.integers(first + 1, newest + 1))
    found, wanted = (
        merged.range(start=60 * first, end=60 * stop),
        plain(options, updates, first, stop),
    )
    assert found == wanted
    assert options is TEXT or found.to_bytes() == wanted.to_bytes()


@pytest.mark.long
@settings(max_examples=25)
@given(BATCHES, st.data())
def test_cached_sums_follow_updates_merges_and_expiry(batches, data):
    sketch, updates = minutes(), []
    for batch in batches:
        if data.draw(st.booleans()):
            send(sketch, batch)
        else:
            send(other := minutes(), batch)
            sketch += other
        updates += batch
        fresh, stop = sketch.copy(), sketch.newest + 1
        for count in 1, 3, KEEP:
            assert sketch.range(last=f"{count}m") == plain(SMALL, updates, stop - count, stop)
        assert sketch.top(refine=False, half_life="1m") == fresh.top(refine=False, half_life="1m")
        assert sketch.changes(refine=False, last="2m") == fresh.changes(refine=False, last="2m")


def test_repeated_query_adds_only_the_panes_that_changed(monkeypatch):
    sketch = WindowedSketch("1m", 40, "event", **SMALL)
    for minute in range(40):
        sketch.update(CROWD, 1, 60 * minute)
    sketch.range(last="30m")
    added, add = [], Engine.add
    monkeypatch.setattr(Engine, "add", lambda *args: added.append(1) or add(*args))
    sketch.update(1, 1, 60 * 39)
    sketch.range(last="30m")
    assert added == []
    sketch.update(CROWD, 1, 60 * 40)
    sketch.range(last="30m")
    assert len(added) == 2


def test_late_updates_are_counted_and_left_out():
    sketch = minutes()
    assert sketch.update([1, 2, 3], 1, [59.999, 60, 5 * 60]) == 1
    assert sketch.update([4, 5], 1, [0, 119]) == 1
    assert totals(sketch.top()) == {2: 1, 3: 1, 5: 1}


def test_one_bad_clock_expires_nothing():
    sketch, wall = WindowedSketch("1m", 60, "event", **SMALL), now()
    sketch.update(1, 1, wall + 60_000)
    with pytest.raises(UpdateError, match="in the future") as caught:
        sketch.update([2, 3], 1, [wall, wall + 1_800_000])
    assert caught.value.position == 1
    assert totals(sketch.top()) == {1: 1}


def test_each_clock_says_what_it_needs():
    with pytest.raises(UpdateError, match="give every update a time"):
        minutes().update(1)
    with pytest.raises(UpdateError, match="goes by arrival"):
        WindowedSketch(**SMALL).update(1, 1, 60)


def test_arrival_clock_expires_panes_without_updates(monkeypatch):
    wall = [600_000]
    monkeypatch.setattr(engine, "now", lambda: wall[0])
    sketch = WindowedSketch("1m", 2, **SMALL)
    sketch.update(CROWD)
    span = sketch.span(last="1m")
    wall[0] += 60_000
    assert sketch.range(last="1m") == Sketch(**SMALL) != sketch.range(span=span)
    wall[0] += 60_000
    assert sketch.top() == []
    assert sketch.pane_indices() == []
    with pytest.raises(QueryError, match="expired"):
        sketch.top(span=span)


def test_frozen_snapshot_is_read_as_of_its_own_time(monkeypatch):
    monkeypatch.setattr(engine, "now", lambda: 0)
    sketch = WindowedSketch(**SMALL)
    sketch.update(1)
    data = sketch.to_bytes()
    monkeypatch.undo()
    old = WindowedSketch.from_bytes(data).freeze()
    assert totals(pickle.loads(pickle.dumps(old + old)).top(last="1m")) == {1: 2}
    assert WindowedSketch.from_bytes(data).top() == []


@pytest.mark.parametrize(
    ("when", "start", "end"),
    [
        ({}, "01-06", "01-11"),
        ({"last": "1d"}, "01-10", "01-11"),
        ({"last": timedelta(hours=25)}, "01-09", "01-11"),
        ({"last": "99d"}, "01-06", "01-11"),
        ({"last": "2d", "end": "2024-01-09"}, "01-07", "01-09"),
        ({"start": date(2024, 1, 7), "end": "2024-01-08"}, "01-07", "01-08"),
        ({"start": "2024-01-07T23:00", "end": "2024-01-08T01:00"}, "01-07", "01-09"),
        ({"start": "2020-01-01", "end": "2030-01-01"}, "01-06", "01-11"),
        ({"end": "2020-01-01"}, "01-06", "01-06"),
        ({"start": "2030-01-01"}, "01-11", "01-11"),
    ],
)
def test_span_is_the_kept_panes_that_overlap_the_range(when, start, end):
    sketch = WindowedSketch("1d", 5, "event", **SMALL)
    assert sketch.span(**when).as_json() == {"from": None, "to": None}
    sketch.update(1, 1, "2024-01-10T12:00")
    wanted = {"from": f"2024-{start}T00:00:00Z", "to": f"2024-{end}T00:00:00Z"}
    assert sketch.span(**when).as_json() == wanted


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        ({"last": "15"}, "not a duration"),
        ({"half_life": "0s"}, "not a duration"),
        ({"last": "1m", "start": 0}, "choose one"),
        ({"start": 60, "end": 60}, "after its start"),
        ({"end": "yesterday"}, "not a time"),
    ],
)
def test_senseless_range_is_refused(when, cause):
    with pytest.raises(QueryError, match=cause):
        minutes().top(**when)


def test_nothing_seen_answers_nothing():
    sketch = minutes()
    assert sketch.top(half_life="1m") == sketch.changes(last="1m") == sketch.history(1) == []
    assert totals(sketch.estimate([1])) == {1: 0}


def test_changes_give_risers_and_fallers_with_both_values():
    sketch = minutes(**TEXT)
    sketch.update(["up", "gone", "flat", "old"], [2, 30, 50, 99], [60, 179, 120, 59])
    sketch.update(["up", "flat", "new"], [12, 50, 5], [180, 240, 299])
    found = [(c.key, c.estimate, c.before, c.after) for c in sketch.changes(last="2m")]
    assert found == [("gone", -30, 30, 0), ("up", 10, 2, 12), ("new", 5, 0, 5)]
    [faller] = sketch.changes(sign="negative", last="2m").as_json()["items"]
    assert (faller["key"], faller["before"], faller["after"]) == ("gone", 30, 0)


@pytest.mark.parametrize("when", [{}, {"last": "3m"}, {"start": 0, "end": 60}, {"end": -600}])
def test_changes_never_compare_with_expired_time(when):
    sketch = minutes()
    sketch.update(1, 1, 240)
    with pytest.raises(QueryError, match=r"not wholly kept.*last=2m|outside what"):
        sketch.changes(**when)


def test_changes_name_keys_of_busy_panes():
    sketch = minutes(**TEXT, name_memory=4096)
    for second, key, delta in (0, "gone", 90_000), (60, "new", 50_000):
        sketch.update(CROWD + 100 * second, 1, second)
        sketch.update(key, delta, second)
    gone, new = sketch.changes(2, last="1m")
    assert (gone.key, new.key) == ("gone", "new")
    assert (gone.before, gone.after) == pytest.approx((90_000, 0), abs=50)


def test_half_life_halves_each_older_pane():
    sketch = minutes()
    sketch.update([1, 2, 2, 3], [80, 8, 20, -12], [0, 120, 180, 240])
    assert totals(sketch.top(half_life="1m")) == {1: 5, 2: 12, 3: -12}
    assert totals(sketch.top(half_life="2m", end=60)) == {1: 80}
    assert totals(sketch.top(half_life="2m"))[2] == pytest.approx(4 + 20 / 2**0.5, abs=1e-4)


def test_half_life_gives_up_places_before_it_refuses():
    sketch = minutes()
    sketch.update([1, 2], [10**15, 1], [0, 60])
    assert totals(sketch.top(half_life="1m")) == {1: 5e14, 2: 1}
    sketch.update(2, 10**18, 60)
    with pytest.raises(QueryError, match="half_life needs room"):
        sketch.top(half_life="1m")


def test_history_is_exact_in_quiet_panes_and_follows_busy_ones():
    sketch = minutes(**SMALL, decimals=1)
    sketch.update([7, 8, 7, 7], [1.5, 1, 2, 5000], [0, 0, 1, 240])
    sketch.update(CROWD, 0.1, 240)
    for busy_total in 5000, 6000:
        *quiet, busy = sketch.history(7)
        assert [(p.lower, p.estimate, p.upper) for p in quiet] == [(3.5,) * 3] + [(0,) * 3] * 3
        assert busy_total - 50 < busy.lower <= busy_total <= busy.upper < busy_total + 50
        sketch.update(7, 1000, 240)
    assert busy.as_json()["from"] == "1970-01-01T00:04:00Z"


def test_history_of_heavy_keys_reads_each_busy_pane_once(monkeypatch):
    sketch = minutes()
    for minute in range(KEEP):
        sketch.update(CROWD, 1, 60 * minute)
        sketch.update([1, 2], [9000, 5000 + 1000 * minute], 60 * minute)
    wanted = [sketch.estimate(2, start=60 * m, end=60 * m + 60)[0].estimate for m in range(KEEP)]
    sketch.history(1)
    monkeypatch.delattr(Engine, "estimate")
    assert [pane.estimate for pane in sketch.history(2)] == wanted


def test_top_stays_named_as_heavy_panes_slide_out():
    sketch, exact = minutes(**TEXT, name_memory=4096), []
    for minute in range(9):
        heavy = {f"heavy {minute}.{i}": 10**6 // 3**minute + 1000 * (i + 1) for i in range(2)}
        sketch.update([f"{minute}/{key}" for key in CROWD], 1, 60 * minute)
        sketch.update(heavy.keys(), heavy.values(), 60 * minute)
        exact.append(Counter(heavy))
        wanted = sum(exact[-2:], Counter())
        assert {item.key for item in sketch.top(len(wanted), last="2m")} == wanted.keys()


@pytest.mark.parametrize("crowd", [CROWD[:0], CROWD], ids=["quiet", "busy"])
def test_names_crowded_out_of_a_cached_sum_come_back_from_their_pane(crowd):
    sketch, leaders = minutes(**TEXT, name_memory=4096), [f"leader {i}" for i in range(8)]

    def answers():
        decayed = sketch.top(8, last="4m", half_life="1h")
        return sketch.top(8, last="4m"), decayed

    sketch.update([f"burst {i}" for i in range(100)], 10**6, 0)
    answers()
    sketch.update(leaders, 5000, 60)
    sketch.update(crowd, 1, 60)
    for minute in 2, 3, 4:
        answers()
        sketch.update([f"burst {minute}/{i}" for i in range(200)], 10**6, 0)
        sketch.update(f"light {minute}", 1, 60 * minute)
    for top in answers():
        assert {item.key for item in top} == set(leaders)
        assert top == sorted(top, key=lambda item: (-item.estimate, item.key))


def test_shards_add_up_by_sum():
    shards = [minutes(), minutes()]
    for key, shard in enumerate(shards):
        shard.update(key, 5, 60 * key)
    assert totals(sum(shards).top()) == {0: 5, 1: 5}
    assert totals(shards[0].top()) == {0: 5}


def test_only_a_span_is_taken_as_a_span():
    with pytest.raises(QueryError, match="a span of this sketch"):
        minutes().top(span="15m")


def test_a_quiet_year_costs_megabytes_at_theorem_size():
    sketch = WindowedSketch("1d", 366, "event", k=100)
    keys = np.random.default_rng(0).integers(0, 2**64, 2000, np.uint64)
    for _ in range(3):
        sketch.update(np.tile(keys, 365), 1, np.repeat(np.arange(365) * 86_400, 2000))
    assert sketch.footprint < 40 * 2**20 < 3 * sketch.plan.nbytes
    assert len(sketch.to_bytes()) < 8 * 2**20


def test_memory_stays_bounded_under_a_trickle_and_many_ranges():
    sketch = minutes()
    sketch.update(1, 1, 0)
    sketch.range()
    for key in range(3000):
        sketch.update(key % 10, 1, 0)
    assert sketch.footprint < 2 * sketch.plan.nbytes
    sketch.update(np.tile(CROWD, KEEP), 1, np.repeat(np.arange(KEEP) * 60, len(CROWD)))
    for seconds in range(30, 60):
        sketch.top(refine=False, half_life=f"{seconds}s")
    assert sketch.footprint <= (KEEP + 2 * 8) * sketch.plan.nbytes


def test_a_pane_that_is_queried_as_it_grows_still_stops_growing():
    sketch = minutes()
    for start in range(0, 20_000, 200):
        sketch.update(range(start, start + 200), 1, 0)
        sketch.peak()
    assert sketch.footprint == sketch.plan.nbytes


def test_callers_arrays_may_be_reused():
    sketch, keys, deltas = minutes(), np.array([1], np.uint64), np.array([5])
    for _ in range(2):
        sketch.top()
        sketch.update(keys, deltas, 0)
        keys += 1
        deltas += 1
    assert totals(sketch.top()) == totals(sketch.copy().top()) == {1: 5, 2: 6}


@pytest.mark.parametrize("crowd", [[], CROWD], ids=["quiet", "busy"])
def test_overflow_in_one_pane_changes_no_pane_and_no_clock(crowd):
    sketch, other = minutes(), minutes()
    sketch.update(crowd, -1, 120)
    sketch.update([1, 1], [1, LARGEST], [0, 120])
    other.update([2, 1, 2], [1, 10**6, 1], [60, 120, 300])
    before = sketch.to_bytes()
    with pytest.raises(CounterOverflowError):
        sketch.update([2, 1, 2], [1, 10**6, 1], [60, 120, 300])
    with pytest.raises(CounterOverflowError):
        sketch += other
    assert sketch.to_bytes() == before
    sketch.update([1, 1, 1], [LARGEST, -LARGEST, -LARGEST], 120)
    assert sketch.range(last="1m") == plain(SMALL, [(crowd, -1, 0)], 0, 1)


def test_a_range_too_heavy_for_the_counters_is_refused_not_wrapped():
    sketch = minutes()
    sketch.update([1, 1], [2**62, 1], [0, 60])
    assert totals(sketch.top()) == {1: 2**62 + 1}
    sketch.update(1, 2**62, 60)
    assert sketch.peak() > LARGEST
    with pytest.raises(CounterOverflowError, match="shorter range"):
        sketch.top()
    sketch.update(1, -(2**62), 0)
    assert totals(sketch.top()) == {1: 2**62 + 1}


def test_equality_is_of_counters_however_panes_hold_them():
    quiet, busy = minutes(), minutes()
    quiet.update(1, 1, 0)
    for keys, delta in (CROWD, 1), (1, 1), (CROWD, -1):
        busy.update(keys, delta, 0)
    assert busy.footprint > 100 * quiet.footprint
    assert busy == quiet != minutes()
    assert busy - quiet == quiet - busy == minutes()
    busy += busy
    assert busy == quiet + quiet != quiet


def test_unlike_windows_do_not_merge():
    with pytest.raises(MismatchError, match="keep: 5 and 6"):
        minutes() + WindowedSketch("60s", 6, "event", **SMALL)
    with pytest.raises(MismatchError, match="seed"):
        minutes() + minutes(**SMALL, seed=1)
    with pytest.raises(MismatchError, match="range"):
        minutes() + Sketch(**SMALL)


@pytest.mark.parametrize(
    "window",
    [
        *[{"pane": pane} for pane in ("1ms", "367d", 60, "soon")],
        *[{"keep": keep} for keep in (0, 10_001, True, 1.5)],
        {"clock": "wall"},
        {"size": 1},
    ],
)
def test_senseless_window_is_refused_by_name(window):
    with pytest.raises(SettingsError, match=next(iter(window))):
        Window.from_dict(window)


def test_threads_may_update_query_and_merge_at_once():
    left, right = minutes(), minutes()

    def work(thread):
        for step in range(40):
            left.update(CROWD[: 20 * step], thread, 60 * (step % KEEP))
            left.range(last="2m")
            (left.add(right) if thread % 2 else right.add(left, 0))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    updates = [(CROWD[: 20 * step], 6, 60 * (step % KEEP)) for step in range(40)]
    assert left.range(last="2m") == plain(SMALL, updates, 3, 5)
