"""Summing the deltas of equal keys, exactly: the result has each key once."""

import secrets
from typing import NamedTuple

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import frozen, helper, kernel

# Secret, so that nobody can choose keys that crowd the index. The result does not depend on it.
_SALT = uint64(secrets.randbits(64) | 1)


class Sums(NamedTuple):
    """Keys, their summed deltas (mod 2^64), and the first position of each in the input."""

    keys: Keys
    deltas: Ints
    places: Ints


def combine(keys: Keys, deltas: Ints) -> Sums:
    """Each key with its sum, even if zero, and its first position, in order of that position."""
    found = np.empty(keys.shape, uint64)
    sums, places = np.empty((2, len(keys)), int64)
    index = np.zeros(2 << len(keys).bit_length(), np.uint32)
    count = _combine(frozen(keys), frozen(deltas), _SALT, index, found, sums, places)
    return Sums(found[:count], sums[:count], places[:count])


@kernel
def _combine(
    keys: Keys,
    deltas: Ints,
    salt: uint64,
    index: NDArray[np.uint32],
    found: Keys,
    sums: Ints,
    places: Ints,
) -> int:
    """`index` is open-addressed, under half full, and holds a position in `found` plus one."""
    count, last = 0, uint64(len(index) - 1)
    for i in range(len(keys)):
        low, high = keys[i, 0], keys[i, -1]
        slot = _mix(_mix(low, salt) + high, salt) & last
        entry = int64(index[slot]) - 1
        while entry >= 0 and not (found[entry, 0] == low and found[entry, -1] == high):
            slot = (slot + uint64(1)) & last
            entry = int64(index[slot]) - 1
        if entry >= 0:
            sums[entry] += deltas[i]
        else:
            found[count, 0], found[count, -1] = low, high
            sums[count], places[count] = deltas[i], i
            count += 1
            index[slot] = count
    return count


@helper
def _mix(word: uint64, salt: uint64) -> uint64:
    product = (word ^ word >> uint64(32)) * salt
    return product ^ product >> uint64(32)
