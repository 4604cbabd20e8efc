"""A sketch of any kind as a store sees it: numbered parts that are saved one by one, and a size.

A window's parts are its panes. A grouped sketch without a window has a part for each bucket of
groups. Any other sketch is the single part 0. This is not a public interface.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sketch.cells import stored
from sketch.cells.engine import CellEngine, groups_of
from sketch.cells.groups import Groups
from sketch.cells.state import restored_size
from sketch.core import Sketch, engine_of, sketch_around
from sketch.counters import snapshot
from sketch.settings import Settings
from sketch.updates import groups as grouping
from sketch.updates.batch import Batch
from sketch.windows import AnySketch, Window, WindowedSketch
from sketch.windows.ring import AbsentPanesError
from sketch.windows.windowed import ring_of


def restore(
    settings: Settings, window: Window | None, newest: int | None, parts: Mapping[int, bytes]
) -> AnySketch:
    """The sketch that has these parts. A window is frozen at the pane `newest`, or a later one.

    It has no limit on its size. A store checks that before it takes a write, and must then be able
    to apply whatever it has taken.
    """
    if window:
        windowed = WindowedSketch.of(settings, window).freeze()
        ring_of(windowed).limit = None
        if newest is not None:
            windowed.advance(window.grid.start(newest))
        for index, data in parts.items():
            windowed.load_pane(index, data)
        return windowed
    if not settings.grouped:
        return Sketch.from_bytes(parts[0]) if parts else Sketch(**settings.as_dict())
    groups = Groups(settings)
    for data in parts.values():
        stored.add_to(groups, snapshot.unpack(data))
    engine = CellEngine(groups)
    engine.limit = None
    return sketch_around(engine)


def is_possible(settings: Settings, window: Window | None, newest: int | None, index: int) -> bool:
    """Whether a sketch can have this part."""
    if window:
        return newest is not None and window.tiers.keeps(index, newest)
    return index in range(stored.BUCKETS if settings.grouped else 1)


def absent(sketch: AnySketch) -> set[int]:
    """The sketch's own set of the parts that are yet to be loaded, for a store to change.

    Only a window works without some. It takes updates for them, but raises `AbsentPanesError`
    rather than read them.
    """
    return ring_of(sketch).absent if isinstance(sketch, WindowedSketch) else set()


def require_all(sketch: AnySketch) -> None:
    if missing := absent(sketch):
        raise AbsentPanesError(set(missing))


def indices(sketch: AnySketch) -> list[int]:
    """The numbers of the parts that the sketch has, including any that are `absent`."""
    if isinstance(sketch, WindowedSketch):
        return sorted({*sketch.pane_indices(), *absent(sketch)})
    return stored.buckets_in_use(_groups(sketch)) if sketch.settings.grouped else [0]


def dump(sketch: AnySketch, wanted: Sequence[int]) -> Iterator[bytes]:
    """The bytes of each of these parts. Nothing may change the sketch until the last is taken."""
    if isinstance(sketch, WindowedSketch):
        ring_of(sketch).require(wanted)
        return map(sketch.dump_pane, wanted)
    if sketch.settings.grouped:
        return stored.dump_buckets(_groups(sketch), wanted)
    return (sketch.to_bytes() for _ in wanted)


def changed_by(sketch: AnySketch, batch: Batch) -> set[int]:
    """The parts that `batch` changes. For a window, its updates must have been admitted."""
    if isinstance(sketch, WindowedSketch) and batch.times is not None:
        # Logged batches are mostly sorted by time, and the first of a run of equal times will do.
        firsts = batch.times[np.diff(batch.times, prepend=batch.times[0] - 1) != 0]
        ticks = set(sketch.window.grid.panes_at(firsts).tolist())
        return {pane for tick in ticks for pane in sketch.window.tiers.panes_at(tick)}
    if batch.groups is None:
        return {0}
    return stored.buckets_of(sketch.settings, grouping.trimmed(batch.groups).dictionary)


def is_thinned_since(sketch: AnySketch, index: int, newest: int | None) -> bool:
    """Whether a pane of text keys has closed since its window was at `newest`.

    A pane that closes drops most names of its lighter keys, so it is smaller if it is saved again.
    """
    if not isinstance(sketch, WindowedSketch) or sketch.settings.key_type != "text":
        return False
    tiers, now = sketch.window.tiers, sketch.newest
    if newest is None or now is None:
        return False
    return tiers.is_open(index, newest) and not tiers.is_open(index, now)


def size(sketch: AnySketch) -> int:
    """What `group_memory` limits. It is 0 without groups, and leaves out `absent` parts."""
    if not sketch.settings.grouped:
        return 0
    return sketch.nbytes if isinstance(sketch, Sketch) else ring_of(sketch).size


def size_of_dump(settings: Settings, data: bytes) -> int:
    """About the `size` of a part, before any memory is spent on restoring it."""
    return restored_size(settings, data) if settings.grouped else 0


def _groups(sketch: Sketch) -> Groups:
    """The groups of a sketch that no other thread changes."""
    engine = engine_of(sketch)
    assert isinstance(engine, CellEngine)
    with engine.held() as state:
        return groups_of(state)
