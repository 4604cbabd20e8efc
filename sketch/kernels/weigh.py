"""Rough weights of many keys at once, for choosing which names to keep."""

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints
from sketch.kernels.compiler import kernel
from sketch.kernels.lanes import LANES, greater, lesser, load, store
from sketch.kernels.locate import Rows

# Shape (2, n): the magnitude of each key by its estimate, and by its tally.
Weights = NDArray[np.float32]

_TILE = 17 * LANES  # Not a power of two, which would put every rank in the same cache set.


@kernel
def weigh(rows: Rows, counters: Ints, centres: Ints, tallies: Ints) -> Weights:
    """Weigh keys by their readings: their counter in each block, less that block's centre.

    The estimate is the median reading. A tally over twice the size of every reading has missed the
    updates that it cancels, and weighs nothing. `counters` has shape (blocks, P).
    """
    middle = len(rows) // 2
    weights = np.empty((2, len(tallies)), float32)
    readings = np.zeros(_TILE, float32)
    # Per key, the least readings so far in rising order up to the median, and then the greatest.
    ranked = np.empty((middle + 2, _TILE), float32)
    for start in range(0, len(tallies), _TILE):
        count = min(_TILE, len(tallies) - start)
        for at in range(0, ranked.size, LANES):
            store(ranked, at, np.inf if at < (middle + 1) * _TILE else -np.inf)
        for block in range(len(rows)):
            centre = centres[block]
            for i in range(count):
                readings[i] = counters[block, uint64(rows[block, uint64(start + i)])] - centre
            for at in range(0, count, LANES):
                reading = load(readings, at)
                top = (middle + 1) * _TILE + at
                store(ranked, top, greater(load(ranked, top), reading))
                for rank in range(min(block, middle) + 1):
                    held = load(ranked, rank * _TILE + at)
                    store(ranked, rank * _TILE + at, lesser(held, reading))
                    reading = greater(held, reading)
        for i in range(count):
            tally = abs(float32(tallies[uint64(start + i)]))
            credible = tally <= 2 * max(-ranked[0, i], ranked[-1, i])
            weights[0, uint64(start + i)] = abs(ranked[middle, i])
            weights[1, uint64(start + i)] = tally * credible
    return weights
