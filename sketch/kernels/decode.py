"""The inner loops of recovery: bit tests and medians."""

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import helper, kernel


@kernel
def read_keys(counters: Ints, rows: Ints, background: Ints, words: int) -> Keys:
    """Lines 5 to 12 of Algorithm 1 for each of `rows`, less the `background` that all rows share.

    |plane| > |total − plane| just when the plane is beyond half the total, away from zero; and
    that comparison cannot overflow.
    """
    keys = np.empty((len(rows), words), np.uint64)
    for i in range(len(rows)):
        row = counters[rows[i]]
        total = row[0] - background[0]
        sign = 1 if total > 0 else -1
        half = sign * total >> 1
        for word in range(words):
            planes, levels = row[1 + 64 * word :], background[1 + 64 * word :]
            value = np.uint64(0)
            for bit in range(min(len(planes), 64)):
                value |= np.uint64(sign * (planes[bit] - levels[bit]) > half) << np.uint64(bit)
            keys[i, word] = value
    return keys


@kernel
def pure_rows(counters: Ints) -> Ints:
    """The rows that look as a lone key leaves them: every bit plane holds all of it or none."""
    rows = np.empty(len(counters), np.int64)
    found = 0
    for row in range(len(counters)):
        total = counters[row, 0]
        plane = 1
        while total != 0 and plane < counters.shape[1]:
            if counters[row, plane] != 0 and counters[row, plane] != total:
                break
            plane += 1
        if total != 0 and plane == counters.shape[1]:
            rows[found] = row
            found += 1
    return rows[:found]


@helper
def _select(values: Ints, length: int, rank: int) -> int:
    """Quickselect among the first `length` values, with partitions that do not branch."""
    low, high = 0, length
    while True:
        pivot = values[(low + high) // 2]
        below = low
        for i in range(low, high):
            value = values[i]
            values[i], values[below] = values[below], value
            below += value < pivot
        if rank < below:
            high = below
            continue
        low = below
        for i in range(below, high):
            value = values[i]
            values[i], values[low] = values[low], value
            low += value == pivot
        if rank < low:
            return int(pivot)


@kernel
def medians(counters: Ints, starts: Ints, rows: Ints) -> Ints:
    """Line 16: the median of each column's counters.

    Of an even number, any value between the middle two is a median; this takes the one nearest
    zero, so that negating a stream negates its estimates.
    """
    result = np.zeros(len(starts) - 1, np.int64)
    values = np.empty(len(rows), np.int64)
    for i in range(len(result)):
        length = starts[i + 1] - starts[i]
        for one in range(length):
            values[one] = counters[rows[starts[i] + one]]
        if length % 2 == 1:
            result[i] = _select(values, length, length // 2)
        elif length > 0:
            lower = _select(values, length, length // 2 - 1)
            result[i] = lower if lower > 0 else min(_select(values, length, length // 2), 0)
    return result
