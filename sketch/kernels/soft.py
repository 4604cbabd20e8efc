"""The inner loops of soft decoding, on rows as `recovery.planes` writes them.

A key's `pattern` is the vector that one unit of it adds to each of its rows. The rows of key i are
`vectors[rows[starts[i]:starts[i + 1]]]`, and a row's energy is the sum of its squares.
"""

import math
from collections.abc import Callable
from typing import cast

import numba
import numpy as np

from sketch.arrays import Floats, Ints, Keys
from sketch.kernels.compiler import helper, kernel

# Counters are whole numbers, so a row with less energy than this is empty.
_SILENCE = 1e-6
# Log odds beyond which a bit adds no doubt worth the working out.
_SURE = 8
_ONE = np.uint64(1)


def _products(left: Floats, i: int, right: Floats, j: int) -> float:
    total = 0.0
    for plane in range(left.shape[1]):
        total += left[i, plane] * right[j, plane]
    return total


# A sum is vectorised only if its terms may be reordered.
_dot = cast(
    Callable[[Floats, int, Floats, int], float],
    numba.njit(fastmath=True, forceinline=True)(_products),
)


@helper
def _whiten(vectors: Floats, row: int, directions: Floats, shares: Floats) -> None:
    """Take a share off a vector's component along each of some orthonormal directions."""
    for i in range(len(directions)):
        excess = shares[i] * _dot(vectors, row, directions, i)
        for plane in range(vectors.shape[1]):
            vectors[row, plane] -= excess * directions[i, plane]


@kernel
def whiten(vectors: Floats, directions: Floats, shares: Floats) -> None:
    for row in range(len(vectors)):
        _whiten(vectors, row, directions, shares)


@kernel
def write_rows(
    counters: Ints, background: Floats, vectors: Floats, directions: Floats, shares: Floats
) -> Floats:
    """Sign, centre and whiten each row while it is in the cache, and return the energies."""
    energies = np.empty(len(counters))
    for row in range(len(counters)):
        total = float(counters[row, 0])
        for plane in range(counters.shape[1]):
            vectors[row, plane] = 2.0 * counters[row, plane] - total - background[plane]
        _whiten(vectors, row, directions, shares)
        energies[row] = _dot(vectors, row, vectors, row)
    return energies


@kernel
def write_patterns(keys: Keys, patterns: Floats) -> None:
    """+1 for the total and for each bit that is set, and −1 for the others."""
    for i in range(len(keys)):
        patterns[i, 0] = 1
        for word in range(keys.shape[1]):
            signs, value = patterns[i, 1 + 64 * word :], keys[i, word]
            for bit in range(min(len(signs), 64)):
                signs[bit] = 2 * np.int32(value >> np.uint64(bit) & _ONE) - 1


@kernel
def spell(vectors: Floats, doubts: Floats, parents: Ints, ranks: Ints, words: int) -> Keys:
    """Many spellings of each vector: its signs as they are, then with weak ones turned.

    Spelling j is spelling `parents[j]` with one more plane turned: the one that has `ranks[j]`
    weaker than it, by |value| / doubt. Bits are read by the sign of the total, so to turn the
    total is to turn them all.
    """
    keys = np.zeros((len(vectors), len(parents), words), np.uint64)
    turns = np.zeros((vectors.shape[1], words), np.uint64)
    for bit in range(vectors.shape[1] - 1):
        turns[1 + bit, bit >> 6] = _ONE << np.uint64(bit & 63)
        turns[0, bit >> 6] |= turns[1 + bit, bit >> 6]
    kept = ranks.max() + 1
    weakest, strengths = np.zeros(kept + 1, np.int64), np.empty(kept + 1)
    for i in range(len(vectors)):
        strengths[:] = np.inf
        for plane in range(vectors.shape[1]):
            rank, strength = kept, abs(vectors[i, plane]) / doubts[plane]
            while rank > 0 and strengths[rank - 1] > strength:
                weakest[rank], strengths[rank] = weakest[rank - 1], strengths[rank - 1]
                rank -= 1
            weakest[rank], strengths[rank] = plane, strength
        for word in range(words):
            for plane in range(1, vectors.shape[1]):
                is_set = vectors[i, plane] * vectors[i, 0] > 0
                keys[i, 0, word] |= turns[plane, word] * np.uint64(is_set)
            for j in range(1, len(parents)):
                keys[i, j, word] = keys[i, parents[j], word] ^ turns[weakest[ranks[j]], word]
    return keys


@helper
def _project(
    vectors: Floats, row: int, patterns: Floats, i: int, norm: float
) -> tuple[float, float]:
    """The multiple of a pattern that is nearest to a row, and the square of the rest, in units."""
    slope = _dot(vectors, row, patterns, i) / norm
    return slope, max(_dot(vectors, row, vectors, row) / norm - slope**2, 0) + _SILENCE


@helper
def _regress(vectors: Floats, patterns: Floats, i: int, rows: Ints) -> tuple[float, float, float]:
    """Key i's total, by least squares that weigh each row by what it leaves unexplained.

    Also the sum of the weights, and the weighted sum of the squares by which the rows disagree.
    """
    norm = _dot(patterns, i, patterns, i)
    weights = total = discord = 0.0
    for row in rows:
        slope, unexplained = _project(vectors, row, patterns, i, norm)
        weight, step = 1 / unexplained, slope - total
        discord += step**2 * weights * weight / (weights + weight)
        weights += weight
        total += step * weight / weights
    return total, weights, discord


@kernel
def regress(vectors: Floats, patterns: Floats, starts: Ints, rows: Ints) -> Floats:
    """The three results of `_regress`, for each key as if it were the only one."""
    results = np.empty((3, len(patterns)))
    for i in range(len(patterns)):
        total, weights, discord = _regress(vectors, patterns, i, rows[starts[i] : starts[i + 1]])
        results[0, i], results[1, i], results[2, i] = total, weights, discord
    return results


@kernel
def fit(vectors: Floats, patterns: Floats, starts: Ints, rows: Ints, sweeps: int) -> Floats:
    """The totals of all the keys together, by Gauss and Seidel. They are taken out of `vectors`."""
    totals = np.zeros(len(patterns))
    for _ in range(sweeps):
        for i in range(len(patterns)):
            own = rows[starts[i] : starts[i + 1]]
            step = _regress(vectors, patterns, i, own)[0]
            totals[i] += step
            for row in own:
                for plane in range(vectors.shape[1]):
                    vectors[row, plane] -= step * patterns[i, plane]
    return totals


@helper
def _testimony(odds_against: float, share: float) -> float:
    """The odds that one row gives for a key: never more than 1/`share`.

    A misspelt key looks like the real one, and falls in this very row with probability `share`.
    """
    return 1 / (odds_against + share)


@kernel
def identification_evidence(
    vectors: Floats,
    patterns: Floats,
    starts: Ints,
    rows: Ints,
    taken: Floats,
    left: Floats,
    freedom: float,
    share: float,
) -> Floats:
    """The log odds that each key is in its rows, and that every bit of it is right.

    Its total is what has been `taken` out of `vectors` and what is `left`. Each row is noise in
    `freedom` dimensions, of a variance that is not known.
    """
    evidence = np.zeros(len(patterns))
    noise = np.empty(vectors.shape[1])
    for i in range(len(patterns)):
        norm, total = _dot(patterns, i, patterns, i), taken[i] + left[i]
        noise[:], precision = 0, 0.0
        for row in rows[starts[i] : starts[i + 1]]:
            slope, unexplained = _project(vectors, row, patterns, i, norm)
            if_present = unexplained + (slope - left[i]) ** 2
            if_absent = unexplained + (slope + taken[i]) ** 2
            evidence[i] += math.log(_testimony((if_present / if_absent) ** (freedom / 2), share))
            weight = freedom / (norm * if_present)
            precision += weight
            for plane in range(len(noise)):
                noise[plane] += weight * (vectors[row, plane] - left[i] * patterns[i, plane])
        for plane in range(1, len(noise)):
            sign = math.copysign(1, patterns[i, plane])
            log_odds = 2 * total * (sign * noise[plane] + total * precision)
            if log_odds < _SURE:
                evidence[i] -= math.log1p(math.exp(-log_odds))
    return evidence


@kernel
def estimation_evidence(
    counters: Ints,
    starts: Ints,
    rows: Ints,
    taken: Floats,
    left: Floats,
    centre: int,
    scale: float,
    share: float,
) -> Floats:
    """The same from rows of one counter, whose noise is taken for Student's t with 5 degrees."""
    evidence = np.zeros(len(taken))
    for i in range(len(taken)):
        odds = 1.0
        for row in rows[starts[i] : starts[i + 1]]:
            value = float(counters[row]) - centre
            if_present = 5 * scale**2 + (value - left[i]) ** 2
            if_absent = 5 * scale**2 + (value + taken[i]) ** 2
            odds *= _testimony((if_present / if_absent) ** 3, share)
            if not 1e-100 < odds < 1e100:
                evidence[i], odds = evidence[i] + math.log(odds), 1.0
        evidence[i] += math.log(odds)
    return evidence
