"""The state of a sketch with fields. Each record is counted many times, in three cells.

- `values` counts it under each named form of each of its values (see `updates/forms.py`).
- `pairs` counts it under each pair of forms from different fields, and each of its IPv4 subnets.
- `lots` counts it once, in one of a few lots chosen by its hash. The lots are always exact. They
  add up to the total, and their scatter shows how large a change chance alone would make.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import pyarrow as pa

from sketch.arrays import INT64_MAX, Ints, Keys
from sketch.cells.cell import Cell
from sketch.counters import overflow, snapshot
from sketch.errors import QueryError, UpdateError
from sketch.kernels import pairs
from sketch.matrices import planning
from sketch.settings import Settings
from sketch.updates import forms
from sketch.updates.batch import Batch, gross

KIND = "fields"
LOTS = 64

_LOTS_BYTES = 2**20  # Far more than the lots can take, so that they stay exact.
# Records are taken apart this many at a time, and their pairs are counted this many at a time.
_RECORDS = 1 << 15
_PAIRS = 1 << 19
_SLOTS = 1 << 16  # For summing repeated pairs. They fit a core's own cache.
# Peeling goes on until `k` keys stand clear. A change shows in hundreds of pairs, so `k` is about
# as large as the memory allows.
_BYTES_PER_KEY, _LARGEST_K = 4096, 2000


def _cell_settings(settings: Settings) -> tuple[Settings, Settings, Settings]:
    """The settings of `values`, `pairs` and `lots`. They count in units, without decimals."""
    assert settings.memory is not None
    share = settings.memory // 4
    common = Settings(confidence=settings.confidence, seed=settings.seed)
    small, large = (
        replace(common, memory=memory, k=min(memory // _BYTES_PER_KEY, _LARGEST_K))
        for memory in (share, settings.memory - share)
    )
    values = replace(small, key_type="text", name_memory=settings.name_memory)
    return values, large, replace(small, universe=LOTS)


def empty(settings: Settings) -> "Fields":
    """A state that keeps exact totals for as long as they are cheaper than counters."""
    return Fields(settings, planning.plan(settings).nbytes)


def load(envelope: snapshot.Envelope, max_bytes: int | None) -> "Fields":
    settings = envelope.settings()
    if not settings.fields:
        raise snapshot.malformed("its kind does not agree with its settings")
    snapshot.require_within(planning.plan(settings).nbytes, max_bytes)
    fields = empty(settings)
    fields.restore(envelope)
    fields.unpack()
    return fields


class Fields:
    """The three cells, which keep exact totals up to `exact_bytes` in all.

    It is a `State` (see `cells/state.py`).
    """

    def __init__(self, settings: Settings, exact_bytes: int) -> None:
        self.settings = settings
        self.values, self.pairs, self.lots = (
            Cell(each, _LOTS_BYTES) for each in _cell_settings(settings)
        )
        self.limit_exact(exact_bytes)

    @property
    def cells(self) -> tuple[Cell, Cell, Cell]:
        return self.values, self.pairs, self.lots

    @property
    def bound(self) -> int:
        return max(cell.bound for cell in self.cells)

    @property
    def size(self) -> int:
        return sum(cell.size for cell in self.cells)

    @property
    def footprint(self) -> int:
        return sum(cell.footprint for cell in self.cells)

    @property
    def is_packed(self) -> bool:
        return any(cell.is_packed for cell in self.cells)

    def cannot_overflow(self, moved: int) -> bool:
        """Allows for each record being counted up to `fan_out` times."""
        return self.bound + moved * self.settings.fan_out <= INT64_MAX

    def peak(self) -> int:
        return max(cell.peak() for cell in self.cells)

    def total(self) -> int:
        return self.lots.total()

    def lot_totals(self) -> Ints:
        lots = Batch(np.arange(LOTS, dtype=np.uint64)[:, None], np.ones(LOTS, np.int64))
        return np.array([item.estimate for item in self.lots.estimate(lots)], np.int64)

    def apply(self, batch: Batch) -> None:
        batch.require_groups(False)
        if len(batch) and batch.names is None:
            raise UpdateError("the batch has fingerprints but not the records that fields need.")
        self._change(gross(batch.deltas), lambda fields: fields._apply(batch))

    def add(self, other: Self, weight: int) -> None:
        def add_cells(fields: Self) -> None:
            for ours, theirs in zip(fields.cells, other.cells, strict=True):
                ours.add(theirs, weight)

        self._change(abs(weight) * other.bound, add_cells)

    def as_updates(self, weight: int) -> None:
        """The records are not kept, so the state is never a list of updates."""

    def limit_exact(self, exact_bytes: int) -> None:
        self.values.limit_exact(exact_bytes // 4)
        self.pairs.limit_exact(exact_bytes - exact_bytes // 4)

    def pack(self) -> None:
        for cell in self.cells:
            cell.pack()

    def unpack(self) -> None:
        for cell in self.cells:
            cell.unpack()

    def same_counters(self, other: Self) -> bool:
        return all(map(Cell.same_counters, self.cells, other.cells))

    def copy(self, decimals: int | None = None) -> Self:
        twin = copy.copy(self)
        twin.values, twin.pairs, twin.lots = (cell.copy() for cell in self.cells)
        if decimals is not None:
            twin.settings = replace(self.settings, decimals=decimals)
        return twin

    def select(self, group: str | None) -> Cell:
        """Always refused: whole records are not counted, so questions go through a `View`."""
        raise QueryError(
            f"the sketch has fields; ask about one of {', '.join(self.settings.fields)}."
        )

    def listable(self) -> Keys:
        return self.values.listable()

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        self.values.keep_names(texts, needed)

    def dump(self) -> bytes:
        """A snapshot, whose sections are the three cells (see docs/internals/stored-formats.md)."""
        header = {"settings": self.settings.as_dict()}
        return snapshot.pack(KIND, header, [cell.dump() for cell in self.cells])

    def restore(self, envelope: snapshot.Envelope) -> None:
        """Fill a new state from `dump()`."""
        if envelope.kind != KIND or envelope.settings() != self.settings:
            raise snapshot.malformed("its kind does not agree with its settings")
        if len(envelope.sections) != len(self.cells):
            raise snapshot.malformed("it has the wrong number of sections")
        for cell, data in zip(self.cells, envelope.sections, strict=True):
            cell.restore(data)

    def _change(self, moved: int, change: Callable[[Self], None]) -> None:
        """Make a change that moves the totals by up to `moved`, on a copy if it might fail."""
        target = self if self.cannot_overflow(moved) else self.copy()
        change(target)
        vars(self).update(vars(target))

    def _apply(self, batch: Batch) -> None:
        if gross(batch.deltas) > INT64_MAX:  # The sum of one value's or pair's deltas might wrap.
            raise overflow.refusal()
        for start in range(0, len(batch), _RECORDS):
            part = batch.take(slice(start, start + _RECORDS))
            found = forms.forms_of(self.settings, part.names)
            deltas = part.deltas.copy()  # The kernel takes a contiguous, writable array.
            of_values = np.zeros(len(found.starts) - 1, np.int64)
            for codes in found.codes:
                np.add.at(of_values, codes, deltas)
            of_forms, ids = np.repeat(of_values, np.diff(found.starts)), found.ids[:, None]
            self.values.apply(Batch(ids[found.named], of_forms[found.named], found.names))
            self.pairs.apply(
                Batch(np.delete(ids, found.named, 0), np.delete(of_forms, found.named))
            )
            for updates in _pairs_of(found, deltas, self.settings):
                self.pairs.apply(updates)
            self.lots.apply(Batch(part.keys % np.uint64(LOTS), deltas).combined())


def _pairs_of(found: forms.Forms, deltas: Ints, settings: Settings) -> Iterator[Batch]:
    """The updates of the records' pairs. Each batch is overwritten by the next."""
    enough = min(_PAIRS, 64 * len(deltas))
    slots = np.zeros((min(_SLOTS, 1 << enough.bit_length()), 2), np.uint64)
    keys = np.empty(enough + settings.fan_out, np.uint64)
    sums = np.empty(len(keys), np.int64)
    records = np.ascontiguousarray(found.codes.T), deltas, found.starts
    halves, done = forms.halves(found.ids, settings.seed), 0
    while done < len(deltas):
        done, count = pairs.pair_all(*records, halves, done, slots, keys, sums, enough)
        yield Batch(keys[:count, None], sums[:count])
    held = slots[slots[:, 1] != 0]
    yield Batch(held[:, :1].copy(), held[:, 1].astype(np.int64))
