"""A cell: exact totals while they are few, and counters once those are cheaper.

The panes of a window, the groups of a sketch and the command's count of a file are all cells.
Whichever form it is in, a cell stands for the same sketch: `counters` gives it, to the bit.

Counters that are seldom changed can be *packed*, which is to compress them. New updates then wait
beside them as exact totals, until there are enough to be worth the unpacking.
"""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from sketch.arrays import INT64_MAX, Keys
from sketch.cells import exact
from sketch.cells.packed import Packed
from sketch.cells.totals import Totals, columns_of, size_of
from sketch.counters import snapshot
from sketch.engine import Engine, no_groups
from sketch.items import Item, Sign, Top
from sketch.recovery import listing
from sketch.settings import Settings
from sketch.updates.batch import Batch, gross
from sketch.updates.singles import uninterrupted

Interval = tuple[Any, ...]  # An estimate, its lower bound and its upper bound.

#: The bytes of the exact totals of about a million keys.
MILLION_KEYS = 64 * 2**20
#: Updates are added this many at a time, so that a flood goes over to counters early.
SLICE = 1 << 17
#: The most keys whose intervals a cell remembers.
REMEMBERED_KEYS = 256

_INTERVAL_BYTES = 512  # One key's remembered interval, as Python objects.
_NAME_BYTES = 128  # One key's remembered name, as Python objects.
_REMEMBERED_NAMES = 1024
#: About the most that a cell remembers of its answers.
REMEMBERED_BYTES = REMEMBERED_KEYS * _INTERVAL_BYTES + _REMEMBERED_NAMES * _NAME_BYTES


class Cell:
    """Holds open counters, or else exact totals on top of packed counters or of nothing.

    It goes over to counters once its totals take more than `exact_bytes`. It is not thread-safe.

    `bound` is at least the magnitude of every counter. It is at least the sum of the exact totals'
    magnitudes too, and fits 64 bits, so none of them can wrap.
    """

    def __init__(self, settings: Settings, exact_bytes: int) -> None:
        self.settings = settings
        self.bound = 0
        self._exact_bytes = exact_bytes
        self._totals = Totals(settings)
        self._open: Engine | None = None
        self._packed: Packed | None = None  # Never altered, so copies share it.
        self._packed_total: int | None = None
        self._tight = True  # `bound` is as low as it gets.
        self._intervals: dict[bytes, Interval] = {}
        self._packed_names: dict[int, str | None] = {}

    @classmethod
    def of_counters(cls, counters: Engine) -> Self:
        """A cell that has gone over to counters already."""
        cell = cls(counters.settings, 0)
        cell._adopt(counters, counters.bound)
        return cell

    @classmethod
    def of_totals(cls, settings: Settings, totals: Batch) -> Self:
        """A read-only cell with these totals of distinct keys. Their sum need not fit 64 bits."""
        cell = cls(settings, 0)
        cell._totals.add(columns_of(totals))
        return cell

    @property
    def is_exact(self) -> bool:
        return self._open is None and self._packed is None

    @property
    def is_packed(self) -> bool:
        return self._packed is not None

    @property
    def size(self) -> int:
        """The size of the exact totals. Counters do not grow, so they are left out."""
        return self._totals.size

    @property
    def footprint(self) -> int:
        held = _INTERVAL_BYTES * len(self._intervals) + _NAME_BYTES * len(self._packed_names)
        if self._open is not None:
            return self._open.footprint + held
        return (0 if self._packed is None else self._packed.nbytes) + self._totals.nbytes + held

    def cannot_overflow(self, moved: int) -> bool:
        """Whether the counters are sure to fit 64 bits if each moves by up to `moved`."""
        return self.bound + moved <= INT64_MAX

    def peak(self) -> int:
        """Lower `bound` as far as this form of cell allows, and return it."""
        if not self._tight and self._open is not None:
            self.bound = self._open.peak()
        elif not self._tight:
            self.bound = gross(self._totals.totals) + (self._packed.peak if self._packed else 0)
        self._tight = True
        return self.bound

    def total(self) -> int:
        """The sum of all deltas. That of packed counters is remembered, for charts over time."""
        if self._open is not None:
            return self._open.rough_total()
        if self._packed is not None and self._packed_total is None:
            self._packed_total = self._packed.unpack().rough_total()
        return (self._packed_total or 0) + exact.sum_of(self._totals.totals)

    def is_zero(self) -> bool:
        """Whether nothing is left. Packed counters are read only if totals may cancel them."""
        if self._packed is None or not self.size:
            return self.peak() == 0
        may_cancel = self.settings.scheme == "scan" or self.total() == 0  # A scan's total is rough.
        return may_cancel and self.counters().peak() == 0

    def apply(self, batch: Batch) -> None:
        """Apply all the updates, or raise `CounterOverflowError` and change nothing."""
        batch.require_groups(False)
        if not len(batch):
            return
        moved, start = gross(batch.deltas), 0
        has_names = batch.names is not None or self.settings.key_type != "text"
        if has_names and (self.cannot_overflow(moved) or self.peak() + moved <= INT64_MAX):
            while start < len(batch) and self._open is None:
                with uninterrupted():  # The table's index must agree with its rows.
                    self._add_to_totals(batch.take(slice(start, start + SLICE)))
                start += SLICE
        if start < len(batch):
            counters = self.counters()
            counters.apply(batch.take(slice(start, None)))
            self._adopt(counters, moved)

    def add(self, other: Self, weight: int) -> None:
        """Add `weight` times `other`, or raise `CounterOverflowError` and change nothing."""
        updates = other.as_updates(weight)
        if updates is not None:
            self.apply(updates)
        elif weight == 1 and other.is_packed and self.is_exact and not self.size:
            # An empty cell becomes a copy of the other, so that nothing has to be unpacked.
            vars(self).update(vars(other.copy()), _exact_bytes=self._exact_bytes)
        else:
            counters, moved = self.counters(), abs(weight) * other.bound
            counters.add(other.counters(), weight)
            self._adopt(counters, moved)

    def as_updates(self, weight: int) -> Batch | None:
        """The updates that make `weight` times the cell, if it is exact and they fit 64 bits."""
        if not self.is_exact or abs(weight) * max(self.peak(), 1) > INT64_MAX:
            return None
        return self._totals.live().scaled(weight)

    def limit_exact(self, exact_bytes: int) -> None:
        """Keep exact totals only up to this size from now on."""
        self._exact_bytes = exact_bytes
        self._switch_if_full()

    def pack(self) -> None:
        """Pack the counters if they are open, with only a sample of the lighter keys' names."""
        if self._open is not None:
            self._open.thin_names()
            self._packed = Packed.of(self._open.to_bytes(), self.peak())
            self._open = None

    def unpack(self) -> None:
        """Open the counters if they are packed."""
        if self._packed is not None:
            self._adopt(self.counters(), 0)

    def counters(self) -> Engine:
        """The cell's own counters if they are open, else new ones."""
        if self._open is not None:
            return self._open
        counters = Engine.empty(self.settings) if self._packed is None else self._packed.unpack()
        counters.apply(self._totals.live())
        return counters

    def same_counters(self, other: Self) -> bool:
        if self.is_exact and other.is_exact and self.size == other.size:
            ours = self._totals.live()
            if np.array_equal(other._totals.totals_of(ours.keys), ours.deltas):
                return True
        # Different totals can still give equal counters, as the matrix has a null space.
        return self.counters().same_counters(other.counters())

    def copy(self, decimals: int | None = None) -> Self:
        """A copy, which reads the same units with `decimals` places if that is given."""
        twin = copy.copy(self)
        twin._totals, twin._intervals = self._totals.copy(), dict(self._intervals)
        if decimals is not None:
            twin.unpack()
            twin.settings, twin._intervals = replace(self.settings, decimals=decimals), {}
        twin._open = None if twin._open is None else twin._open.copy(decimals)
        return twin

    def without_names(self) -> Self:
        """A view with no names for its counters, to be added to another cell at once."""
        twin = copy.copy(self)
        twin._open = self._open and self._open.without_names()
        twin._packed = self._packed and self._packed.without_names()
        return twin

    def dump(self) -> bytes:
        """The cell as a snapshot of its counters or, if it is exact, as a batch of its totals."""
        if self._packed is not None and self.size:
            self.unpack()
            self.pack()
        if self._packed is not None:
            return self._packed.snapshot()
        if self._open is not None:
            return self._open.to_bytes()
        totals = self._totals.live()
        return totals.take(np.lexsort(totals.keys.T)).to_bytes()

    def restore(self, data: bytes | memoryview) -> None:
        """Fill a new cell from `dump()`."""
        if snapshot.is_snapshot(data):
            if snapshot.unpack(data).settings() != self.settings:
                raise snapshot.malformed("a part has other settings than the whole")
            self.bound = Engine.from_bytes(data).peak()  # Reading it also checks it.
            self._packed = Packed.of(data, self.bound)
            return
        batch = Batch.from_bytes(self.settings, data)
        if batch.times is not None or not self.cannot_overflow(gross(batch.deltas)):
            raise snapshot.malformed("an exact part has times, or more weight than fits a counter")
        # Earlier releases measured totals otherwise, and what they kept exactly stays exact.
        self._exact_bytes = max(self._exact_bytes, size_of(self.settings, len(batch), batch.names))
        self.apply(batch)

    def select(self, group: str | None) -> Self:
        """The cell itself, since it has no groups."""
        if group is not None:
            raise no_groups()
        return self

    def top(self, limit: int | None = None, refine: bool = True, sign: Sign = "any") -> Top[Item]:
        if not self.is_exact:
            return self.counters().top(limit, refine, sign)
        query = exact.Query(*listing.check_query(self.settings, limit, refine, sign), bool(refine))
        total = exact.sum_of(self._totals.totals)
        [top] = exact.tops(self.settings, self._totals, np.zeros(1, np.int64), [total], query)
        return top

    def estimate(self, keys: Batch, remember: bool = True) -> list[Item]:
        """The total of each key. With `remember`, open counters keep their recovery for reuse."""
        if not self.is_exact:
            return self.counters().estimate(keys, remember)
        return exact.items(self.settings, replace(keys, deltas=self._totals.totals_of(keys.keys)))

    def interval(self, key: Batch) -> Interval:
        """One key's total, which is remembered for as long as counters are unchanged."""
        if self.is_exact:
            return tuple(self.estimate(key)[0].as_counted().values())
        if not self.has_interval(key):
            self.remember_intervals(key)
        return self._intervals[key.keys.tobytes()]

    def has_interval(self, key: Batch) -> bool:
        """Whether `interval` can answer without running recovery."""
        return self.is_exact or key.keys.tobytes() in self._intervals

    def remember_intervals(self, keys: Batch) -> None:
        """Remember these keys' totals. Recovery costs the same for one key as for hundreds."""
        if len(self._intervals) + len(keys) > REMEMBERED_KEYS:
            self._intervals.clear()
        for key, item in zip(keys.keys, self.estimate(keys, remember=False), strict=True):
            self._intervals[key.tobytes()] = tuple(item.as_counted().values())

    def names(self, keys: Keys) -> dict[int, str]:
        """The texts that the cell has for any of these fingerprints."""
        if self._open is not None:
            found = dict(zip(keys[:, 0].tolist(), self._open.names_of(keys) or (), strict=False))
        else:
            rows = self._totals.find(keys)
            held = self._totals.take(rows[rows >= 0])
            texts = () if held.names is None else held.names.to_pylist()
            found = self._names_in_packed(keys)
            found.update(zip(held.keys[:, 0].tolist(), texts, strict=False))
        return {key: name for key, name in found.items() if name is not None}

    def listable(self) -> Keys:
        """Every key that `top` could list without its name. Exact totals have all their names."""
        return self._totals.keys[:0] if self.is_exact else self.counters().listable()

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        """Have the counters, if any, keep these names of `needed` keys ahead of other names."""
        was_packed = self.is_packed
        self.unpack()
        if self._open is not None:
            self._open.keep_names(texts, needed)
        if was_packed:
            self.pack()

    def _add_to_totals(self, batch: Batch) -> None:
        self._totals.add(columns_of(batch))
        self.bound += gross(batch.deltas)
        self._tight, self._intervals = False, {}
        if self._totals.waste > self._totals.size // 2:
            self._totals.compact()
        self._switch_if_full()

    def _switch_if_full(self) -> None:
        """Go over to open counters if the exact totals have outgrown their limit."""
        limit = self._exact_bytes
        if self._packed is not None:
            # Packing again takes time in proportion to the size, so each update pays a fixed share.
            limit = max(self._packed.size // 3, limit // 8)
        if self.size > limit:
            self._adopt(self.counters(), 0)

    def _names_in_packed(self, keys: Keys) -> dict[int, str | None]:
        """Look names up in the packed counters.

        Misses are remembered too, because a query that lacks a name asks every pane every time.
        """
        if self._packed is None or self.settings.key_type != "text":
            return {}
        wanted, known = keys[:, 0].tolist(), self._packed_names
        if not all(key in known for key in wanted):
            earlier = known if len(known) < _REMEMBERED_NAMES else {}
            found = self._packed.names(self.settings, keys)
            known = self._packed_names = earlier | dict.fromkeys(wanted) | found
        return {key: known[key] for key in wanted}

    def _adopt(self, counters: Engine, moved: int) -> None:
        """Replace all that the cell holds by open counters, which have moved by up to `moved`."""
        self._open, self._packed, self._tight = counters, None, False
        self._intervals, self._packed_names, self._packed_total = {}, {}, None
        self.bound = min(self.bound + moved, INT64_MAX)
        if self._totals.count:
            self._totals = Totals(self.settings)
