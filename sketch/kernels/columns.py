"""Where the ones of a column are, and the plain way to add a column to the counters."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import helper, kernel

_HALF = np.uint64(32)
_LOW_HALF = np.uint64(2**32 - 1)
_ONE = np.uint64(1)


@helper
def _write_digits(keys: Keys, i: int, prime: int, digits: Ints) -> None:
    """Key `i` in base `prime`, lowest digit first."""
    base = np.uint64(prime)
    low = keys[i, 0]
    high = keys[i, 1] if keys.shape[1] == 2 else np.uint64(0)
    for d in range(len(digits)):
        if high == 0:
            digits[d] = low % base
            low //= base
        else:
            # Long division by half words: a remainder is below P < 2^32, so each step fits.
            middle = (high % base) << _HALF | low >> _HALF
            bottom = (middle % base) << _HALF | low & _LOW_HALF
            digits[d] = bottom % base
            high, low = high // base, (middle // base) << _HALF | bottom // base


@helper
def _devore_row(digits: Ints, powers: Ints, block: int, prime: int) -> int:
    # Sizing keeps P below 2^28, so the sum stays far below 2^63 and one reduction serves.
    value = 0
    for d in range(len(digits)):
        value += digits[d] * powers[block, d]
    return block * prime + value % prime


@kernel
def devore_rows(keys: Keys, powers: Ints, prime: int) -> Ints:
    """Each key's row in each block. `powers[j, d]` is the j-th block's point to the d, mod P."""
    rows = np.empty((len(keys), len(powers)), np.int64)
    digits = np.empty(powers.shape[1], np.int64)
    for i in range(len(keys)):
        _write_digits(keys, i, prime, digits)
        for block in range(len(powers)):
            rows[i, block] = _devore_row(digits, powers, block, prime)
    return rows


@kernel
def survival_table(period: int, length: int) -> Ints:
    """2^62 · (1 − 1/period)^g for each g: the chance that the next g entries are all zero.

    A zero follows the last, to end every search.
    """
    table = np.zeros(length + 1, np.int64)
    table[0] = 2**62
    for gap in range(1, length):
        table[gap] = table[gap - 1] - table[gap - 1] // period
    return table


@helper
def _mix(z: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@kernel
def bernoulli_rows(
    keys: Keys,
    secret: np.uint64,
    survival: Ints,
    guide: NDArray[np.uint32],
    height: int,
    starts: Ints,
    rows: Ints,
) -> None:
    """Walk down each column from one 1 to the next, in geometric steps drawn by a keyed hash.

    A step is the longest gap whose chance is above the draw, and `guide` has the least that a
    draw's top bits allow. `starts` is always filled, and `rows` is right if it has room to spare.
    """
    longest, shift = len(survival) - 2, np.uint64(62 - trailing_zeros(len(guide)))
    used = starts[0] = 0
    for i in range(len(keys)):
        state = secret
        for word in range(keys.shape[1]):
            state = _mix(_mix(state ^ keys[i, word]) + secret)
        row = 0
        while row < height:
            state += np.uint64(0x9E3779B97F4A7C15)
            draw = _mix(state) >> np.uint64(2)
            gap = np.uint64(guide[draw >> shift])
            gap += np.uint64(survival[gap + _ONE] > np.int64(draw))  # Spares most a branch.
            while survival[gap + _ONE] > np.int64(draw):
                gap += _ONE
            step = int(np.int64(gap))
            row += step
            # A step off the end of the table finds no 1: the walk has no memory, so draw again.
            found = step < longest
            rows[np.uint64(min(used, len(rows) - 1))] = row
            used += found & (row < height)
            row += found
        starts[i + 1] = used


@kernel
def add_totals(counters: Ints, starts: Ints, rows: Ints, deltas: Ints) -> None:
    """counters += M · deltas."""
    for i, delta in enumerate(deltas):
        for one in range(starts[i], starts[i + 1]):
            counters[np.uint64(rows[np.uint64(one)])] += delta


@kernel
def add_bit_tests(counters: Ints, starts: Ints, rows: Ints, keys: Keys, deltas: Ints) -> None:
    """counters += (M ⊛ B) · deltas: each row holds a total, then one sum for each bit."""
    tests = np.empty(counters.shape[1], np.int64)
    for i in range(len(deltas)):
        tests[0] = deltas[i]
        for bit in range(len(tests) - 1):
            tests[1 + bit] = deltas[i] * np.int64(keys[i, bit >> 6] >> np.uint64(bit & 63) & _ONE)
        for one in range(starts[i], starts[i + 1]):
            row = counters[rows[one]]
            for test in range(len(tests)):
                row[test] += tests[test]
