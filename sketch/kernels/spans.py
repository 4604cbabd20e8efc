"""Finding bytes in text and copying spans out of it, 32 bytes at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import int64, uint8, uint64

from sketch.arrays import Bytes, Ints, Mask
from sketch.kernels.compiler import kernel, scanner
from sketch.kernels.lanes import LANES, intrinsic, load, spread, store


@kernel
def after_each(data: Bytes, byte: int) -> Ints:
    """The offset after each `byte`."""
    count, whole = 0, len(data) - len(data) % LANES
    for at in range(0, whole, LANES):
        bits = _equal(load(data, at), spread(uint8(byte)))
        while bits:
            bits, count = bits & bits - 1, count + 1
    found, count = np.empty(count + LANES, int64), 0
    for at in range(0, whole, LANES):
        bits = _equal(load(data, at), spread(uint8(byte)))
        # Whether a vector has any cannot be predicted, so the first is written either way.
        while True:
            found[uint64(count)] = at + trailing_zeros(bits) + 1
            bits, count = bits & bits - 1, count + (bits != 0)
            if not bits:
                break
    for at in range(whole, len(data)):
        if data[at] == byte:
            found[count], count = at + 1, count + 1
    return found[:count]


@kernel
def copy_spans(data: Bytes, starts: Ints, ends: Ints) -> tuple[Ints, Bytes]:
    """The spans end to end, and their offsets, as Arrow keeps text."""
    offsets = np.empty(len(starts) + 1, int64)
    offsets[0] = size = 0
    for i in range(len(starts)):
        size += ends[i] - starts[i]
        offsets[i + 1] = size
    text = np.empty(size + LANES, uint8)  # The last vector of a span reaches past its end.
    for i in range(len(starts)):
        start, end, shift = starts[i], ends[i], offsets[i] - starts[i]
        if end + LANES <= len(data):
            for at in range(start, end, LANES):
                store(text, at + shift, load(data, at))
        else:
            for at in range(start, end):
                text[at + shift] = data[at]
    return offsets, text[:size]


@kernel
def with_affix(data: Bytes, offsets: Ints, choices: Mask, at_end: bool) -> Ints:
    """Which texts start, or end, with bytes that are marked in the successive rows of `choices`."""
    found, count, size = np.empty(max(len(offsets) - 1, 0), int64), 0, len(choices)
    for i in range(len(found)):
        if offsets[i + 1] - offsets[i] < size:
            continue
        at, step = offsets[i + 1] - size if at_end else offsets[i], 0
        while step < size and choices[uint64(step), uint64(byte_at(data, at + step))]:
            step += 1
        found[uint64(count)], count = i, count + (step == size)
    return found[:count]


@scanner
def find(data: Bytes, at: int, end: int, one: int, other: int, below: int = 0) -> int:
    """The first byte from `at` that is `one`, the `other` or `below` a value; or else `end`."""
    while at < end:
        if at + LANES <= len(data):
            some = load(data, at)
            bits = _equal(some, spread(uint8(one))) | _equal(some, spread(uint8(other)))
            bits |= _less(some, spread(uint8(below)))
            if bits:
                at += trailing_zeros(bits)
                break
            at += LANES
        elif byte_at(data, at) < below or byte_at(data, at) == one or byte_at(data, at) == other:
            break
        else:
            at += 1
    return min(at, end)


@scanner
def byte_at(data: Bytes, at: int) -> int:
    """An unsigned index spares numba's test for a negative one."""
    return int64(data[uint64(at)])  # type: ignore[return-value]


def _comparison(operator: str) -> Any:
    """Of two vectors of bytes, giving a bit for each lane."""

    def compare(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            bits = builder.bitcast(builder.icmp_unsigned(operator, *args), ir.IntType(LANES))
            return builder.zext(bits, ir.IntType(64))

        return types.int64(left, right), emit

    return intrinsic(compare)


_equal, _less = _comparison("=="), _comparison("<")
