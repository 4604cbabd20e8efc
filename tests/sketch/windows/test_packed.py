import tracemalloc

import numpy as np
import pytest

from sketch.cells.packed import Packed
from sketch.core import Sketch
from sketch.errors import CounterOverflowError
from sketch.windows import WindowedSketch

PANES = 40
INTEGER = {"k": 2, "universe": 2**16, "memory": "128KiB"}
TEXT = {"k": 2, "key_type": "text", "memory": "192KiB", "name_memory": 4096}
CROWD = np.arange(100, 4100)  # Enough keys to make a pane busy.


def busy(options, panes=PANES):
    sketch = WindowedSketch("1s", panes, "event", **options)
    for second in range(panes):
        sketch.update(CROWD, 1, second)
    return sketch


@pytest.fixture
def unpackings(monkeypatch):
    seen, unpack, names = [], Packed.unpack, Packed.names
    monkeypatch.setattr(Packed, "unpack", lambda packed: seen.append(1) or unpack(packed))
    monkeypatch.setattr(Packed, "names", lambda *given: seen.append(1) or names(*given))
    return seen


@pytest.mark.long
@pytest.mark.parametrize(
    "work",
    [
        lambda sketch: sketch.history(1),
        lambda sketch: sketch.top(half_life="9s"),
        lambda sketch: sketch.changes(last=f"{sketch.window.keep // 2}s"),
        lambda sketch: sketch - sketch.copy(),
        lambda sketch: sketch == WindowedSketch.from_bytes(sketch.to_bytes()),
        lambda sketch: sketch.update(np.tile(CROWD, 2), 1, np.arange(2 * len(CROWD)) % PANES),
    ],
    ids=["history", "half-life", "changes", "subtraction", "snapshot", "late updates"],
)
def test_nothing_holds_all_the_panes_unpacked(work):
    work(busy(INTEGER, 4))  # Loading kernels allocates too.
    tracemalloc.start()
    try:
        work(sketch := busy(INTEGER))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 0.75 * PANES * sketch.plan.nbytes


@pytest.mark.parametrize("options", [INTEGER, TEXT], ids=["integer", "text"])
def test_an_unordered_stream_is_exact_and_seldom_unpacks_a_pane(options, unpackings):
    sketch, rng = busy(options, 6), np.random.default_rng(0)
    sketch.range()
    keys, deltas, seconds = rng.integers([0, -9, 0], [2**16, 9, 6], (200, 100, 3)).T
    unpackings.clear()
    for batch in zip(keys.T, deltas.T, seconds.T, strict=True):
        sketch.update(*batch)
        sketch.range()
    assert 0 < len(unpackings) < 200 / 2  # Each of the 200 batches reached four closed panes.
    whole = Sketch(**options)
    for second in range(6):
        pane = Sketch(**options)
        pane.update(CROWD)
        pane.update(keys[seconds == second], deltas[seconds == second])
        whole += pane
        assert sketch.range(start=second, end=second + 1) == pane
        assert Sketch.from_bytes(sketch.dump_pane(second)) == pane
    assert sketch.range() == whole


def test_a_closed_pane_is_saved_as_the_snapshot_of_a_plain_sketch():
    plain = Sketch(**TEXT)
    plain.update(CROWD)
    assert busy(TEXT, 3).dump_pane(0) == plain.to_bytes()


def test_history_and_copies_follow_late_updates_separately():
    sketch = busy(INTEGER, 3)
    sketch.update(1, 9000, 0)
    sketch.history(1)
    twin = sketch.copy()
    sketch.update(1, -4000, 0)
    found = [each.history(1)[0].estimate for each in (sketch, twin)]
    assert found == pytest.approx([5000, 9000], abs=50)


def test_a_name_that_no_pane_has_is_not_searched_for_again(unpackings):
    sketch, too_long = busy(TEXT, 4), "x" * 2000
    sketch.update([too_long, *map(str, CROWD)], [10**6, *[1] * len(CROWD)], 0)
    assert sketch.top(1)[0].key is None
    unpackings.clear()
    assert sketch.top(1)[0].key is None
    assert not unpackings
    sketch.update(too_long, 1, 1)
    assert sketch.top(1)[0].key == too_long


def test_packed_panes_take_supplied_names_and_stay_packed():
    sketch = busy(TEXT, 4)
    for second in range(4):
        sketch.update(CROWD[3:], -1, second)
    sketch = WindowedSketch.from_bytes(sketch.to_bytes())
    assert None in [item.key for item in sketch.top()]
    sketch.add_names(CROWD)
    restored = WindowedSketch.from_bytes(sketch.to_bytes())
    assert [item.key for item in restored.top(end=1)] == ["100", "101", "102"]
    assert sketch._engine.ring.panes[0].is_packed


def test_a_late_update_that_would_overflow_a_packed_pane_is_refused():
    sketch = busy(INTEGER, 3)
    sketch.update(1, 2**62, 0)
    sketch = WindowedSketch.from_bytes(before := sketch.to_bytes())
    sketch.update([1, 1], [5, -5], 0)
    sketch.peak()
    with pytest.raises(CounterOverflowError):
        sketch.update(1, 2**62, 0)
    assert sketch.to_bytes() == before
