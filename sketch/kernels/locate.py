"""The rows of many keys in the blocks of a DeVore matrix, with no integer division per key.

Both a key's base-P digits and the value of its polynomial are a dot product reduced mod P. These
are worked out 32 keys at a time in float64, which is exact while every sum is below 2^50. The
largest is digits × P², and no matrix with such a P fits the library's cap on memory.
"""

from typing import Any

import numpy as np
from numpy import float64, int32, uint64
from numpy.typing import NDArray

from sketch.arrays import Floats, Ints, Keys
from sketch.kernels.compiler import frozen, kernel
from sketch.kernels.lanes import LANES, floor, load, multiply_add, spread, store

# Shape (blocks, at least n): the row of each key, counted from the start of each block.
Rows = NDArray[np.int32]

_LIMB_BITS = 16
_LIMBS = 64 // _LIMB_BITS


def locate(keys: Keys, powers: Ints, prime: int) -> Rows:
    """`powers[j, d]` is the j-th block's point to the d, mod P."""
    # An odd number of vectors: a power-of-two stride would put every block in the same cache set.
    rows = np.empty((len(powers), (-(-len(keys) // LANES) | 1) * LANES), int32)
    _locate(frozen(keys), powers.astype(float64), prime, rows)
    return rows


@kernel
def _locate(keys: Keys, powers: Floats, prime: int, rows: Rows) -> None:
    words, count = keys.shape[1], powers.shape[1]
    places = _limb_places(prime, count, words * _LIMBS)
    column = np.zeros(LANES, uint64)
    limbs = np.empty((words * _LIMBS, LANES))
    digits = np.empty((count, LANES))

    for start in range(0, len(keys), LANES):
        for word in range(words):
            for lane in range(min(LANES, len(keys) - start)):
                column[lane] = keys[uint64(start + lane), word]
            for limb in range(_LIMBS):
                for lane in range(LANES):
                    part = int32(column[lane] >> uint64(limb * _LIMB_BITS)) & 0xFFFF
                    limbs[word * _LIMBS + limb, lane] = int32(part)
        carry = spread(0.0)
        for digit in range(count):
            carry, remainder = _divide(_dot(limbs, places, digit, carry), prime)
            store(digits, digit * LANES, remainder)
        for block in range(len(powers)):
            _, remainder = _divide(_dot(digits, powers, block, spread(0.0)), prime)
            store(rows, block * rows.shape[1] + start, remainder)


@kernel
def _limb_places(prime: int, count: int, limbs: int) -> Floats:
    """Entry (d, l) is digit d, in base P, of the place value 2^(16 l) of a key's limb l."""
    places = np.zeros((count, limbs))
    places[0, 0] = 1
    for limb in range(1, limbs):
        carry = 0
        for digit in range(count):
            carry += int(places[digit, limb - 1]) << _LIMB_BITS
            places[digit, limb] = carry % prime
            carry //= prime
    return places


@kernel
def _dot(vectors: Floats, weights: Floats, row: int, total: Any) -> Any:
    for term in range(len(vectors)):
        total = multiply_add(load(vectors, term * LANES), weights[uint64(row), term], total)
    return total


@kernel
def _divide(total: Any, prime: int) -> tuple[Any, Any]:
    # (total + ½) / P is at least ½ / P from a whole number, further than rounding can move it.
    quotient = floor(multiply_add(total, 1 / prime, 0.5 / prime))
    return quotient, multiply_add(quotient, -float64(prime), total)
