"""Summing most repeats of a long batch in bounded memory, before the counters see them.

A direct-mapped table holds the latest key of each slot with its sum. A hit costs one addition, and
a miss sends the old key on. No input can make it slow, only useless.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import int64, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import frozen, helper, kernel
from sketch.kernels.lanes import prefetch

MAX_SLOTS = 1 << 18
PIECE = 1 << 17
# Updates go in by steps. After a step with under one hit in eight, two pieces go by untouched, and
# twice as many after each further one.
STEP = 1 << 15

_SPREAD = uint64(0x9E3779B97F4A7C15)
_AHEAD = 48

Words = NDArray[np.uint64]


class Piece(NamedTuple):
    """Updates and, if asked for, a position in the batch of each one's key."""

    keys: Keys
    deltas: Ints
    places: Ints | None

    def head(self, count: int) -> "Piece":
        places = None if self.places is None else self.places[:count]
        return Piece(self.keys[:count], self.deltas[:count], places)


def coalesce(keys: Keys, deltas: Ints, placed: bool) -> Iterator[Piece]:
    """Pieces, none longer than `PIECE + STEP`, that add up to the updates mod 2^64."""
    count, words = keys.shape
    keys = frozen(keys)
    # One value for all is written out for one piece, not for each.
    same = frozen(deltas[:PIECE]) if deltas.strides == (0,) else None
    table = _table(min(max(count // 2, 2), MAX_SLOTS), words, placed)
    room = partial(_room, min(count + 1, PIECE + STEP), words, placed)

    def updates(first: int, most: int) -> tuple[Keys, Ints]:
        some = keys[first : first + most]
        return some, frozen(deltas[first : first + most]) if same is None else same[: len(some)]

    out, end, start, untouched = room(), 0, 0, 0
    while start < count:
        some, weights = updates(start, STEP)
        end, hits = _absorb(*table, some, weights, start, *out, end)
        start += STEP
        if end >= PIECE:
            yield out.head(end)
            out, end = room(), 0
        untouched = 2 * max(untouched, PIECE) if hits < STEP // 8 else 0
        for first in range(start, min(start + untouched, count), PIECE):
            start = min(first + PIECE, count)
            yield Piece(*updates(first, PIECE), np.arange(first, start) if placed else None)
    slot = 0
    while True:
        end, slot = _drain(*table, slot, *out, end)
        yield out.head(end)
        if end < len(out.keys):
            return
        out, end = room(), 0


def _table(most: int, words: int, placed: bool) -> tuple[Words, Words | None, Ints | None]:
    """Slots of a key's low word and its sum, and beside them any high words and places.

    A slot is idle while its sum is zero. Numba compiles out the work for a column that is None.
    """
    size = 1 << most.bit_length() - 1
    slots = np.zeros(2 * size, uint64)
    slots[0] = 1  # Not a key of this slot, so key 0 starts with a miss and has its place noted.
    highs = np.zeros(size, uint64) if words == 2 else None
    return slots, highs, np.empty(size, int64) if placed else None


def _room(size: int, words: int, placed: bool) -> Piece:
    places = np.empty(size, int64) if placed else None
    return Piece(np.empty((size, words), uint64), np.empty(size, int64), places)


@kernel
def _absorb(
    slots: Words,
    highs: Words | None,
    places: Ints | None,
    keys: Keys,
    deltas: Ints,
    start: int,
    out_keys: Keys,
    out_deltas: Ints,
    out_places: Any,
    end: int,
) -> tuple[int, int]:
    """Pass updates through the table. Returns the new end of the output, and the hits."""
    words = 1 if highs is None else 2
    source, target = keys.reshape(-1), out_keys.reshape(-1)
    homes = _homes(source, words, len(slots) // 2)
    hits = len(keys)
    for i in range(len(keys)):
        at, ahead = uint64(homes[i]), int64(homes[uint64(i + _AHEAD)])
        prefetch(slots, 2 * ahead)
        if highs is not None:
            prefetch(highs, ahead)
        if places is not None:
            prefetch(places, ahead)
        key, total = at * uint64(2), at * uint64(2) + uint64(1)
        hit = slots[key] == source[uint64(i * words)]
        if highs is not None:
            hit &= highs[at] == source[uint64(2 * i + 1)]
        if hit:
            slots[total] += uint64(deltas[i])
            continue
        # The old key is written out either way, and counted if it was not idle: one branch fewer.
        target[uint64(end * words)], out_deltas[uint64(end)] = slots[key], slots[total]
        if highs is not None:
            target[uint64(2 * end + 1)], highs[at] = highs[at], source[uint64(2 * i + 1)]
        if places is not None:
            out_places[uint64(end)], places[at] = places[at], start + i
        end += slots[total] != 0
        slots[key], slots[total] = source[uint64(i * words)], deltas[i]
        hits -= 1
    return end, hits


@helper
def _homes(source: Words, words: int, slots: int) -> NDArray[np.uint32]:
    """Each key's slot, with zeros to look ahead into. In a loop of its own, this is vectorised."""
    homes = np.zeros(len(source) // words + _AHEAD, np.uint32)
    shift = uint64(64 - trailing_zeros(slots))
    for i in range(len(source) // words):
        high = source[uint64(2 * i + 1)] * _SPREAD if words == 2 else uint64(0)
        homes[i] = (source[uint64(i * words)] + high) * _SPREAD >> shift
    return homes


@kernel
def _drain(
    slots: Words,
    highs: Words | None,
    places: Ints | None,
    at: int,
    out_keys: Keys,
    out_deltas: Ints,
    out_places: Any,
    end: int,
) -> tuple[int, int]:
    """Empty the slots from `at` on, as far as there is room. Returns the new `end` and `at`."""
    while 2 * at < len(slots) and end < len(out_keys):
        out_keys[end, 0], out_deltas[end] = slots[2 * at], slots[2 * at + 1]
        if highs is not None:
            out_keys[end, 1] = highs[at]
        if places is not None:
            out_places[end] = places[at]
        end += slots[2 * at + 1] != 0
        at += 1
    return end, at
