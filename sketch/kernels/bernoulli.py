"""Where the ones of a Bernoulli column are: a walk down it, in steps drawn by a keyed hash.

A step is the longest gap whose chance, in `survival_table`, is above the draw. A logarithm in
float32 finds that gap for many draws at once, and the table decides where rounding leaves a doubt.
So the result is exact, and the same on every CPU.
"""

from math import log, log1p

import numpy as np
from numpy import float32, int32, int64, uint64

from sketch.arrays import Ints, Keys
from sketch.kernels.compiler import helper, kernel

_STRIDE = uint64(0x9E3779B97F4A7C15)
_DRAWS_AT_ONCE = 32
# Several times what `_log`, and the arithmetic around it, can be off for a draw within the table.
_LOG_ERROR = 2.0**-18
_ROOT_OF_HALF = np.sqrt(float32(0.5)).view(int32)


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


@kernel
def walk(
    keys: Keys, secret: uint64, period: int, survival: Ints, height: int, starts: Ints, rows: Ints
) -> None:
    """`starts` is always filled, and `rows` is right if it has room to spare."""
    longest, last = len(survival) - 2, uint64(len(rows) - 1)
    scale, gaps = float32(1 / log1p(-1 / period)), np.empty(_DRAWS_AT_ONCE, int32)
    used = starts[0] = 0
    for i in range(len(keys)):
        state = secret
        for word in range(keys.shape[1]):
            state = _mix(_mix(state ^ keys[i, word]) + secret)
        row = 0
        while row < height:
            for j in range(len(gaps)):
                gaps[j] = _guess(_draw(state, j), scale, longest)
            for j in range(_DRAWS_AT_ONCE):
                gap = int(gaps[j])
                if gap < 0:
                    gap = ~gap
                    while survival[gap + 1] > _draw(state, j):
                        gap += 1
                row += gap
                if row >= height:
                    break
                # A step off the end of the table finds no 1: the walk has no memory, so it goes on.
                found = gap < longest
                rows[min(uint64(used), last)] = row
                used += found
                row += found
            state += _STRIDE * uint64(_DRAWS_AT_ONCE)
        starts[i + 1] = used


@helper
def _guess(draw: int64, scale: float32, longest: int) -> int32:
    """The draw's gap or, if that is in doubt, the complement of one that is not longer."""
    chance = float32(int32(draw >> 32)) * float32(2.0**-30)
    gap, doubt = min(_log(chance) * scale, float32(longest + 0.5)), scale * float32(-_LOG_ERROR)
    least = int32(max(gap - doubt, float32(0)))
    return least if least == int32(gap + doubt) else ~least


@helper
def _log(x: float32) -> float32:
    """With x = m · 2^e and m near 1, ln m = 2 artanh z. Unlike `math.log`, this is vectorised."""
    bits = float32(x).view(int32)
    e = int32(int32(bits - _ROOT_OF_HALF) >> 23)
    m = int32(bits - (e << 23)).view(float32)
    z = (m - float32(1)) / (m + float32(1))
    series = float32(2 / 3) + z * z * (float32(2 / 5) + z * z * float32(2 / 7))
    return float32(e) * float32(log(2)) + z * (float32(2) + z * z * series)


@helper
def _draw(state: uint64, ahead: int) -> int64:
    return int64(_mix(state + _STRIDE * uint64(ahead + 1)) >> uint64(2))


@helper
def _mix(z: uint64) -> uint64:
    """The output function of SplitMix64."""
    z = (z ^ z >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> uint64(27)) * uint64(0x94D049BB133111EB)
    return z ^ z >> uint64(31)
