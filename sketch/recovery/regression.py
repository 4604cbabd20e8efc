"""A known key's total and its interval, from the identification rows of a residual."""

from math import expm1, pi, sqrt
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from sketch.arrays import Floats, Ints, Keys
from sketch.kernels import soft
from sketch.matrices.constructions import DeVore, Matrix, parts
from sketch.recovery.noise import Noise
from sketch.recovery.planes import Planes, signed

_SAMPLE_ROWS = 2048
_SAMPLE_BLOCKS = 9
_FEWEST_DEGREES = 4
_FEWEST_KNOWN = 30
_SAMPLE_KNOWN = 300
_MOST_TRUST = 0.9


class Fit(NamedTuple):
    """Totals with their standard errors and intervals, which are infinite if no row can tell."""

    totals: Floats
    errors: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def unknown(cls, count: int) -> Self:
        return cls(*(np.full(count, value) for value in (0.0, np.inf, -np.inf, np.inf)))


class Regression:
    """Weighted least squares, with standard errors from what it leaves unexplained.

    DeVore's matrix deals a run of consecutive keys out one to a row. Their common level then passes
    for background, and the intervals allow for that. But it also leaves the estimation rows quiet,
    so the totals lean on their median as far as the `known` keys show it to be the steadier.
    """

    def __init__(self, counters: Ints, planes: Planes, noise: Noise, known: Keys) -> None:
        self._planes, self._noise = planes, noise
        # A known key has taken a dimension from its rows' noise, and shares one with its row-mates.
        self._degrees = planes.freedom - 1 - 2 * len(known) / len(counters)
        self.level = _level_of_runs(counters, planes.matrix)
        self._trust = self._offset = 0.0
        if len(known) >= _FEWEST_KNOWN and self._degrees >= _FEWEST_DEGREES:
            sample = known[:: -(-len(known) // _SAMPLE_KNOWN)]
            totals, errors, _ = self._regress(sample)
            gaps = noise.centred(sample).totals - totals
            self._offset = float(np.median(gaps))
            # A normal variable's variance is π/2 times the square of its mean deviation.
            variance = pi / 2 * np.abs(gaps - self._offset).mean() ** 2
            self._trust = min(np.median(errors) ** 2 / (variance + 1e-9), _MOST_TRUST)

    @property
    def nbytes(self) -> int:
        return self._planes.vectors.nbytes + self._planes.energies.nbytes

    def fit(self, keys: Keys, risk: float) -> Fit:
        """Each interval holds except with `risk`."""
        if self._degrees < _FEWEST_DEGREES:
            return Fit.unknown(len(keys))
        pieces = [self._regress(keys[part]) for part in parts(self._planes.matrix, len(keys))]
        totals, errors, biases = np.concatenate(pieces, axis=1)
        margins = errors * _student(risk, self._degrees) + biases
        lean = self._trust * (self._noise.centred(keys).totals - self._offset - totals)
        blend = totals + np.clip(lean, -margins, margins)
        return Fit(blend, errors * sqrt(1 - self._trust), totals - margins, totals + margins)

    def _regress(self, keys: Keys) -> Floats:
        """Each key's total, its standard error, and how far runs of keys may have moved it."""
        vectors, patterns, starts, rows = self._planes.of(keys)
        totals, weights, discord = soft.regress(vectors, patterns, starts, rows)
        # The weights are themselves estimates, which costs two degrees. Rows that disagree by more
        # than their own errors allow widen the error to match.
        ones = np.diff(starts)
        scale = np.maximum(discord / np.maximum(ones - 1, 1), 1 / (self._degrees - 2))
        with np.errstate(divide="ignore"):
            errors = np.sqrt(scale / weights)
        # The planes that vary along a run are not fooled by it, on the whole.
        fair = _run_bits(self._planes.matrix) / np.einsum("ij,ij->i", patterns, patterns)
        return np.stack([totals, errors, self.level * np.maximum(1 - fair, 1 / 3)])


def _level_of_runs(counters: Ints, matrix: Matrix) -> float:
    """Runs leave the totals quieter than the planes that vary along them, by their level squared.

    For scattered keys the two agree to within sampling error. Blocks vote, because a pattern of
    keys may all fall in one row of some block.
    """
    if not isinstance(matrix, DeVore):
        return 0.0
    blocks = counters.reshape(len(matrix.blocks), matrix.prime, -1)[:_SAMPLE_BLOCKS]
    sample = signed(blocks[:, :: -(-len(blocks) * matrix.prime // _SAMPLE_ROWS)])
    rows = sample.shape[1]
    sample -= sample.mean(axis=1, keepdims=True)
    variances = np.einsum("brp,brp->bp", sample, sample) / rows
    excess = np.sort(np.median(variances - variances[:, :1], axis=0))[-_run_bits(matrix) :].mean()
    chance = 8 * np.median(variances[:, 0]) / sqrt(len(blocks) * rows)
    return sqrt(excess) if excess > chance else 0.0


def _run_bits(matrix: Matrix) -> int:
    """The bits that vary along a run of as many keys as a block has rows."""
    return int(matrix.rows / matrix.ones).bit_length() - 1


def _student(risk: float, degrees: float) -> float:
    """The two-sided quantile of Student's t, by a closed form that is within 1% from 4 degrees."""
    z = NormalDist().inv_cdf(risk / 2)
    return sqrt(degrees * expm1(z * z * (degrees - 1.5) / (degrees - 1) ** 2))
