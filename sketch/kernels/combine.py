"""Summing the deltas of equal keys, which costs far less than updating the counters for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import int64, uint64

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import frozen, kernel

MAX_SLOT_BITS = 16
SLICE = 1 << 17

_LOW, _HIGH, _SUM, _PLACE = range(4)  # A slot's words. _PLACE is a position plus one, or 0 if free.
_SPREAD = uint64(0x9E3779B97F4A7C15)


class Sums(NamedTuple):
    """Keys, their summed deltas (mod 2^64), and a position in the input of each key."""

    keys: Keys
    deltas: Ints
    first: Ints


def combine(keys: Keys, deltas: Ints, exact: bool = False) -> Sums:
    """The same net updates in fewer entries. A key may still repeat, unless `exact`."""
    sums = Sums(*map(np.concatenate, zip(*pieces(keys, deltas), strict=True)))
    if not exact or not len(keys):
        return sums
    order = np.lexsort(sums.keys.T)
    ordered = sums.keys[order]
    starts = np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)])
    return Sums(
        ordered[starts],
        np.add.reduceat(sums.deltas[order], starts),
        np.minimum.reduceat(sums.first[order], starts),
    )


def pieces(keys: Keys, deltas: Ints) -> Iterator[Sums]:
    """`combine`, a bounded piece at a time."""
    bits = min(len(keys).bit_length() + 1, MAX_SLOT_BITS)
    slots = np.zeros((1 << bits, 4), uint64)
    for start in range(0, len(keys), SLICE):
        part = slice(start, start + SLICE)
        out = _room(len(keys[part]), keys.shape[1])
        count = _absorb(frozen(keys[part]), frozen(deltas[part]), start, slots, 64 - bits, *out)
        yield Sums(*(column[:count] for column in out))
    out = _room(min(len(keys), len(slots)) + 1, keys.shape[1])
    count = _drain(slots, *out)
    yield Sums(*(column[:count] for column in out))


def _room(count: int, words: int) -> Sums:
    return Sums(np.empty((count, words), uint64), np.empty(count, int64), np.empty(count, int64))


@kernel
def _absorb(
    keys: Keys,
    deltas: Ints,
    start: int,
    slots: Keys,
    shift: int,
    out: Keys,
    sums: Ints,
    first: Ints,
) -> int:
    top = uint64(keys.shape[1] - 1)
    count = uint64(0)
    for i in range(len(keys)):
        low, high = keys[i, 0], keys[i, top]
        at = ((low * _SPREAD + high) * _SPREAD) >> uint64(shift)
        held, place = slots[at, _SUM], slots[at, _PLACE]
        out[count, 0], out[count, top] = slots[at, _LOW], slots[at, _HIGH]
        sums[count], first[count] = held, place - uint64(1)
        used = place != 0
        same = (slots[at, _LOW] == low) & (slots[at, _HIGH] == high) & used
        count += uint64(used ^ same)
        keep = -uint64(same)
        slots[at, _LOW], slots[at, _HIGH] = low, high
        slots[at, _SUM] = (held & keep) + uint64(deltas[i])
        slots[at, _PLACE] = place & keep | uint64(start + i + 1) & ~keep
    return int64(count)


@kernel
def _drain(slots: Keys, out: Keys, sums: Ints, first: Ints) -> int:
    count = 0
    for at in range(len(slots)):
        out[count, 0], out[count, -1] = slots[at, _LOW], slots[at, _HIGH]
        sums[count], first[count] = slots[at, _SUM], slots[at, _PLACE] - uint64(1)
        count += slots[at, _PLACE] != 0
    return count
