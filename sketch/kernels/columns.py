"""Where the ones of a DeVore column are, and the plain way to add any column to the counters."""

import numpy as np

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
