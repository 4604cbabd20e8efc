"""Summing most repeats of a long batch in bounded memory, before the counters see them.

A direct-mapped table holds the latest key of each slot with its sum. A hit costs one addition, and
a miss sends the old key on. No input can make it slow, only useless.
"""

from collections.abc import Iterator

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels.combine import Sums
from sketch.kernels.compiler import frozen, kernel

SLICE = 1 << 17
MAX_SLOTS = 1 << 18
# After a slice with under one hit in eight, this many go by untouched.
SKIPPED_SLICES = 7

_SPREAD = uint64(0x9E3779B97F4A7C15)

Words = NDArray[np.uint64]


def coalesce(keys: Keys, deltas: Ints) -> Iterator[Sums]:
    """Pieces, none longer than `SLICE + MAX_SLOTS`, with the same net effect as the updates."""
    bits = min(max(len(keys) // 2, 2), MAX_SLOTS).bit_length() - 1
    # A slot is a key's low word and its sum, and is idle while the sum is zero. What only a miss or
    # a 128-bit key needs is kept apart, so that more slots fit in the cache.
    slots = np.zeros((1 << bits, 2), uint64)
    slots[0, 0] = 1  # Not a key of this slot, so key 0 starts with a miss and has its place noted.
    table = slots, np.zeros(len(slots), uint64), np.empty(len(slots), int64)

    out, count, skipped = _room(keys, len(slots)), 0, 0
    for start in range(0, len(keys), SLICE):
        some, weights = frozen(keys[start : start + SLICE]), frozen(deltas[start : start + SLICE])
        if skipped:
            skipped -= 1
            yield Sums(some, weights, np.arange(start, start + len(some)))
            continue
        count, hits = _absorb(some, weights, start, 64 - bits, *table, *out, count)
        skipped = SKIPPED_SLICES if hits < len(some) // 8 else 0
        if count >= SLICE:
            yield out.head(count)
            out, count = _room(keys, len(slots)), 0
    yield out.head(_drain(*table, *out, count))


def _room(keys: Keys, slots: int) -> Sums:
    # Under a slice may be waiting when another slice, or the whole table, is added.
    return Sums.empty(min(len(keys) + 1, SLICE + max(SLICE, slots)), keys.shape[1])


@kernel
def _absorb(
    keys: Keys,
    deltas: Ints,
    start: int,
    shift: int,
    slots: Words,
    highs: Words,
    places: Ints,
    out_keys: Keys,
    out_sums: Ints,
    out_places: Ints,
    count: int,
) -> tuple[int, int]:
    """Pass updates through the table. Returns the new length of the output, and the hits."""
    wide, end, misses = keys.shape[1] == 2, uint64(count), 0
    for i in range(len(keys)):
        low, high = keys[i, 0], keys[i, 1] if wide else uint64(0)
        at = (low + high * _SPREAD) * _SPREAD >> uint64(shift)
        if slots[at, 0] == low and (not wide or highs[at] == high):
            slots[at, 1] += uint64(deltas[i])
            continue
        # Written either way and kept if it counts, which spares a branch that cannot be predicted.
        out_keys[end, 0], out_sums[end], out_places[end] = slots[at, 0], slots[at, 1], places[at]
        if wide:
            out_keys[end, 1], highs[at] = highs[at], high
        end += uint64(slots[at, 1] != 0)
        slots[at, 0], slots[at, 1], places[at] = low, deltas[i], start + i
        misses += 1
    return int(int64(end)), len(keys) - misses


@kernel
def _drain(
    slots: Words,
    highs: Words,
    places: Ints,
    out_keys: Keys,
    out_sums: Ints,
    out_places: Ints,
    count: int,
) -> int:
    for at in range(len(slots)):
        out_keys[count, 0], out_sums[count] = slots[at, 0], slots[at, 1]
        out_places[count] = places[at]
        if out_keys.shape[1] == 2:
            out_keys[count, 1] = highs[at]
        count += slots[at, 1] != 0
    return count
