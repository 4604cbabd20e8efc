"""Updates that come one a call wait in a buffer, and nothing but their speed shows it."""

import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from uuid import UUID

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch import CounterOverflowError, Sketch, UpdateError
from sketch.settings import Settings
from sketch.updates import singles
from sketch.windows import WindowedSketch, engine

LARGEST = 2**63 - 1
NOON = 1_600_000_020  # The start of a minute.

ODD = st.sampled_from([None, True, 1.0, -1, 2**64, "", "7", "\ud800", "é\0", "01.2.3.4", "::1%e"])
ADDRESSES = st.ip_addresses().flatmap(lambda ip: st.sampled_from([ip, str(ip), ip.exploded]))
KEYS = {
    "integer": st.integers(0, 2**64 - 1) | st.integers(-1, 9).map(np.int8),
    "text": st.text(max_size=5),
    "ipv4": ADDRESSES | st.integers(0, 2**32),
    "ipv6": ADDRESSES,
    "uuid": st.uuids().flatmap(lambda u: st.sampled_from([u, str(u), str(u).upper(), u.hex])),
}
DELTAS = st.one_of(
    st.integers(-9, 9),
    st.integers(-(2**63), 2**63),
    st.floats(),
    st.integers(-(10**16), 10**16).map(lambda units: units / 100),
    st.sampled_from([2.675, np.float64(0.1), np.float32(0.1), np.uint64(5), True, "2", Decimal(3)]),
)


def outcome(update, *arguments):
    try:
        return update(*arguments)
    except (UpdateError, CounterOverflowError) as error:
        return type(error)


@pytest.mark.parametrize("key_type", KEYS)
@given(data=st.data(), decimals=st.sampled_from([0, 2]))
def test_single_updates_are_taken_and_refused_as_batches_of_one_are(key_type, data, decimals):
    one, many = (Sketch(k=1, key_type=key_type, decimals=decimals) for _ in range(2))
    for key, delta in data.draw(st.lists(st.tuples(KEYS[key_type] | ODD, DELTAS), max_size=8)):
        assert outcome(one.update, key, delta) == outcome(many.update, [key], [delta])
    assert one == many


@pytest.mark.parametrize(
    ("key_type", "keys"),
    [
        ("integer", [5, np.uint8(6), 2**64 - 1]),
        ("text", ["tea", "thé"]),
        ("ipv4", ["192.0.2.1", IPv4Address(7), 9]),
        ("ipv6", ["2001:db8::1", "192.0.2.1", IPv6Address(7)]),
        ("uuid", [UUID(int=1), str(UUID(int=2))]),
    ],
)
def test_usual_updates_are_gathered(key_type, keys):
    gathered = singles.Singles(Settings(key_type=key_type, decimals=2))
    assert all(gathered.add(key, delta) for key in keys for delta in (3, -0.55))
    applied = []
    gathered.flush(applied.append)
    assert [batch.deltas.tolist() for batch in applied] == [[300, -55] * len(keys)]


@pytest.mark.parametrize(
    "read",
    [
        lambda sketch: sketch,
        lambda sketch: sketch.copy(),
        lambda sketch: pickle.loads(pickle.dumps(sketch)),
        lambda sketch: Sketch(k=2, key_type="text") + sketch,
    ],
)
def test_every_reader_sees_the_waiting_updates(read):
    sketch = Sketch(k=2, key_type="text")
    sketch.update("tea", 5)
    assert [(item.key, item.estimate) for item in read(sketch).top()] == [("tea", 5)]
    sketch.update("tea", 2)
    assert read(sketch).estimate("tea")[0].estimate == 7


@pytest.mark.parametrize("times", [(), (NOON,)], ids=["plain", "windowed"])
def test_overflow_is_refused_by_the_call_that_brings_it(times):
    sketch, other = (WindowedSketch(clock="event", k=1) if times else Sketch(k=1) for _ in range(2))
    other.update(1, LARGEST - 10, *times)
    sketch.update(1, 1, *times)
    sketch.update(1, 3, *times)
    sketch += other
    sketch.update(1, 6, *times)
    with pytest.raises(CounterOverflowError):
        sketch.update(1, 1, *times)
    sketch.update(1, -3, *times)
    assert sketch.estimate(1)[0].estimate == LARGEST - 3


def test_threads_lose_no_single_update():
    keys = list(range(2 * singles.MAX_WAITING))
    shared, expected = Sketch(k=1), Sketch(k=1)
    expected.update(keys, 3)

    def feed(_):
        for key in keys:
            shared.update(key)
            if key % 5000 == 0:
                shared.copy()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(feed, range(3)))
    assert shared == expected


@pytest.mark.parametrize("times", [(), (NOON,)], ids=["plain", "windowed"])
def test_ctrl_c_loses_no_update_that_was_accepted(monkeypatch, times):
    sketch = WindowedSketch(clock="event", k=1) if times else Sketch(k=1)
    for _ in range(5):
        sketch.update(7, 1, *times)
    take = singles.Singles._take

    def take_and_interrupt(self):
        batch = take(self)
        signal.raise_signal(signal.SIGINT)
        return batch

    monkeypatch.setattr(singles.Singles, "_take", take_and_interrupt)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sketch.top()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert sketch.estimate(7)[0].estimate == 5


SECONDS = st.sampled_from([0, 1, 59, 59.9989, 59.9999, 60, 61.5, -0.0001, 130, 200]).map(
    lambda seconds: NOON + seconds
)
TIMES = SECONDS.flatmap(
    lambda t: st.sampled_from([t, int(t * 1000), datetime.fromtimestamp(t, UTC), None, 9e10])
)


@given(st.lists(st.tuples(st.integers(-1, 3), st.sampled_from([1, -2, 2**62]), TIMES), max_size=12))
def test_single_events_fall_in_the_panes_of_their_times(events):
    one, many = (WindowedSketch(keep=2, clock="event", k=1) for _ in range(2))
    for key, delta, time in events:
        as_batch = outcome(many.update, [key], [delta], [time])
        assert outcome(one.update, key, delta, time) == as_batch
    assert one == many
    assert one.newest == many.newest


def test_single_arrivals_stay_in_the_pane_that_they_came_in(monkeypatch):
    clock = [NOON * 1000]
    monkeypatch.setattr(engine, "now", lambda: clock[0])
    sketch = WindowedSketch(keep=3, k=1)
    for ms in 0, 1, 59_999, 60_000, 60_001:
        clock[0] = NOON * 1000 + ms
        sketch.update(7)
    with pytest.raises(UpdateError, match="goes by arrival"):
        sketch.update(7, 1, NOON + 61)
    clock[0] += 60_000
    assert [pane.estimate for pane in sketch.history(7)] == [3, 2, 0]
