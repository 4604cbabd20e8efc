"""Adding located updates to the counters, one block at a time so that the block stays in cache.

All sums wrap mod 2^64, so the order of the additions cannot change the result.
"""

import numpy as np
from numpy import int16, uint32, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import kernel
from sketch.kernels.lanes import LANES, load, plus, store, where
from sketch.kernels.locate import Rows

# A key as 32-bit parts, low part first: shape (n, 2 × words).
Parts = NDArray[np.uint32]

STAGE_LIMIT = 2**15 - 1


@kernel
def add_totals(rows: Rows, deltas: Ints, counters: Ints, prime: int) -> None:
    """Add each delta to one counter of each block."""
    for block in range(len(rows)):
        base = block * prime
        for i in range(len(deltas)):
            counters[uint64(base + rows[block, i])] += deltas[i]


@kernel
def add_bit_tests(rows: Rows, keys: Parts, deltas: Ints, counters: Ints, prime: int) -> None:
    """Add each delta to the total of one row of each block, and to the tests of its key's bits."""
    for block in range(len(rows)):
        for i in range(len(deltas)):
            _add_directly(keys, i, deltas[i], counters, block * prime + rows[block, i])


@kernel
def stage_bit_tests(rows: Rows, keys: Parts, deltas: Ints, counters: Ints, prime: int) -> None:
    steps = (counters.shape[1] - 1 + LANES - 1) // LANES
    raw = np.zeros(prime * steps * LANES + LANES, int16)
    skip = (-raw.ctypes.data & 63) // 2
    stage = raw[skip:]
    sums = np.zeros((prime, 2), np.int32)
    for block in range(len(rows)):
        for i in range(len(deltas)):
            row, delta = uint32(rows[block, i]), deltas[i]
            if not -STAGE_LIMIT <= delta <= STAGE_LIMIT or sums[row, 1] + abs(delta) > STAGE_LIMIT:
                _add_directly(keys, i, delta, counters, block * prime + row)
                continue
            sums[row, 0] += delta
            sums[row, 1] += abs(delta)
            for step in range(steps):
                at = (row * steps + step) * LANES
                store(stage, at, plus(load(stage, at), where(keys[i, step], int16(delta))))
        for row in range(prime):
            target = block * prime + row
            counters[target, 0] += sums[row, 0]
            sums[row, 0] = sums[row, 1] = 0
            for bit in range(counters.shape[1] - 1):
                counters[uint64(target), uint64(1 + bit)] += stage[
                    uint64(row * steps * LANES + bit)
                ]
            for step in range(steps):
                store(stage, (row * steps + step) * LANES, 0)


@kernel
def _add_directly(keys: Parts, i: int, delta: int, counters: Ints, row: int) -> None:
    bits = counters.shape[1] - 1
    counters[uint64(row), 0] += delta
    for step in range(bits // LANES):
        at = row * (bits + 1) + 1 + step * LANES
        store(counters, at, plus(load(counters, at), where(keys[uint64(i), step], delta)))
    for bit in range(bits // LANES * LANES, bits):
        counters[row, 1 + bit] += delta * (keys[i, bit // LANES] >> bit % LANES & 1)
