"""Counters as bytes: each one zigzag LEB128, and a run of zeros as a zero byte and its length."""

import numpy as np

from sketch.arrays import INT64_MAX, Bytes, Ints
from sketch.kernels.compiler import kernel

_LONGEST = 10
_MORE = np.uint64(0x80)
_SEVEN = np.uint64(7)


@kernel
def encode(values: Ints) -> Bytes:
    data = np.empty(_LONGEST * len(values), np.uint8)
    i = used = 0
    while i < len(values):
        if values[i] == 0:
            first = i
            while i < len(values) and values[i] == 0:
                i += 1
            number = np.uint64(i - first)
            data[used] = 0
            used += 1
        else:
            number = np.uint64(values[i] << 1 ^ values[i] >> 63)
            i += 1
        while number >= _MORE:
            data[used] = number | _MORE
            number >>= _SEVEN
            used += 1
        data[used] = number
        used += 1
    return data[:used]


@kernel
def decode(data: Bytes, values: Ints) -> bool:
    """Fill `values`, which are zero, and say whether `data` described exactly that many."""
    i = at = 0
    while at < len(data) and i < len(values):
        is_run = data[at] == 0
        at += is_run
        number = shift = np.uint64(0)
        byte = _MORE
        while byte >= _MORE:
            if at == len(data) or (shift == 63 and data[at] > 1):
                return False
            byte = np.uint64(data[at])
            number |= (byte & ~_MORE) << shift
            shift += _SEVEN
            at += 1
        if is_run:
            if number > np.uint64(len(values) - i):
                return False
            i += int(np.int64(number))
        else:
            values[i] = np.int64(number >> np.uint64(1)) ^ -np.int64(number & np.uint64(1))
            if values[i] < -INT64_MAX:
                return False
            i += 1
    return at == len(data) and i == len(values)
