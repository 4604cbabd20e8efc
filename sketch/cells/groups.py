"""The state of a grouped sketch: for each group, exact totals or else counters.

A *small* group has no Python object. Its totals are rows in one table that all small groups share.
A group becomes *large*, and gets a cell of counters, when its rows have grown to the size of those.
It stays large until all its counters are zero.

The *directory* is a second table, with a row for each group. The row's number is the group's
number. Its total is the group's size in bytes, which is `counters_size` just if the group is large.
So a group leaves the directory with its last key, as any key leaves a table at a total of zero.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
import pyarrow as pa

from sketch.arrays import INT64_MAX, Ints, Keys
from sketch.cells.cell import MILLION_KEYS, SLICE, Cell
from sketch.cells.exact import sum_of
from sketch.cells.totals import Totals, columns_of, size_of
from sketch.counters import overflow
from sketch.engine import Engine
from sketch.errors import CounterOverflowError
from sketch.kernels.compiler import frozen
from sketch.kernels.fingerprint import fingerprints
from sketch.kernels.rows import Columns, Numbers
from sketch.matrices import planning
from sketch.settings import Settings
from sketch.updates import groups as grouping
from sketch.updates.batch import Batch, gross
from sketch.updates.singles import uninterrupted

_DIRECTORY = Settings(key_type="text")


def counters_size(settings: Settings) -> int:
    """The size of a large group: its counters, and the names that those may hold."""
    names = 2 * settings.name_memory if settings.key_type == "text" else 0
    return planning.plan(settings).nbytes + names


def growth(settings: Settings, batch: Batch) -> int:
    """The most that `batch` can add to the size of a grouped sketch."""
    if batch.groups is None:
        return 0
    names = grouping.roughly_trimmed(batch.groups).dictionary
    return size_of(settings, len(batch), batch.names) + size_of(_DIRECTORY, len(names), names)


class Groups:
    """The small and the large groups of a sketch. It is a `State` (see `state.py`).

    `bound` is at least the sum of the magnitudes of all exact totals, and of each large group's
    largest counter.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.bound = 0
        self.directory = Totals(_DIRECTORY)
        self.small = Totals(settings, grouped=True)
        self.large: dict[int, Cell] = {}  # By the group's number.
        self._plain = settings.ungrouped()
        self._counters_size = counters_size(settings)
        self._tight = True  # `bound` is as low as it gets.

    @property
    def size(self) -> int:
        """What `group_memory` limits. The size of a sum is at most the sum of the sizes."""
        return self.directory.size + self.small.size + len(self.large) * self._counters_size

    @property
    def footprint(self) -> int:
        counters = sum(cell.footprint for cell in self.large.values())
        return self.directory.nbytes + self.small.nbytes + counters

    @property
    def is_packed(self) -> bool:
        return any(cell.is_packed for cell in self.large.values())

    def cannot_overflow(self, moved: int) -> bool:
        return self.bound + moved <= INT64_MAX

    def peak(self) -> int:
        if not self._tight:
            counters = sum(cell.peak() for cell in self.large.values())
            self.bound, self._tight = gross(self.small.totals) + counters, True
        return self.bound

    def total(self) -> int:
        return sum_of(self.small.totals) + sum(cell.total() for cell in self.large.values())

    def apply(self, batch: Batch) -> None:
        batch.require_groups(True)
        self._change(gross(batch.deltas), lambda groups: groups._apply(batch))

    def add(self, other: Self, weight: int) -> None:
        source = other.copy() if other is self else other
        self._change(abs(weight) * other.peak(), lambda groups: groups._add(source, weight))

    def add_counters(self, group: str, cell: Cell) -> None:
        """Add to one group, which becomes large."""
        self._change(cell.bound, lambda groups: groups._add_counters(group, cell, 1))

    def as_updates(self, weight: int) -> Batch | None:
        """The exact totals times `weight`; None if a group is large or those would not fit."""
        if self.large or abs(weight) * max(self.peak(), 1) > INT64_MAX:
            return None
        return self.updates(np.flatnonzero(self.small.totals)).scaled(weight)

    def pack(self) -> None:
        for cell in self.large.values():
            cell.pack()

    def unpack(self) -> None:
        for cell in self.large.values():
            cell.unpack()

    def same_counters(self, other: Self) -> bool:
        """Whether each group stands for the same counters in both, whichever form it is in."""
        difference = self.copy()
        try:
            difference.add(other, -1)
        except CounterOverflowError:
            return False
        return difference.size == 0

    def copy(self, decimals: int | None = None) -> Self:
        twin = copy.copy(self)
        if decimals is not None:
            twin.settings = replace(self.settings, decimals=decimals)
            twin._plain = twin.settings.ungrouped()
        twin.directory, twin.small = self.directory.copy(), self.small.copy()
        twin.large = {number: cell.copy(decimals) for number, cell in self.large.items()}
        return twin

    @property
    def names(self) -> pa.Array:
        """The names of the groups by number, including some groups that are empty by now."""
        return self.directory.names

    def numbers(self, names: pa.Array) -> Ints:
        """The number of each of these groups, or −1."""
        return self.directory.find(fingerprints(names, self.settings.seed))

    def updates(self, rows: Ints) -> Batch:
        """The updates that would make these rows of the small groups."""
        groups = grouping.coded(self.small.groups[rows], self.names)
        return replace(self.small.take(rows), groups=groups)

    def select(self, group: str | None) -> Cell:
        """A read-only cell of one group or, for None, of all the groups together."""
        if group is None:
            whole = Cell(self._plain, max(self._counters_size, MILLION_KEYS))
            for cell in self.large.values():
                whole.add(cell, 1)
            whole.apply(self.small.live())
            return whole
        [number] = self.numbers(pa.array([group], pa.large_string())).tolist()
        if number in self.large:
            return self.large[number]
        return Cell.of_totals(self._plain, self.small.take(self._rows_of(number)))

    def listable(self) -> Keys:
        """Every key that a group's top, or that over all groups, could list without its name."""
        cells = [self.select(None), *self.large.values()] if self.large else [Cell(self._plain, 0)]
        return np.concatenate([cell.listable() for cell in cells])

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        for cell in self.large.values():
            cell.keep_names(texts, needed)

    def _change(self, moved: int, change: Callable[[Self], None]) -> None:
        """Make a change that moves the totals by up to `moved`, on a copy if it might fail."""
        safe = self.cannot_overflow(moved) or self.peak() + moved <= INT64_MAX
        target = self if safe else self.copy()
        target.bound, target._tight = target.bound + moved, False
        change(target)
        vars(self).update(vars(target))

    def _add(self, other: Self, weight: int) -> None:
        for number, cell in other.large.items():
            with uninterrupted():
                self._add_counters(other.names[number].as_py(), cell, weight)
        totals = other.updates(np.flatnonzero(other.small.totals))
        if len(totals):
            if abs(weight) * int(np.abs(totals.deltas).max()) > INT64_MAX:
                raise overflow.refusal()
            self._apply(totals.scaled(weight))

    def _add_counters(self, group: str, cell: Cell, weight: int) -> None:
        _, numbers = self._register(pa.array([group], pa.large_string()))
        if (number := int(numbers[0])) not in self.large:
            self._promote(number)
        self.large[number].add(cell, weight)
        self._promote_and_free(numbers)

    def _apply(self, batch: Batch) -> None:
        # Near the limit of 64 bits the batch goes in whole, since only its result has to fit.
        step = SLICE if self.cannot_overflow(0) else max(len(batch), 1)
        for start in range(0, len(batch), step):
            with uninterrupted():  # The two tables must agree, or rows could change groups.
                self._apply_slice(batch.take(slice(start, start + step)))

    def _apply_slice(self, batch: Batch) -> None:
        groups = grouping.roughly_trimmed(batch.groups)
        batch, codes = replace(batch, times=None, groups=None), grouping.codes(groups)
        entries, numbers = self._register(groups.dictionary)
        group_of = numbers.astype(np.uint32).take(codes)
        is_large = self.directory.totals[numbers] == self._counters_size
        small = None  # The positions of the small groups' updates, unless that is all of them.
        if is_large.any():
            for_counters = is_large.take(codes)
            small = np.flatnonzero(~for_counters)
            self._apply_to_large(batch, group_of, np.flatnonzero(for_counters))

        # Totals wrap silently, so near the limit they are checked against sums of floats.
        before = None if self.cannot_overflow(0) else self.small.totals.astype(np.float64)
        rows, grown = self.small.add(columns_of(batch, group_of), small)
        if before is not None and len(rows):
            deltas = batch.deltas if small is None else batch.deltas[small]
            rough = np.bincount(rows, deltas, self.small.count).astype(np.float64)
            rough[: len(before)] += before
            overflow.check_wrapped(self.small.totals, rough)

        sizes = np.zeros(len(numbers), np.int64)
        np.add.at(sizes, codes if small is None else codes[small], grown)
        self.directory.add(entries._replace(totals=frozen(sizes)))
        self._promote_and_free(numbers)

    def _apply_to_large(self, batch: Batch, group_of: Numbers, positions: Ints) -> None:
        """Apply the updates at these positions, in one batch for each of their groups."""
        positions = positions[np.argsort(group_of[positions], kind="stable")]
        for run in np.split(positions, np.flatnonzero(np.diff(group_of[positions])) + 1):
            if len(run):
                self.large[int(group_of[run[0]])].apply(batch.take(run))

    def _register(self, names: pa.Array) -> tuple[Columns, Ints]:
        """Give these groups rows in the directory, by adding zero to their sizes.

        Returns those updates of the directory, and the groups' numbers.
        """
        keys = fingerprints(names, self.settings.seed)
        entries = columns_of(Batch(keys, np.zeros(len(names), np.int64), names))
        return entries, self.directory.add(entries)[0]

    def _promote_and_free(self, changed: Ints) -> None:
        """Give counters to the groups that have outgrown their rows, and free what is zero."""
        for number in set(changed[self.directory.totals[changed] >= self._counters_size].tolist()):
            if number not in self.large:
                self._promote(number)
            if self.large[number].is_zero():
                del self.large[number]
                self.directory.set(np.array([number]), 0)
        if self.directory.waste + self.small.waste > (self.directory.size + self.small.size) // 2:
            renumbered = np.cumsum(self.directory.totals != 0, dtype=np.uint32) - np.uint32(1)
            self.directory.compact()
            self.small.compact(renumbered)
            self.large = {int(renumbered[number]): cell for number, cell in self.large.items()}

    def _promote(self, number: int) -> None:
        """Move a group's rows, if it has any, to a new cell of counters."""
        cell, rows = Cell.of_counters(Engine.empty(self._plain)), self._rows_of(number)
        cell.apply(self.small.take(rows))
        self.small.set(rows, 0)
        self.large[number] = cell
        self.directory.set(np.array([number]), self._counters_size)

    def _rows_of(self, number: int) -> Ints:
        """The live rows of a group."""
        if number < 0 or self.directory.totals[number] == 0:
            return np.empty(0, np.int64)
        rows = np.flatnonzero(self.small.groups == number)
        return rows[np.flatnonzero(self.small.totals[rows])]
