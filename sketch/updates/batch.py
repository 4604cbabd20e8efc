"""The one form in which updates travel: checked, encoded columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.arrays import INT64_MAX, Ints, Keys
from sketch.errors import UpdateError
from sketch.kernels.combine import combine
from sketch.settings import Settings
from sketch.updates import containers, packing, records
from sketch.updates import groups as grouping
from sketch.updates.deltas import encode as encode_deltas
from sketch.updates.keys import encode as encode_keys
from sketch.updates.times import encode as encode_times


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """Updates as columns of equal length.

    `deltas` are fixed-point units, `names` the texts whose fingerprints `keys` holds, and `times`
    Unix milliseconds. `groups` is for a sketch that has them. The arrays may be read-only or share
    memory with the caller's, and a column of one repeated value may be a view of stride 0.
    """

    keys: Keys
    deltas: Ints
    names: pa.Array | None = None
    times: Ints | None = None
    groups: pa.DictionaryArray | None = None

    @classmethod
    def encode(
        cls,
        settings: Settings,
        keys: Any,
        deltas: Any = 1,
        times: Any = None,
        zone: str | None = None,
        groups: Any = None,
    ) -> Self:
        """Check and convert updates. A single delta, time or group stands for every key.

        A time with no offset is in `zone`, or else in UTC.

        Raises `UpdateError` with all the positions that one check found bad. Dropping them and
        trying again may find others.
        """
        if settings.fields:
            keys = records.encode(settings.fields, keys)
        columns, names = encode_keys(settings, keys)
        count = len(columns)
        if type(deltas) is int and abs(unit := deltas * 10**settings.decimals) <= INT64_MAX:
            units = _repeated(unit, count)
        else:
            units = _beside_keys(deltas, count, "delta", encode_deltas, settings.decimals)
        stamps = None if times is None else _beside_keys(times, count, "time", encode_times, zone)
        coded = None if groups is None else grouping.encode(groups, count)
        return cls(columns, units, names, stamps, coded)

    @classmethod
    def concat(cls, batches: Sequence[Self]) -> Self:
        """One or more batches, end to end. A column is kept if all have it."""
        batches = [batch for batch in batches if len(batch)] or batches[:1]
        if len(batches) == 1:
            return batches[0]
        names = [batch.names for batch in batches if batch.names is not None]
        times = [batch.times for batch in batches if batch.times is not None]
        groups = [batch.groups for batch in batches if batch.groups is not None]
        return cls(
            np.concatenate([batch.keys for batch in batches]),
            np.concatenate([batch.deltas for batch in batches]),
            _concat_names(names) if len(names) == len(batches) else None,
            np.concatenate(times) if len(times) == len(batches) else None,
            _concat_groups(groups) if len(groups) == len(batches) else None,
        )

    @classmethod
    def from_bytes(cls, settings: Settings, data: bytes | memoryview) -> Self:
        """Read `to_bytes()` back; `SnapshotError` unless it is a sound batch for `settings`."""
        return cls(*packing.unpack(settings, data))

    def to_bytes(self) -> bytes:
        return packing.pack(self.keys, self.deltas, self.names, self.times, self.groups)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def gross(self) -> float:
        """The sum of |delta|: exact below 2^53, and never less than the truth above."""
        return _rough_gross(self.deltas)

    @property
    def nbytes(self) -> int:
        """The memory of the columns, were they written out in full."""
        names = 0 if self.names is None else int(self.names.nbytes)
        times = 0 if self.times is None else self.times.nbytes
        groups = 0 if self.groups is None else int(self.groups.nbytes)
        return self.keys.nbytes + self.deltas.nbytes + names + times + groups

    @property
    def grouped_keys(self) -> Keys:
        """The keys, with the code of any group as one more word: equal ones have one total."""
        if self.groups is None:
            return self.keys
        return np.column_stack([self.keys, grouping.codes(self.groups).astype(np.uint64)])

    def require_groups(self, grouped: bool) -> None:
        """Raise `UpdateError` unless the updates have groups just if their sketch is `grouped`."""
        if len(self) and grouped and self.groups is None:
            raise UpdateError("the sketch has groups; give each update's group, with groups=.")
        if len(self) and not grouped and self.groups is not None:
            raise UpdateError(
                "the sketch has no groups; drop them, or create it with grouped=True."
            )

    def take(self, which: slice | Sequence[int] | NDArray[Any]) -> Self:
        """The updates chosen by a slice, a mask or positions."""
        if isinstance(which, slice) and which.step in (None, 1):
            names = None if self.names is None else self.names[which]
            times = None if self.times is None else self.times[which]
            groups = None if self.groups is None else self.groups[which]
            return type(self)(self.keys[which], self.deltas[which], names, times, groups)
        at = np.arange(len(self))[which]
        return type(self)(
            self.keys.take(at, axis=0),
            _take(self.deltas, at),
            None if self.names is None else self.names.take(at),
            None if self.times is None else _take(self.times, at),
            None if self.groups is None else self.groups.take(at),
        )

    def copy(self) -> Self:
        """A batch that is safe to keep: the caller may go on to reuse the arrays of this one."""
        names = None if self.names is None else pa.concat_arrays([self.names])
        times = None if self.times is None else self.times.copy()
        # Encoding made the groups afresh, so they need no copy.
        groups = None if self.groups is None else grouping.trimmed(self.groups)
        return type(self)(self.keys.copy(), self.deltas.copy(), names, times, groups)

    def scaled(self, weight: int) -> Self:
        """Every delta times `weight`. The caller makes sure that the products fit."""
        return self if weight == 1 else replace(self, deltas=self.deltas * weight)

    def at(self, ms: int | None) -> Self:
        """The same updates, all at one time, or with no times."""
        times = None if ms is None else _repeated(ms, len(self))
        return type(self)(self.keys, self.deltas, self.names, times, self.groups)

    def by_time(self) -> list[tuple[int, Self]]:
        """The updates of each distinct time, earliest first, without their times."""
        times = self.times
        if times is None or len(times) == 0:
            return []
        if times.strides == (0,) or times.min() == times.max():
            return [(int(times[0]), self.at(None))]
        order = np.argsort(times, kind="stable")
        updates, times = self.at(None).take(order), times[order]
        edges = [0, *(np.flatnonzero(np.diff(times)) + 1).tolist(), len(times)]
        return [(int(times[a]), updates.take(slice(a, b))) for a, b in pairwise(edges)]

    def combined(self) -> Self:
        """The same effect with each key once, or once for each of its times and groups.

        Keys that cancel are dropped, unless they have times: a time moves an event clock whatever
        its delta. A batch so heavy that a sum might wrap comes back as it is.
        """
        if len(self) == 0 or self.gross >= 2**63:
            return self
        if self.times is not None:
            return self.concat([part._summed().at(ms) for ms, part in self.by_time()])
        summed = self._summed()
        return summed if summed.deltas.all() else summed.take(summed.deltas != 0)

    def _summed(self) -> Self:
        keys, deltas, first = combine(self.grouped_keys, self.deltas)
        if self.groups is not None:
            return replace(self.take(first), deltas=deltas)
        return type(self)(keys, deltas, None if self.names is None else self.names.take(first))


def amounts(deltas: Ints, decimals: int) -> pa.Array:
    """Fixed-point units as the exact numbers that encode to them."""
    units = pa.array(np.ascontiguousarray(deltas))
    return units.cast(pa.decimal128(38)).view(pa.decimal128(38, decimals)) if decimals else units


def gross(deltas: Ints) -> int:
    """The sum of their magnitudes, exactly."""
    rough = _rough_gross(deltas)
    if rough < 2**53:
        return int(rough)
    high, low = np.divmod(np.abs(deltas), 2**32)
    return (int(high.sum()) << 32) + int(low.sum(dtype=np.uint64))


def _rough_gross(deltas: Ints) -> float:
    if len(deltas) == 1 or (len(deltas) and deltas.strides == (0,)):
        total = float(abs(deltas.item(0)) * len(deltas))
    else:
        total = float(np.abs(deltas).sum(dtype=np.float64))
    return total if total < 2**53 else total * (1 + (len(deltas) + 2) * 2.0**-52)


def _beside_keys(
    values: Any, count: int, what: str, encode: Callable[..., Ints], *args: object
) -> Ints:
    """One encoded value for each of `count` keys."""
    if containers.is_single(values):
        try:
            return _repeated(encode(values, *args).item(), count)
        except UpdateError as error:
            raise UpdateError(error.reason) from None
    column = encode(values, *args)
    containers.require_one_each(len(column), count, what)
    return column


def _repeated(value: int, count: int) -> Ints:
    one = np.array([value], np.int64)
    if count == 1:
        return one
    one.flags.writeable = False
    return np.ndarray((count,), np.int64, one, strides=(0,))


def _take(values: Ints, at: NDArray[np.intp]) -> Ints:
    constant = len(values) and values.strides == (0,)
    return _repeated(values.item(0), len(at)) if constant else values.take(at)


def _concat_groups(parts: list[pa.DictionaryArray]) -> pa.DictionaryArray:
    return pa.concat_arrays([grouping.trimmed(part) for part in parts])


def _concat_names(parts: list[pa.Array]) -> pa.Array:
    wide = pa.large_string()
    return pa.concat_arrays([part if part.type == wide else part.cast(wide) for part in parts])
