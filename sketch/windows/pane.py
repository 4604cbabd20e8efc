"""One pane: its updates themselves while it is quiet, and counters once those are cheaper.

A busy pane that has closed keeps its counters packed. Late updates wait beside them just as a quiet
pane's do, until there are enough to be worth the unpacking.
"""

import copy
from typing import Any, Self

import numpy as np
import pyarrow as pa

from sketch.arrays import INT64_MAX, Keys, keys_in
from sketch.counters import snapshot
from sketch.engine import Engine
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount
from sketch.windows.packed import Packed

Totals = tuple[Any, ...]  # An estimate, its lower and its upper bound.

REMEMBERED_KEYS = 256

_TOTALS_BYTES = 512  # One key's remembered totals, as Python objects.
_NAME_BYTES = 128  # One key's remembered name, likewise.
_REMEMBERED_NAMES = 1024
_LOOSE_PIECES = 64  # Each costs some hundred bytes of objects, however few its updates.
_SLICE = 1 << 17  # Updates combined at a time, so that a flood tips the pane over early.


class Pane:
    """Either an open sketch, or a list of batches on top of a packed sketch or of nothing.

    The batches and the packed sketch are never altered, so copies share them. `bound` is at least
    the magnitude of every counter. It is at least the batches' sum of |delta| too, and fits 64
    bits, so combining them cannot wrap.
    """

    def __init__(self, settings: Settings, quiet_bytes: int) -> None:
        self.settings = settings
        self.bound = 0
        self._sketch: Engine | None = None
        self._packed: Packed | None = None
        self._quiet_bytes = quiet_bytes
        self._pieces: list[Batch] = []
        self._bytes = 0
        self._combined_bytes = 0
        self._settled = True  # The pieces are combined, and `bound` is as low as it gets.
        self._totals: dict[bytes, Totals] = {}
        self._packed_names: dict[int, str | None] = {}

    @property
    def is_quiet(self) -> bool:
        return self._sketch is None and self._packed is None

    @property
    def is_packed(self) -> bool:
        return self._packed is not None

    def pack(self) -> None:
        """Pack the counters if they are open."""
        if self._sketch is not None:
            self._packed = Packed.of(self._sketch.to_bytes(), self.peak())
            self._sketch = None

    def unpack(self) -> None:
        """Open the counters if they are packed."""
        if self._packed is not None:
            self._adopt(self.counters(), 0)

    def has_room(self, weight: int) -> bool:
        """Whether counters that move by up to `weight` certainly cannot overflow."""
        return self.bound + weight <= INT64_MAX

    def apply(self, batch: Batch) -> None:
        """All or nothing. It can only fail unless `has_room(gross(batch))`."""
        weight = gross(batch)
        if self._sketch is None and self.has_room(weight):
            for start in range(0, len(batch), _SLICE):
                self._hold(batch.take(slice(start, start + _SLICE)))
                if self._sketch is not None:
                    self._count(batch.take(slice(start + _SLICE, None)))
                    return
        else:
            self._count(batch)

    def add(self, other: "Pane", weight: int) -> None:
        """All or nothing. It can only fail unless `has_room(|weight| × other.bound)`."""
        updates = other.weighted(weight)
        if updates is not None:
            self.apply(updates)
        elif weight == 1 and other.is_packed and self.is_quiet and self.bound == 0:
            vars(self).update(vars(other.copy()))
        else:
            sketch, moved = self.counters(), abs(weight) * other.bound
            sketch.add(other.counters(), weight)
            self._adopt(sketch, moved)

    def weighted(self, weight: int) -> Batch | None:
        """A quiet pane's net updates times `weight`; None if it is busy or those would not fit."""
        if not self.is_quiet:
            return None
        updates = self._updates()
        if abs(weight) * max(self.bound, 1) > INT64_MAX:
            return None
        return updates.scaled(weight)

    def counters(self) -> Engine:
        """The pane's own sketch if it is open, else a new one."""
        if self._sketch is not None:
            return self._sketch
        sketch = Engine.empty(self.settings) if self._packed is None else self._packed.unpack()
        if self._pieces:
            sketch.apply(Batch.concat(self._pieces))
        return sketch

    def totals(self, key: Batch) -> Totals:
        """One key's total: exact in a quiet pane, and remembered while a busy one is unchanged."""
        if self.is_quiet:
            updates = self._updates()
            units = updates.deltas[(updates.keys == key.keys).all(axis=1)].sum()
            return (to_amount(int(units), self.settings.decimals),) * 3
        if not self.knows(key):
            self.learn(key)
        return self._totals[key.keys.tobytes()]

    def knows(self, key: Batch) -> bool:
        """Whether `totals` can answer without running recovery."""
        return self.is_quiet or key.keys.tobytes() in self._totals

    def learn(self, keys: Batch) -> None:
        """Remember these keys' totals. Recovery costs the same for one key as for hundreds."""
        if len(self._totals) + len(keys) > REMEMBERED_KEYS:
            self._totals.clear()
        items = self.counters().estimate(keys, remember=False)
        for key, item in zip(keys.keys, items, strict=True):
            self._totals[key.tobytes()] = tuple(item.as_counted().values())

    def names(self, keys: Keys) -> dict[int, str]:
        """The texts that the pane has for any of these fingerprints."""
        if self._sketch is not None:
            found = _names_in(self._sketch, keys)
        else:
            updates = self._updates()
            updates = updates.take(keys_in(updates.keys[:, 0], keys))
            texts = () if updates.names is None else updates.names.to_pylist()
            found = self._names_in_packed(keys)
            found.update(zip(updates.keys[:, 0].tolist(), texts, strict=False))
        return {key: name for key, name in found.items() if name is not None}

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        """As `Engine.keep_names`. A quiet pane has all its names already."""
        closed = self.is_packed
        self.unpack()
        if self._sketch is not None:
            self._sketch.keep_names(texts, needed)
        if closed:
            self.pack()

    def peak(self) -> int:
        """`bound`, made as tight as this form of pane allows."""
        if self._sketch is None:
            self._updates()
        elif not self._settled:
            self.bound, self._settled = self._sketch.peak(), True
        return self.bound

    def same_counters(self, other: "Pane") -> bool:
        if self.is_quiet and other.is_quiet:
            difference = Batch.concat([self._updates(), other._updates().scaled(-1)])
            if len(difference.combined()) == 0:
                return True
        # Unlike updates can still give equal counters: the matrix has a null space.
        return self.counters().same_counters(other.counters())

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._sketch = None if self._sketch is None else self._sketch.copy()
        twin._pieces, twin._totals = list(self._pieces), dict(self._totals)
        return twin

    @property
    def footprint(self) -> int:
        remembered = _TOTALS_BYTES * len(self._totals) + _NAME_BYTES * len(self._packed_names)
        if self._sketch is not None:
            return self._sketch.footprint + remembered
        return (0 if self._packed is None else len(self._packed.data)) + self._bytes + remembered

    def dump(self) -> bytes:
        """A plain snapshot or a packed batch; only the first starts with the snapshot's magic."""
        if self._packed is not None and any(self._pieces):
            self.unpack()
            self.pack()
        if self._packed is not None:
            return self._packed.snapshot()
        if self._sketch is not None:
            return self._sketch.to_bytes()
        updates = self._updates()
        return updates.take(np.lexsort(updates.keys.T)).to_bytes()

    def restore(self, data: bytes | memoryview) -> None:
        """Fill a new pane from `dump()`."""
        if is_busy(data):
            self.bound = Engine.from_bytes(data).peak()  # Which also proves it sound.
            self._packed = Packed.of(data, self.bound)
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
        self._settled, self._totals = False, {}
        if len(self._pieces) > _LOOSE_PIECES:
            self._pieces[1:] = [Batch.concat(self._pieces[1:])]
        room = self._quiet_bytes
        if self._packed is not None:
            # Packing again takes time in proportion to the size, so each update pays a fixed share.
            room = max(self._packed.size // 6, room // 8)
        # Combining whenever the size has doubled costs each update a constant share.
        if self._bytes > 2 * self._combined_bytes + min(room, 1 << 14):
            self._updates()
        if self._combined_bytes > room:
            self._adopt(self.counters(), 0)

    def _updates(self) -> Batch:
        """The net updates of the batches, each key once."""
        if not self._pieces:
            self._pieces = [Batch.encode(self.settings, [])]
        if not self._settled:
            # The copy lets go of the room that combining set aside for every duplicate.
            updates = Batch.concat(self._pieces).combined().copy()
            self._pieces, self._settled = [updates], True
            self._bytes = self._combined_bytes = updates.nbytes
            self.bound = gross(updates) + (0 if self._packed is None else self._packed.peak)
        return self._pieces[0]

    def _names_in_packed(self, keys: Keys) -> dict[int, str | None]:
        """Remembered, found or not: a query that lacks a name asks every pane, every time."""
        if self._packed is None:
            return {}
        wanted, known = keys[:, 0].tolist(), self._packed_names
        if not all(key in known for key in wanted):
            earlier = known if len(known) < _REMEMBERED_NAMES else {}
            known = self._packed_names = earlier | _names_in(self._packed.unpack(), keys)
        return {key: known[key] for key in wanted}

    def _count(self, batch: Batch) -> None:
        sketch = self.counters()
        sketch.apply(batch)
        self._adopt(sketch, gross(batch))

    def _adopt(self, sketch: Engine, moved: int) -> None:
        self._sketch, self._packed, self._pieces, self._settled = sketch, None, [], False
        self._bytes = self._combined_bytes = 0
        self._totals, self._packed_names = {}, {}
        self.bound = min(self.bound + moved, INT64_MAX)


def _names_in(sketch: Engine, keys: Keys) -> dict[int, str | None]:
    return dict(zip(keys[:, 0].tolist(), sketch.names_of(keys) or (), strict=False))


def is_busy(dump: bytes | memoryview) -> bool:
    return bytes(dump[: len(snapshot.MAGIC)]) == snapshot.MAGIC


def gross(batch: Batch) -> int:
    """The sum of |delta|, exactly."""
    rough = batch.gross
    if rough < 2**53:
        return int(rough)
    high, low = np.divmod(np.abs(batch.deltas), 2**32)
    return (int(high.sum()) << 32) + int(low.sum(dtype=np.uint64))
