"""Adding located updates to the counters, a block at a time so that the block stays in cache.

`counters` is flat and starts at the first of the blocks. Sums wrap mod 2^64, so the order of the
additions cannot change the result.

A row of bit tests is a total and then `bits` counters, handled 32 at a time. Where `bits` is not a
multiple of 32, the last vector reaches past the row, and adds zeros there because the keys have no
such bits. So `counters` must go on for 31 entries after its last row.
"""

from numpy import uint64

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import kernel
from sketch.kernels.lanes import LANES, load, plus, prefetch, store, where
from sketch.kernels.locate import Rows

_AHEAD = 4
_PER_CACHE_LINE = 8


@kernel
def add_totals(counters: Ints, prime: int, rows: Rows, deltas: Ints) -> None:
    """Add each delta to one counter of each block. Two blocks share each pass over the deltas."""
    for block in range(0, len(rows), 2):
        first, second = counters[block * prime :], counters[(block + 1) * prime :]
        paired = block + 1 < len(rows)
        in_first, in_second = rows[block], rows[block + paired]
        for i in range(len(deltas)):
            delta = deltas[i]
            first[uint64(in_first[i])] += delta
            if paired:
                second[uint64(in_second[i])] += delta


@kernel
def add_bit_tests(
    counters: Ints, prime: int, bits: int, rows: Rows, keys: Keys, deltas: Ints
) -> None:
    """Add each delta to the total of one row of each block, and to the tests of its key's bits."""
    for block in range(len(rows)):
        for i in range(len(deltas)):
            ahead = (block * prime + rows[block, min(i + _AHEAD, len(deltas) - 1)]) * (1 + bits)
            for bit in range(0, bits + 1, _PER_CACHE_LINE):
                prefetch(counters, ahead + bit)
            first = (block * prime + rows[block, i]) * (1 + bits)
            counters[uint64(first)] += deltas[i]
            for bit in range(0, bits, LANES):
                tests = where(keys[i, uint64(bit >> 6)] >> uint64(bit & 63), deltas[i])
                store(counters, first + 1 + bit, plus(load(counters, first + 1 + bit), tests))
