"""One pane: its updates themselves while it is quiet, and counters once those are cheaper."""

import copy
from typing import Any, Self

import numpy as np

from sketch.arrays import INT64_MAX, Keys
from sketch.counters import snapshot
from sketch.engine import Engine
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount

Totals = tuple[Any, ...]  # An estimate, its lower and its upper bound.

REMEMBERED_KEYS = 256

_TOTALS_BYTES = 512  # One key's remembered totals, as Python objects.
_LOOSE_PIECES = 64  # Each costs some hundred bytes of objects, however few its updates.
_SLICE = 1 << 17  # Updates combined at a time, so that a flood tips the pane over early.


class Pane:
    """Holds either `sketch` or a list of batches, which are private and never altered.

    `bound` is at least the magnitude of every counter. In a quiet pane it is at least the sum of
    |delta| too, and fits 64 bits, so combining its updates cannot wrap.
    """

    def __init__(self, settings: Settings, quiet_bytes: int) -> None:
        self.settings = settings
        self.sketch: Engine | None = None
        self.bound = 0
        self._quiet_bytes = quiet_bytes
        self._pieces: list[Batch] = []
        self._bytes = 0
        self._combined_bytes = 0
        self._settled = True  # The pieces are combined, and `bound` is as low as it gets.
        self._totals: dict[bytes, Totals] = {}

    def has_room(self, weight: int) -> bool:
        """Whether counters that move by up to `weight` certainly cannot overflow."""
        return self.bound + weight <= INT64_MAX

    def apply(self, batch: Batch) -> None:
        """All or nothing. It can only fail unless `has_room(gross(batch))`."""
        weight = gross(batch)
        if self.sketch is None and self.has_room(weight):
            for start in range(0, len(batch), _SLICE):
                self._hold(batch.take(slice(start, start + _SLICE)))
                if self.sketch is not None:
                    self._count(batch.take(slice(start + _SLICE, None)))
                    return
        else:
            self._count(batch)

    def add(self, other: "Pane", weight: int) -> None:
        """All or nothing. It can only fail unless `has_room(|weight| × other.bound)`."""
        updates = other.weighted(weight)
        if updates is not None:
            self.apply(updates)
            return
        sketch, moved = self.counters(), abs(weight) * other.bound
        sketch.add(other.counters(), weight)
        self._adopt(sketch, moved)

    def weighted(self, weight: int) -> Batch | None:
        """A quiet pane's net updates times `weight`; None if it is busy or those would not fit."""
        if self.sketch is not None:
            return None
        updates = self._updates()
        if abs(weight) * max(self.bound, 1) > INT64_MAX:
            return None
        return updates.scaled(weight)

    def counters(self) -> Engine:
        """The pane's own sketch if it is busy, else a new one."""
        if self.sketch is not None:
            return self.sketch
        sketch = Engine.empty(self.settings)
        for piece in self._pieces:
            sketch.apply(piece)
        return sketch

    def totals(self, key: Batch) -> Totals:
        """One key's total: exact in a quiet pane, and remembered while a busy one is unchanged."""
        if self.sketch is None:
            updates = self._updates()
            units = updates.deltas[(updates.keys == key.keys).all(axis=1)].sum()
            return (to_amount(int(units), self.settings.decimals),) * 3
        if not self.knows(key):
            self.learn(key)
        return self._totals[key.keys.tobytes()]

    def knows(self, key: Batch) -> bool:
        """Whether `totals` can answer without running recovery."""
        return self.sketch is None or key.keys.tobytes() in self._totals

    def learn(self, keys: Batch) -> None:
        """Remember these keys' totals. Recovery costs the same for one key as for hundreds."""
        if len(self._totals) + len(keys) > REMEMBERED_KEYS:
            self._totals.clear()
        items = self.counters().estimate(keys, remember=False)
        for key, item in zip(keys.keys, items, strict=True):
            self._totals[key.tobytes()] = tuple(item.as_counted().values())

    def names(self, keys: Keys) -> dict[int, str]:
        """The texts that the pane has for any of these fingerprints."""
        if self.sketch is not None:
            names = self.sketch.names_of(keys)
        else:
            updates = self._updates()
            updates = updates.take(np.isin(updates.keys[:, 0], keys))
            keys, names = updates.keys, None if updates.names is None else updates.names.to_pylist()
        found = zip(keys[:, 0].tolist(), names or (), strict=False)
        return {key: name for key, name in found if name is not None}

    def peak(self) -> int:
        """`bound`, made as tight as this form of pane allows."""
        if self.sketch is None:
            self._updates()
        elif not self._settled:
            self.bound, self._settled = self.sketch.peak(), True
        return self.bound

    def same_counters(self, other: "Pane") -> bool:
        if self.sketch is None and other.sketch is None:
            difference = Batch.concat([self._updates(), other._updates().scaled(-1)])
            if len(difference.combined()) == 0:
                return True
        # Unlike updates can still give equal counters: the matrix has a null space.
        return self.counters().same_counters(other.counters())

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.sketch = None if self.sketch is None else self.sketch.copy()
        twin._pieces, twin._totals = list(self._pieces), dict(self._totals)
        return twin

    @property
    def footprint(self) -> int:
        if self.sketch is None:
            return self._bytes
        return self.sketch.footprint + _TOTALS_BYTES * len(self._totals)

    def dump(self) -> bytes:
        """A plain snapshot or a packed batch; only the first starts with the snapshot's magic."""
        if self.sketch is not None:
            return self.sketch.to_bytes()
        updates = self._updates()
        return updates.take(np.lexsort(updates.keys.T)).to_bytes()

    def restore(self, data: bytes | memoryview) -> None:
        """Fill a new pane from `dump()`."""
        if is_busy(data):
            sketch = Engine.from_bytes(bytes(data))
            self._adopt(sketch, sketch.peak())
            return
        batch = Batch.from_bytes(self.settings, data)
        if batch.times is not None or not self.has_room(gross(batch)):
            raise snapshot.malformed("a quiet pane has times, or more weight than a counter holds")
        self._pieces, self._settled = [batch], False
        self._updates()

    def _hold(self, batch: Batch) -> None:
        self._pieces.append(batch.copy())
        self._bytes += batch.nbytes
        self.bound += gross(batch)
        self._settled = False
        if len(self._pieces) > _LOOSE_PIECES:
            self._pieces[1:] = [Batch.concat(self._pieces[1:])]
        # Combining whenever the size has doubled costs each update a constant share.
        if self._bytes > 2 * self._combined_bytes + min(self._quiet_bytes, 1 << 14):
            self._updates()
        if self._combined_bytes > self._quiet_bytes:
            self._adopt(self.counters(), 0)

    def _updates(self) -> Batch:
        """A quiet pane's net updates, each key once."""
        if not self._pieces:
            self._pieces = [Batch.encode(self.settings, [])]
        if not self._settled:
            # The copy lets go of the room that combining set aside for every duplicate.
            updates = Batch.concat(self._pieces).combined().copy()
            self._pieces, self._settled = [updates], True
            self._bytes = self._combined_bytes = updates.nbytes
            self.bound = gross(updates)
        return self._pieces[0]

    def _count(self, batch: Batch) -> None:
        sketch = self.counters()
        sketch.apply(batch)
        self._adopt(sketch, gross(batch))

    def _adopt(self, sketch: Engine, moved: int) -> None:
        self.sketch, self._pieces, self._totals, self._settled = sketch, [], {}, False
        self.bound = min(self.bound + moved, INT64_MAX)


def is_busy(dump: bytes | memoryview) -> bool:
    return bytes(dump[: len(snapshot.MAGIC)]) == snapshot.MAGIC


def gross(batch: Batch) -> int:
    """The sum of |delta|, exactly."""
    rough = batch.gross
    if rough < 2**53:
        return int(rough)
    high, low = np.divmod(np.abs(batch.deltas), 2**32)
    return (int(high.sum()) << 32) + int(low.sum(dtype=np.uint64))
