"""Adding located updates to the counters, a block at a time so that the block stays in cache.

`counters` is flat and starts at the first of the blocks. Sums wrap mod 2^64, so the order of the
additions cannot change the result.

A row of bit tests is a total and then `bits` counters, handled 32 at a time. Where `bits` is not a
multiple of 32, the last vector reaches past the row, and adds zeros there because the keys have no
such bits. So `counters` must go on for 31 entries after its last row.
"""

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints
from sketch.kernels.compiler import kernel
from sketch.kernels.lanes import LANES, load, plus, store, where
from sketch.kernels.locate import Rows

# Keys in 32-bit parts, the low part first.
Parts = NDArray[np.uint32]
Stage = NDArray[np.int16] | NDArray[np.int32]

_CACHE_LINE = 64


def new_stage(prime: int, bits: int, kind: type[np.int16 | np.int32]) -> Stage:
    """Zeroed narrow counters for the bit tests of one block, starting on a cache line."""
    size = prime * -(-bits // LANES) * LANES * np.dtype(kind).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(kind)


@kernel
def add_totals(counters: Ints, prime: int, rows: Rows, deltas: Ints) -> None:
    """Add each delta to one counter of each block."""
    for block in range(len(rows)):
        base = block * prime
        for i in range(len(deltas)):
            counters[uint64(base + rows[block, i])] += deltas[i]


@kernel
def add_bit_tests(
    counters: Ints, prime: int, bits: int, rows: Rows, keys: Parts, deltas: Ints
) -> None:
    """Add each delta to the total of one row of each block, and to the tests of its key's bits."""
    for block in range(len(rows)):
        for i in range(len(deltas)):
            _add_to_row(counters, block * prime + rows[block, i], bits, keys, i, deltas[i])


@kernel
def stage_bit_tests(
    counters: Ints, prime: int, bits: int, rows: Rows, keys: Parts, deltas: Ints, stage: Stage
) -> None:
    """`add_bit_tests`, by way of narrow counters: a vector register holds more of them.

    A staged counter is a sum of some of its row's staged deltas, so it cannot overflow while their
    gross weight is within `limit`. A delta that would break this goes straight to the counters.
    The stage is zero before and after each block.
    """
    limit = np.iinfo(stage.dtype).max
    steps = (bits + LANES - 1) // LANES
    totals, gross = np.zeros(prime, np.int32), np.zeros(prime, np.uint32)
    for block in range(len(rows)):
        for i in range(len(deltas)):
            row, delta = uint64(rows[block, i]), deltas[i]
            weight = uint64(abs(delta)) + gross[row]
            if weight > uint64(limit):
                _add_to_row(counters, block * prime + int64(row), bits, keys, i, delta)
                continue
            gross[row] = weight
            totals[row] += delta
            for step in range(steps):
                at = (int64(row) * steps + step) * LANES
                tests = where(keys[i, step], stage.dtype.type(delta))
                store(stage, at, plus(load(stage, at), tests))
        for spilled in range(prime):
            first = (block * prime + spilled) * (1 + bits)
            counters[first] += totals[spilled]
            totals[spilled] = gross[spilled] = 0
            for step in range(steps):
                at, target = (spilled * steps + step) * LANES, first + 1 + step * LANES
                store(counters, target, plus(load(counters, target), load(stage, at)))
                store(stage, at, 0)


@kernel
def _add_to_row(counters: Ints, row: int, bits: int, keys: Parts, i: int, delta: int) -> None:
    first = row * (1 + bits)
    counters[uint64(first)] += delta
    for step in range((bits + LANES - 1) // LANES):
        at = first + 1 + step * LANES
        store(counters, at, plus(load(counters, at), where(keys[uint64(i), step], delta)))
