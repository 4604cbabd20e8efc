"""A hash table of exact totals, in columns, with no Python object for a key."""

import copy
import secrets
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels import fingerprint, rows
from sketch.kernels.compiler import frozen
from sketch.kernels.rows import Columns, Numbers
from sketch.settings import Settings
from sketch.updates import containers
from sketch.updates.batch import Batch

# The seed may be public. A secret multiplier keeps chosen keys from crowding the index.
_SALT = np.uint64(secrets.randbits(64) | 1)
_NO_GROUPS = frozen(np.empty(0, np.uint32))
_NO_NAMES = np.empty(0, np.int64), np.empty(0, np.uint8)
# A table grows by a third. Below about this many rows it may quadruple, if enough updates wait.
_SMALL_ROWS = 4096


def row_bytes(settings: Settings) -> int:
    """A row's size without its name: its key and total, and 16 for the index and spare room."""
    return 8 * (settings.words + 3 + (settings.key_type == "text"))


def size_of(settings: Settings, count: int, names: pa.Array | None) -> int:
    """The size of `count` rows, with these names if the keys are text."""
    if names is None:
        return count * row_bytes(settings)
    offsets, _ = fingerprint.buffers(names)
    return count * row_bytes(settings) + int(offsets[-1] - offsets[0])


def columns_of(batch: Batch, groups: Numbers = _NO_GROUPS) -> Columns:
    """Updates as `Totals.add` takes them. `groups` has the number of each one's group."""
    offsets, text = _NO_NAMES if batch.names is None else containers.buffers(batch.names)
    return Columns(*map(frozen, (groups, batch.keys, batch.deltas, offsets, text)))  # type: ignore[arg-type]


class Totals:
    """A row for each key or, if `grouped`, for each pair of a group's number and a key.

    Totals are summed modulo 2^64. A row is *live* while its total is not zero, and `size` is the
    sum of the live rows' sizes. Rows keep their numbers until `compact` drops the others.
    """

    def __init__(self, settings: Settings, grouped: bool = False) -> None:
        self.count = 0
        self.size = 0
        self._grouped = grouped
        self._named = settings.key_type == "text"
        self._row_bytes = row_bytes(settings)
        self._index = np.zeros(1, np.uint32)
        self._table = Columns(
            np.empty(0, np.uint32),
            np.empty((0, settings.words), np.uint64),
            np.empty(0, np.int64),
            np.zeros(int(self._named), np.int64),
            np.empty(0, np.uint8),
        )

    @property
    def groups(self) -> Numbers:
        return self._table.groups[: self.count]

    @property
    def keys(self) -> Keys:
        return self._table.keys[: self.count]

    @property
    def totals(self) -> Ints:
        return self._table.totals[: self.count]

    @property
    def names(self) -> Any:
        """An Arrow array of the rows' names, or None unless the keys are text."""
        if not self._named:
            return None
        parts = pa.py_buffer(self._table.offsets), pa.py_buffer(self._table.text)
        return pa.LargeStringArray.from_buffers(self.count, *parts)

    @property
    def waste(self) -> int:
        """The size of the rows that are not live."""
        return self.count * self._row_bytes + self._text_bytes - self.size

    @property
    def nbytes(self) -> int:
        """The memory allocated, with the index and the spare room."""
        return sum(array.nbytes for array in (*self._table, self._index)) if self.count else 0

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._index = self._index.copy()
        twin._table = Columns(*map(copy.copy, self._table))  # type: ignore[arg-type]
        return twin

    def add(self, updates: Columns, at: Ints | None = None) -> tuple[Ints, Ints]:
        """Add the updates, or those `at` some positions.

        Returns the row of each, and what it added to `size`.
        """
        at = frozen(np.arange(len(updates.totals)) if at is None else at)
        found, growth = np.empty((2, len(at)), np.int64)
        start = 0
        while True:
            rest = at[start:], self._row_bytes, found[start:], growth[start:]
            done, self.count = rows.add(self._index, _SALT, self._table, self.count, updates, *rest)
            start += done
            if start == len(at):
                self.size += int(growth.sum())
                return found, growth
            self._make_room(updates, at[start : start + min(16 + 3 * self.count, _SMALL_ROWS)])

    def find(self, keys: Keys, groups: Numbers = _NO_GROUPS) -> Ints:
        """The row of each key, or −1."""
        wanted = frozen(groups), frozen(keys), np.arange(len(keys))
        return rows.find(self._index, _SALT, self._table, *wanted)

    def totals_of(self, keys: Keys, groups: Numbers = _NO_GROUPS) -> Ints:
        """The total of each key, which is zero if it has no row."""
        found = self.find(keys, groups)
        return np.where(found < 0, 0, self.totals[found]) if self.count else np.zeros_like(found)

    def take(self, which: Ints) -> Batch:
        """Some rows, as the updates that would make them. Their groups are left to the caller."""
        names = self.names
        names = None if names is None else names.take(which)
        return Batch(self.keys.take(which, axis=0), self.totals[which], names)

    def live(self) -> Batch:
        """All the live rows, as the updates that would make them."""
        if self.waste:
            return self.take(np.flatnonzero(self.totals))
        return Batch(self.keys, self.totals.copy(), self.names)  # Only totals ever change.

    def heaviest(self, lists: Ints, count: int, limit: int, sign: int) -> tuple[Ints, Ints]:
        """The `limit` heaviest rows of each of `count` lists, end to end.

        Group `g` belongs to list `lists[g]`. Also returns how many rows of the `sign` each list
        has.
        """
        matching = np.zeros(count, np.int64)
        limit = min(limit, self.count)
        return rows.heaviest(self._table, self.count, lists, limit, sign, matching), matching

    def set(self, which: Ints, total: int) -> None:
        """Give some rows a total."""
        sizes = np.full(len(which), self._row_bytes)
        if self._named:
            sizes += self._table.offsets[which + 1] - self._table.offsets[which]
        self.size += int(sizes.sum() * bool(total) - sizes[self.totals[which] != 0].sum())
        self.totals[which] = total

    def compact(self, renumbered: Numbers | None = None) -> None:
        """Free all but the live rows, and give group `g` the number `renumbered[g]`."""
        live = np.flatnonzero(self.totals)
        groups = self.groups[live] if self._grouped else self.groups
        kept = columns_of(self.take(live), groups if renumbered is None else renumbered[groups])
        self._table, self.count = kept, len(live)
        self._resize(self.count, self._text_bytes, reindex=True)

    @property
    def _text_bytes(self) -> int:
        return int(self._table.offsets[self.count]) if self._named else 0

    def _make_room(self, updates: Columns, waiting: Ints) -> None:
        """Grow whichever is full, the rows or their text."""
        capacity, text_bytes = len(self._table.totals), len(self._table.text)
        if self.count == capacity:
            capacity += max(capacity // 3, len(waiting))
        if self._named:
            lengths = updates.offsets[waiting + 1] - updates.offsets[waiting]
            if self._text_bytes + lengths[0] > text_bytes:
                text_bytes += max(text_bytes // 3, int(lengths.sum()))
        self._resize(capacity, text_bytes)

    def _resize(self, capacity: int, text_bytes: int, reindex: bool = False) -> None:
        groups, keys, totals, offsets, text = self._table
        self._table = Columns(
            _resized(groups, capacity if self._grouped else 0, self.count),
            _resized(keys, capacity, self.count),
            _resized(totals, capacity, self.count),
            _resized(offsets, capacity + 1 if self._named else 0, self.count + 1),
            _resized(text, text_bytes, self._text_bytes),
        )
        slots = 1 << (capacity + capacity // 3).bit_length()  # So at most 3/4 are ever in use.
        if reindex or slots != len(self._index):
            self._index = np.zeros(slots, np.uint32)
            rows.fill_index(self._index, _SALT, self._table, self.count)


def _resized(array: NDArray[Any], length: int, used: int) -> NDArray[Any]:
    """A writable array of this length that starts with the `used` values of `array`."""
    if len(array) == length and array.flags.writeable:
        return array
    other = np.empty((length, *array.shape[1:]), array.dtype)
    other[:used] = array[: min(used, length)]
    return other
