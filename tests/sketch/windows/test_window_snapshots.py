import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from sketch.core import Sketch
from sketch.counters import snapshot
from sketch.errors import SnapshotError
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.times import now
from sketch.windows import WindowedSketch, load

GOLDEN = Path(__file__).parents[2] / "golden" / "windows-v1.snapshot"
OPTIONS = {"k": 2, "key_type": "text", "memory": "256KiB", "decimals": 1}


def example():
    """A busy pane, an empty one and a quiet one."""
    sketch = WindowedSketch("1h", 4, "event", **OPTIONS)
    for delta in 1, -1:
        sketch.update(range(6000), delta, "2024-05-17T09:30")
    sketch.update(["tea", "鍵"], [40, -2.5], "2024-05-17T09:59")
    sketch.update(["tea", ""], [2, 1], "2024-05-17T11:00")
    return sketch


def repacked(header=(), sections=list):
    envelope = snapshot.unpack(example().to_bytes())
    parts = sections([bytes(section) for section in envelope.sections])
    return snapshot.pack("windows", envelope.header | dict(header), parts)


def test_first_format_still_opens():
    sketch = WindowedSketch.from_bytes(GOLDEN.read_bytes())
    assert sketch == example()
    assert sketch.span().as_json()["to"] == "2024-05-17T12:00:00Z"
    assert [(i.key, i.estimate) for i in sketch.top()] == [("tea", 42), ("鍵", -2.5), ("", 1)]


def test_load_opens_either_kind_and_each_class_only_its_own():
    windowed, plain = example(), example().range()
    assert load(windowed.to_bytes()) == windowed
    assert load(plain.to_bytes()) == plain
    with pytest.raises(SnapshotError, match="no time window"):
        WindowedSketch.from_bytes(plain.to_bytes())


def test_panes_can_be_saved_one_by_one():
    sketch, twin = example(), WindowedSketch("1h", 4, "event", **OPTIONS)
    twin.update("replaced", 1, "2024-05-17T09:00")
    twin.top()
    for index in reversed(sketch.pane_indices()):
        twin.load_pane(index, sketch.dump_pane(index))
    twin.load_pane(0, sketch.dump_pane(index))
    assert twin == sketch
    assert twin.range() == sketch.range()


def test_dropped_pane_leaves_every_range():
    sketch = example()
    sketch.top()
    for index in 0, sketch.pane_indices()[0]:
        sketch.drop_pane(index)
    assert [(item.key, item.estimate) for item in sketch.top()] == [("tea", 2), ("", 1)]


def test_cut_or_altered_bytes_are_refused():
    data = GOLDEN.read_bytes()
    for at in range(0, len(data), 13):
        for damaged in data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]:
            with pytest.raises(SnapshotError):
                load(damaged)


def last_pane(data):
    return {"sections": lambda parts: [*parts[:-1], data]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"header": {"newest": None}}, "outside its window"),
        ({"header": {"newest": 5}}, "outside its window"),
        ({"header": {"newest": 10**30}}, "not a time"),
        ({"header": {"newest": "1"}}, "not a time"),
        ({"header": {"window": {"keep": 10**9}}}, "keep"),
        ({"header": {"window": None}}, "window"),
        ({"header": {"settings": {"k": 10**9}}}, "settings"),
        ({"header": {"extra": 1}}, "wrong fields"),
        ({"sections": lambda parts: []}, "more or fewer panes"),
        ({"sections": lambda parts: parts[:-1]}, "more or fewer panes"),
        ({"sections": lambda parts: [parts[0][:8] * 2, *parts[1:]]}, "out of order"),
        (last_pane(b""), "cut short"),
        (last_pane(Sketch(**OPTIONS, seed=1).to_bytes()), "other settings"),
        (last_pane(Batch.encode(Settings(key_type="text"), "a", 1, 0).to_bytes()), "has times"),
        (last_pane(Batch.encode(Settings(key_type="text"), [1, 1], 2**62).to_bytes()), "weight"),
    ],
)
def test_unsound_snapshot_with_a_good_checksum_is_refused(change, cause):
    with pytest.raises(SnapshotError, match=cause):
        load(repacked(**change))


def test_oversize_is_refused_before_any_pane_is_allocated():
    pane = Sketch(memory="4MiB")
    window = WindowedSketch("1s", 100, "event", memory="4MiB").window
    header = {"settings": pane.settings.as_dict(), "window": window.as_dict(), "newest": 99}
    indices = np.arange(100, dtype="<i8").tobytes()
    data = snapshot.pack("windows", header, [indices, *[pane.to_bytes()] * 100])
    tracemalloc.start()
    try:
        with pytest.raises(SnapshotError, match="over the limit of 64 MiB"):
            load(data, max_bytes=64 * 2**20)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_snapshot_from_the_future_is_refused_lest_it_expire_everything():
    sketch = example()
    sketch.advance(now() + 86_400_000)
    with pytest.raises(SnapshotError, match="in the future"):
        load(sketch.to_bytes())
