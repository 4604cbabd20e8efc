"""A sketch as of a point in each shard's log. All of this is computation, run in threads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from app.store.formats import Blob, Kind, Manifest, Mark
from app.store.reading import Entry
from app.store.values import Spec
from sketch.batch import Batch
from sketch.core import Sketch
from sketch.windows import WindowedSketch

AnySketch = Sketch | WindowedSketch


@dataclass
class Cursor:
    """How far one shard's log is applied, and what its next checkpoint must rewrite and release."""

    mark: Mark
    changed: dict[int, int] = field(
        default_factory=dict
    )  # By pane: an entry no older than its last.
    blobs: dict[Blob, int] = field(default_factory=dict)  # The entry that names each.

    def forget(self, base_seq: int) -> None:
        """Drop what a checkpoint covers."""
        self.changed = {pane: seq for pane, seq in self.changed.items() if seq > base_seq}
        self.blobs = {blob: seq for blob, seq in self.blobs.items() if seq > base_seq}


@dataclass
class State:
    """The sum of some shards of a sketch."""

    spec: Spec
    sketch: AnySketch
    cursors: list[Cursor]

    @classmethod
    def restore(cls, spec: Spec, manifest: Manifest, panes: Mapping[int, bytes]) -> Self:
        """One shard, as of its checkpoint."""
        cursors = [Cursor(manifest.mark)]
        if spec.window is None:
            plain = Sketch.from_bytes(panes[0]) if panes else Sketch.of(spec.settings)
            return cls(spec, plain, cursors)
        windowed = WindowedSketch.of(spec.settings, spec.window)
        state = cls(spec, windowed, cursors)
        state.advance(manifest.newest)
        for index, data in panes.items():
            windowed.load_pane(index, data)
        return state

    @property
    def newest(self) -> int | None:
        return self.sketch.newest if isinstance(self.sketch, WindowedSketch) else None

    def advance(self, pane: int | None) -> None:
        if pane is not None and isinstance(self.sketch, WindowedSketch):
            self.sketch.advance(pane * self.sketch.window.pane_ms)

    def absorb(self, other: Self) -> None:
        _add(self.sketch, other.sketch, 1)
        self.cursors += other.cursors

    def apply(self, cursor: Cursor, entries: Sequence[Entry]) -> None:
        """Apply the next entries of one shard, neighbouring batches as one.

        Every prefix of the log is known to fit the counters, so the order is kept.
        """
        batches: list[Batch] = []
        changed: set[int] = set()
        for entry in entries:
            if entry.kind in (Kind.BATCH, Kind.LARGE_BATCH):
                batches.append(Batch.from_bytes(self.spec.settings, entry.data))
            else:
                changed |= self._apply_batches(batches)
                batches = []
                other = type(self.sketch).from_bytes(bytes(entry.data))
                changed.update(_panes(other))
                _add(self.sketch, other, 1 if entry.kind == Kind.ADD else -1)
            if entry.blob:
                cursor.blobs[entry.blob] = entry.mark.seq
        changed |= self._apply_batches(batches)
        cursor.mark = entries[-1].mark
        cursor.changed |= dict.fromkeys(changed, cursor.mark.seq)

    def peak_with(self, entry: Entry) -> int:
        """The largest counter if `entry` came next; `CounterOverflowError` if it would not fit."""
        trial = State(self.spec, self.sketch.copy(), [])
        trial.apply(Cursor(entry.mark), [entry])
        return trial.sketch.peak()

    def draft(self, old: Manifest) -> dict[int, Blob | bytes]:
        """The panes of one shard's next checkpoint: as `old` has them, or new bytes."""
        [cursor], sketch = self.cursors, self.sketch
        if isinstance(sketch, Sketch):
            return {0: sketch.to_bytes()}
        return {
            pane: old.panes[pane]
            if pane in old.panes and cursor.changed.get(pane, 0) <= old.mark.seq
            else sketch.dump_pane(pane)
            for pane in sketch.pane_indices()
        }

    def _apply_batches(self, batches: list[Batch]) -> set[int]:
        if not any(batches):
            return set()
        batch = Batch.concat(batches)
        self.sketch.apply(batch)
        if batch.times is None or self.spec.window is None:
            return {0}
        # Logged batches are sorted by time, so the first of each run of equal times will do.
        firsts = batch.times[np.diff(batch.times, prepend=batch.times[0] - 1) != 0]
        return set((firsts // self.spec.window.pane_ms).tolist())


def _panes(sketch: AnySketch) -> list[int]:
    return sketch.pane_indices() if isinstance(sketch, WindowedSketch) else [0]


def _add(ours: AnySketch, theirs: AnySketch, weight: int) -> None:
    if isinstance(ours, Sketch) and isinstance(theirs, Sketch):
        ours.add(theirs, weight)
    else:
        assert isinstance(ours, WindowedSketch) and isinstance(theirs, WindowedSketch)
        ours.add(theirs, weight)
