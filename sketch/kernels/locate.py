"""The rows of many keys in the blocks of a DeVore matrix, with no integer division per key.

Both a key's base-P digits and the value of its polynomial are a dot product reduced mod P. They are
worked out 32 keys at a time in float64, which is exact while every sum is below 2^50; no matrix
with a P large enough to pass that fits the library's cap on memory. Where the polynomial's sum,
at most digits × P², also fits an int32, it is taken two terms at a time in those.
"""

from typing import Any

import numpy as np
from numpy import float32, float64, int32, uint64
from numpy.typing import NDArray

from sketch.arrays import Floats, Ints, Keys
from sketch.kernels import lanes
from sketch.kernels.compiler import frozen, helper, kernel
from sketch.kernels.lanes import LANES, load, multiply_add, plus, spread, store

# Shape (blocks, at least n): the row of each key, counted from the start of each block.
Rows = NDArray[np.uint16 | np.int32]

# A 64-bit word of a key is read as limbs of 22, 22 and 20 bits.
_LIMBS, _LIMB_BITS = 3, 22


def row_type(height: int) -> type[Any]:
    """Narrow rows halve the memory that ingest writes and reads back."""
    return np.uint16 if height <= 2**16 else np.int32


class Locator:
    """Finds rows in one buffer, as fresh memory costs more than filling it. Not for two threads."""

    def __init__(self, prime: int) -> None:
        self.prime = prime
        self._buffer = np.empty(0, row_type(prime))

    def rows(self, keys: Keys, powers: Ints) -> Rows:
        """Valid until the next call. `powers[j, d]` is the j-th block's point to the d, mod P."""
        # An odd number of vectors: a power-of-two stride would put all blocks in one cache set.
        width = (-(-len(keys) // LANES) | 1) * LANES
        size = len(powers) * width
        if size > len(self._buffer):
            self._buffer = np.empty(size + size // 4, self._buffer.dtype)
        rows = self._buffer[:size].reshape(-1, width)
        _locate(frozen(keys), powers, self.prime, rows)
        return rows


@kernel
def _locate(keys: Keys, powers: Ints, prime: int, rows: Rows) -> None:
    blocks, count = powers.shape
    narrow = prime < 2**15 and count * prime**2 < 2**31
    places = _limb_places(prime, count, keys.shape[1] * _LIMBS)
    weights, weight_pairs = np.empty((blocks, count)), np.zeros((blocks, (count + 1) // 2), int32)
    for block in range(blocks):
        for digit in range(count):
            weights[block, digit] = powers[block, digit]
            weight_pairs[block, digit // 2] |= powers[block, digit] << digit % 2 * 16
    words = np.zeros(LANES, uint64)
    limbs = np.empty((places.shape[1], LANES))
    digits = np.zeros((count + 1, LANES))
    pairs = np.empty((weight_pairs.shape[1], LANES), int32)

    for start in range(0, len(keys), LANES):
        _write_limbs(keys, start, words, limbs)
        carry = spread(0.0)
        for digit in range(count):
            carry, remainder = _divide(_dot(limbs, places, digit, carry), prime)
            store(digits, digit * LANES, remainder)
        if narrow:
            for pair in range(len(pairs)):
                low, high = load(digits, 2 * pair * LANES), load(digits, (2 * pair + 1) * LANES)
                store(pairs, pair * LANES, multiply_add(high, 2**16, low))
            for block in range(blocks):
                row = _reduce(_dot_pairs(pairs, weight_pairs, block), prime)
                store(rows, block * rows.shape[1] + start, row)
        else:
            for block in range(blocks):
                _, remainder = _divide(_dot(digits, weights, block, spread(0.0)), prime)
                store(rows, block * rows.shape[1] + start, remainder)


@helper
def _limb_places(prime: int, count: int, limbs: int) -> Floats:
    """Entry (d, l) is digit d, in base P, of the place value of a key's limb l."""
    places = np.zeros((count, limbs))
    places[0, 0] = 1
    for limb in range(1, limbs):
        carry, width = 0, _LIMB_BITS if limb % _LIMBS else 64 - 2 * _LIMB_BITS
        for digit in range(count):
            carry += int(places[digit, limb - 1]) << width
            places[digit, limb] = carry % prime
            carry //= prime
    return places


@helper
def _write_limbs(keys: Keys, start: int, words: Keys, limbs: Floats) -> None:
    for word in range(keys.shape[1]):
        if keys.shape[1] == 1 and start + LANES <= len(keys):
            store(words, 0, load(keys, start))
        else:
            for lane in range(min(LANES, len(keys) - start)):
                words[lane] = keys[uint64(start + lane), word]
        for limb in range(_LIMBS):
            part = lanes.bit_field(load(words, 0), limb * _LIMB_BITS, 2**_LIMB_BITS - 1)
            store(limbs, (word * _LIMBS + limb) * LANES, part)


@helper
def _dot(vectors: Floats, weights: Floats, row: int, total: Any) -> Any:
    for term in range(weights.shape[1]):
        weight = weights[uint64(row), term]
        if weight != 0:  # Most digits of the limbs' place values are zero.
            total = multiply_add(load(vectors, term * LANES), weight, total)
    return total


@helper
def _dot_pairs(pairs: NDArray[int32], weights: NDArray[int32], row: int) -> Any:
    total = spread(int32(0))
    for term in range(weights.shape[1]):
        total = plus(total, lanes.dot_halves(load(pairs, term * LANES), weights[uint64(row), term]))
    return total


@helper
def _divide(total: Any, prime: int) -> tuple[Any, Any]:
    # (total + ½) / P is at least ½ / P from a whole number, further than rounding can move it.
    quotient = lanes.floor(multiply_add(total, 1 / prime, 0.5 / prime))
    return quotient, multiply_add(quotient, -float64(prime), total)


@helper
def _reduce(total: Any, prime: int) -> Any:
    # The quotient is below 2^19 and shaded down by more than float32 can err: right, or one short.
    quotient = multiply_add(lanes.convert(total, float32), (1 - 2.0**-21) / prime, -0.0)
    remainder = plus(total, lanes.times(lanes.convert(quotient, int32), -prime))
    return lanes.lesser_unsigned(remainder, plus(remainder, -prime))
