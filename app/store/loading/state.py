"""A sketch as of a point in each shard's log. All of this is computation, run in threads.

A checkpoint holds the parts that `sketch.parts` cuts a sketch into, which are called panes here.
Windows are frozen here: they move on when Redis's clock says so, never by this machine's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from app.store.loading.verification import Entry
from app.store.redis.formats import Blob, Kind, Manifest, Mark, token
from app.store.redis.shard import Head
from app.store.values import Spec
from sketch import parts
from sketch.core import Sketch, engine_of
from sketch.updates.batch import Batch
from sketch.windows import AnySketch, WindowedSketch, inside


@dataclass
class Cursor:
    """How far one shard's log is applied, and how the result differs from its checkpoints."""

    mark: Mark
    # By pane, the blob that holds just what this shard has added to it; None once that has changed.
    stored: dict[int, Blob | None]
    # By pane, the number of an entry that is no older than its last change.
    changed: dict[int, int] = field(default_factory=dict)
    # `changed` knows only of the entries after this one.
    changed_since: int = 0
    # The blobs that entries name, with the number of each entry.
    blobs: dict[Blob, int] = field(default_factory=dict)

    def is_saved(self, manifest: Manifest, pane: int) -> bool:
        """Whether this checkpoint has the pane as it is now."""
        if pane not in manifest.panes:
            return False
        if manifest.mark.seq < self.changed_since:  # A failover has undone a later checkpoint.
            return self.agrees(manifest, pane)
        return self.changed.get(pane, 0) <= manifest.mark.seq

    def agrees(self, manifest: Manifest, pane: int) -> bool:
        if pane in self.stored:
            return pane in manifest.panes and manifest.panes[pane] == self.stored[pane]
        return pane not in manifest.panes


class Draft(NamedTuple):
    """A checkpoint to publish, the blobs that it adds, and those of the entries that it covers."""

    manifest: Manifest
    uploads: dict[Blob, bytes]
    folded: list[Blob]


@dataclass
class State:
    """The sum of some shards of a sketch."""

    spec: Spec
    sketch: AnySketch
    cursors: list[Cursor]
    _pruned_at: int | None = None  # What `newest` was when expired panes were last forgotten.

    @classmethod
    def restore(
        cls, spec: Spec, manifest: Manifest, panes: Mapping[int, bytes], now: int | None = None
    ) -> Self:
        """One shard, as of its checkpoint. `now` is the pane that a window has reached since."""
        newest = manifest.newest
        if spec.window and spec.window.clock == "arrival" and newest is not None:
            # Version 1 noted its own clock in the manifest, and that may have been ahead.
            newest = None if now is None else min(newest, now)
        cursors = [Cursor(manifest.mark, dict(manifest.panes), changed_since=manifest.mark.seq)]
        return cls(spec, parts.restore(spec.settings, spec.window, newest, panes), cursors)

    @property
    def loaded(self) -> set[int]:
        return set(parts.indices(self.sketch)) - parts.absent(self.sketch)

    @property
    def newest(self) -> int | None:
        return self.sketch.newest if isinstance(self.sketch, WindowedSketch) else None

    def advance(self, pane: int | None) -> None:
        if pane is not None and isinstance(self.sketch, WindowedSketch):
            self.sketch.advance(self.sketch.window.grid.start(pane))

    def prune(self, heads: Sequence[Head]) -> None:
        """Forget the entries that are folded and the panes that have expired."""
        newest, window = self.newest, self.spec.window
        for cursor, head in zip(self.cursors, heads, strict=True):
            cursor.changed = {p: seq for p, seq in cursor.changed.items() if seq > head.base_seq}
            cursor.changed_since = max(cursor.changed_since, head.base_seq)
            cursor.blobs = {b: seq for b, seq in cursor.blobs.items() if seq > head.base_seq}
            if window and newest is not None and newest != self._pruned_at:
                keeps = window.tiers.keeps
                cursor.stored = {p: b for p, b in cursor.stored.items() if keeps(p, newest)}
        self._pruned_at = newest

    def rewind(self, manifests: Sequence[Manifest]) -> set[int]:
        """Keep, and return, only the panes that are the same in these checkpoints of its shards."""
        assert isinstance(self.sketch, WindowedSketch)
        pairs, kept = list(zip(self.cursors, manifests, strict=True)), set()
        absent = parts.absent(self.sketch)
        for pane in self.sketch.pane_indices():
            if pane not in absent and all(c.agrees(manifest, pane) for c, manifest in pairs):
                kept.add(pane)
            else:
                self.sketch.drop_pane(pane)
        absent.clear()
        self.cursors, self._pruned_at = [], None
        return kept

    def absorb(self, other: Self) -> None:
        _add(self.sketch, other.sketch, 1)
        parts.absent(self.sketch).update(parts.absent(other.sketch))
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
                other = other.freeze() if isinstance(other, WindowedSketch) else other
                changed.update(parts.indices(other))
                _add(self.sketch, other, 1 if entry.kind == Kind.ADD else -1)
            if entry.blob:
                cursor.blobs[entry.blob] = entry.mark.seq
        changed |= self._apply_batches(batches)
        cursor.mark = entries[-1].mark
        cursor.changed |= dict.fromkeys(changed, cursor.mark.seq)
        cursor.stored |= dict.fromkeys(changed)

    def with_entry(self, entry: Entry) -> AnySketch:
        """A copy of the sketch if `entry` came next; `CounterOverflowError` if it would not fit."""
        trial = State(self.spec, self.sketch.copy(), [])
        trial.apply(Cursor(entry.mark, {}), [entry])
        return trial.sketch

    def draft(self, old: Manifest) -> Draft:
        """The checkpoint of one shard that follows `old`, and shares its unchanged parts."""
        [cursor] = self.cursors
        panes, uploads, changed = {}, {}, []
        for index in parts.indices(self.sketch):
            is_saved = cursor.is_saved(old, index)
            if is_saved and not parts.is_thinned_since(self.sketch, index, old.newest):
                panes[index] = old.panes[index]
            else:
                changed.append(index)
        for index, data in zip(changed, parts.dump(self.sketch, changed), strict=True):
            panes[index] = Blob.of(data)
            uploads[panes[index]] = data
        cursor.stored = dict(panes)
        return Draft(Manifest(token(), cursor.mark, panes, self.newest), uploads, [*cursor.blobs])

    def _apply_batches(self, batches: list[Batch]) -> set[int]:
        if not any(batches):
            return set()
        batch = Batch.concat(batches)
        inside(self.sketch).apply(batch)
        return parts.changed_by(self.sketch, batch)


def _add(ours: AnySketch, theirs: AnySketch, weight: int) -> None:
    if isinstance(ours, Sketch) and isinstance(theirs, Sketch):
        engine_of(ours).add(engine_of(theirs), weight)
    else:
        assert isinstance(ours, WindowedSketch) and isinstance(theirs, WindowedSketch)
        ours.add(theirs, weight)
