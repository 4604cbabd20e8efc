"""Estimating a known key from the bit planes, which hold far more than its name.

Write each plane of a row as (keys with the bit) − (keys without). The row is then the sum of its
keys' totals, each times a pattern of ±1 that spells the key. Other keys' patterns are nearly
orthogonal to a given one, so regressing the row on that pattern averages their noise over all the
planes: with 64 bits, one identification row is worth 65 estimation rows. What the regression leaves
unexplained gives its standard error.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from math import expm1, sqrt
from statistics import NormalDist

import numpy as np
from threadpoolctl import ThreadpoolController

from sketch.arrays import Floats, Ints, Keys
from sketch.counters.array import Counters
from sketch.matrices.constructions import DeVore, Matrix

_SAMPLE_ROWS = 4096
_SAMPLE_BLOCKS = 9
_ROWS_PER_KEY = 8
_KEYS_AT_A_TIME = 1024
_RIDGE = 1e-9
_FEWEST_PLANES = 8

_thread_pools = cache(ThreadpoolController)
_limiting = threading.Lock()


class Regression:
    """Generalised least squares on the identification rows of a residual.

    DeVore's matrix deals a run of consecutive keys out one to a row, so centring mistakes their
    common level for background. `bias` bounds what that can cost the regression, and `median_bias`
    what it can cost the median of the estimation rows.
    """

    def __init__(self, residual: Counters, matrix: Matrix) -> None:
        self._planes = residual.identification
        self._matrix = matrix
        sample = _signed(self._planes[:: -(-len(self._planes) // _SAMPLE_ROWS)])
        if isinstance(matrix, DeVore):
            self.bias = self.median_bias = _level_of_runs(self._planes, matrix)
        else:
            # Bernoulli rows are not fooled by runs, so they cannot show that DeVore's are not.
            estimation = residual.matrices.estimation
            energy = sample.var(axis=0).max() * matrix.period
            self.bias, self.median_bias = 0.0, sqrt(energy * estimation.ones / estimation.rows)

        # Real keys have constant and correlated bits. Whitening counts each direction once, and
        # discounts the one in which a binary matrix biases every row. It never rewards a direction
        # for being quieter than most: that may be chance, or runs that fill the rows evenly.
        with _one_thread():
            energies, directions = np.linalg.eigh(sample.T @ sample / len(sample))
        ridge = _RIDGE * max(energies[-1], 1)
        noisy = energies > ridge
        floor = np.median(energies[noisy]) if noisy.any() else 0
        energies = np.where(noisy, np.maximum(energies, floor) + self.bias**2, ridge)
        self._whitener = directions / np.sqrt(energies)
        self._freedom = int(noisy.sum()) - 1

    def estimate(self, keys: Keys, risk: float) -> tuple[Floats, Floats]:
        """Each key's total in the residual, and a margin that holds except with `risk`."""
        totals, margins = np.zeros(len(keys)), np.full(len(keys), np.inf)
        if self._freedom >= _FEWEST_PLANES:
            for start in range(0, len(keys), _KEYS_AT_A_TIME):
                part = slice(start, start + _KEYS_AT_A_TIME)
                totals[part], errors = self._fit(keys[part])
                margins[part] = errors * _student(risk, self._freedom) + self.bias
        return totals, margins

    def _fit(self, keys: Keys) -> tuple[Floats, Floats]:
        columns = self._matrix.columns(keys)
        owners = columns.owners
        used = np.arange(len(owners)) - columns.starts[owners] < _ROWS_PER_KEY
        owners = owners[used]
        with _one_thread():
            rows = _signed(self._planes[columns.rows[used]]) @ self._whitener
            patterns = (_patterns(keys, self._planes.shape[1]) @ self._whitener)[owners]

        energies = _dots(patterns, patterns)
        slopes = _dots(rows, patterns) / energies
        unexplained = np.maximum(_dots(rows, rows) / energies - slopes**2, 0)
        weights = self._freedom / (unexplained + _RIDGE)

        def summed(values: Floats) -> Floats:
            return np.bincount(owners, values, len(keys)).astype(np.float64)

        precisions = summed(weights)
        seen = precisions > 0
        totals = summed(weights * slopes) / np.where(seen, precisions, 1)
        # Rows that disagree by more than their own errors allow widen the error to match.
        others = np.maximum(summed(np.ones(len(owners))) - 1, 1)
        discord = np.maximum(summed(weights * (slopes - totals[owners]) ** 2) / others, 1)
        return totals, np.where(seen, np.sqrt(discord / np.where(seen, precisions, 1)), np.inf)


@contextmanager
def _one_thread() -> Iterator[None]:
    """BLAS threads spin for each other, so on a busy machine they slow small work tenfold."""
    with _limiting, _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _signed(planes: Ints) -> Floats:
    signed = np.multiply(planes, 2, dtype=np.float64)
    signed -= planes[..., :1]
    return signed


def _patterns(keys: Keys, width: int) -> Floats:
    patterns = np.ones((len(keys), width))
    bits = np.unpackbits(keys.astype("<u8").view(np.uint8), axis=1, bitorder="little")
    patterns[:, 1:] = 2.0 * bits[:, : width - 1] - 1
    return patterns


def _dots(left: Floats, right: Floats) -> Floats:
    dots: Floats = np.einsum("ij,ij->i", left, right)
    return dots


def _level_of_runs(planes: Ints, matrix: DeVore) -> float:
    """Runs make the totals vary less from row to row than the planes do, by their level squared.

    For scattered keys the two agree to within sampling error. Blocks vote, because a pattern of
    keys may all fall in one row of some block.
    """
    blocks = planes.reshape(len(matrix.blocks), matrix.prime, -1)[:_SAMPLE_BLOCKS]
    sample = _signed(blocks[:, :: -(-len(blocks) * matrix.prime // _SAMPLE_ROWS)])
    rows = sample.shape[1]
    sample -= sample.mean(axis=1, keepdims=True)
    variances = np.einsum("brp,brp->bp", sample, sample) / rows
    excess = np.median(variances - variances[:, :1], axis=0).max()
    chance = 12 * np.median(variances[:, 0]) / sqrt(len(blocks) * rows)
    return sqrt(excess) if excess > chance else 0.0


def _student(risk: float, freedom: int) -> float:
    """The two-sided quantile of Student's t, by a closed form that is within 1% from 8 degrees."""
    z = NormalDist().inv_cdf(risk / 2)
    return sqrt(freedom * expm1(z * z * (freedom - 1.5) / (freedom - 1) ** 2))
