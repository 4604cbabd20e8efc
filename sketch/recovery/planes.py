"""The identification rows as vectors, which hold far more than the bits that Algorithm 1 reads.

Write each plane of a row as (keys with the bit) − (keys without). The row is then the sum of its
keys' totals, each times a pattern of ±1 that spells the key. Other keys' patterns are nearly
orthogonal to a given one, so regressing the row on that pattern averages their noise over all the
planes: with 64 bits, one identification row is worth 65 estimation rows. What the regression leaves
unexplained gives its standard error.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from math import sqrt

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from sketch.arrays import Floats, Ints, Keys
from sketch.kernels import soft
from sketch.kernels.compiler import frozen
from sketch.matrices.constructions import Matrix

_SAMPLE_ROWS = 640
_SUSPECT_ROWS = 192
_SWEEPS = 2
# All rows share the error of the background, so more than these make a key's total no surer.
_USEFUL_ROWS = 16

_thread_pools = cache(ThreadpoolController)
_limiting = threading.Lock()


class Planes:
    """The rows of a residual: signed, less the `background` that they share, and whitened.

    Real keys have constant and correlated bits, so their noise piles up in a few directions.
    Whitening damps those, and leaves noise that has about `freedom` independent dimensions.
    """

    def __init__(self, counters: Ints, matrix: Matrix, room: Floats) -> None:
        """The vectors are written into `room`, as fresh memory costs more than filling it."""
        self.matrix, self.vectors = matrix, room
        sample = signed(counters[:: -(-len(counters) // _SAMPLE_ROWS)])
        self.background = np.sort(sample.T.copy())[:, len(sample) // 2].copy()
        self._learn_noise(sample - self.background)
        self.energies = soft.write_rows(counters, self.background, room, *self._damping)

    def of(self, keys: Keys) -> tuple[Floats, Floats, Ints, Ints]:
        """The vectors, and the patterns and columns of `keys`, as the kernels take them."""
        patterns = np.empty((len(keys), self.vectors.shape[1]))
        soft.write_patterns(frozen(keys), patterns)
        soft.whiten(patterns, *self._damping)
        return self.vectors, patterns, *self.matrix.columns(keys).cut(_USEFUL_ROWS)

    def fit(self, keys: Keys) -> Floats:
        """The totals of all `keys` together, by weighted least squares. It uses up the vectors."""
        return soft.fit(*self.of(keys), _SWEEPS)

    def loudest(self, count: int) -> Ints:
        """Up to `count` rows that are not empty, ascending."""
        rows = np.argpartition(-self.energies, min(count, len(self.energies)) - 1)[:count]
        return np.sort(rows[self.energies[rows] > 0])

    def correlations(self, rows: Ints) -> NDArray[np.float32]:
        """Of each of `rows` with each other one. Rows that share a heavy key are alike."""
        units = (self.vectors[rows] / np.sqrt(self.energies[rows, np.newaxis])).astype(np.float32)
        with _one_thread():
            correlations = units @ units.T
        np.fill_diagonal(correlations, -np.inf)
        return correlations

    @cached_property
    def ceiling(self) -> float:
        """About the largest total that can hide here: two of its rows would have it in common."""
        rows = self.loudest(_SUSPECT_ROWS)
        lengths = np.sqrt(self.energies[rows])
        shared = (self.correlations(rows) * lengths * lengths[:, np.newaxis]).max(initial=0)
        unseen = self.energies[rows].min() if len(rows) in (1, _SUSPECT_ROWS) else 0
        return sqrt(max(shared, unseen) / self._norm)

    def _learn_noise(self, sample: Floats) -> None:
        # Rows are scaled alike so that no one key counts for much, and so are planes: a plane that
        # is quieter than the rest is filled evenly by runs of keys, and deserves no more trust.
        units = _normalised(_normalised(sample[sample.any(axis=1)]).T)
        width, rows = len(units), max(units.shape[1], 1)
        with _one_thread():
            correlations = units @ units.T
            variances, directions = np.linalg.eigh(correlations)
        # Chance alone spreads the variances up to (1 + √(width / rows))²; this allows twice that.
        loud = variances > (1.0001 + 2 * sqrt(width / rows)) ** 2
        self._damping = np.ascontiguousarray(directions[:, loud].T), 1 - variances[loud] ** -0.5
        variances[loud] = 1
        self._norm = max(float(variances.sum()), 1)
        # Directions count for less if they are faint, or if a few stand above the rest.
        squares = max(float(variances @ variances) - self._norm**2 / rows, 1.0)
        self.freedom = min(squares, self._norm**2 / squares)
        # A bit that is the same in every key follows the total, and is never in doubt. The total
        # always is: a key alone in a row leaves it below the background, as if it were negative.
        self.doubts: Floats = np.maximum(1 - correlations[0] ** 2, 1e-9)
        self.doubts[0] = np.inf


def signed(counters: Ints) -> Floats:
    """Each plane as (keys with the bit) − (keys without)."""
    vectors = np.multiply(counters, 2, dtype=np.float64)
    vectors -= counters[..., :1]
    return vectors


def to_units(values: Floats) -> Ints:
    """The nearest whole numbers that a counter can hold."""
    largest = np.nextafter(2.0**63, 0)
    units: Ints = np.rint(np.clip(values, -largest, largest)).astype(np.int64)
    return units


def _normalised(vectors: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    scaled: Floats = vectors / np.where(lengths > 0, lengths, 1)[:, np.newaxis]
    return scaled


@contextmanager
def _one_thread() -> Iterator[None]:
    """BLAS threads spin for each other, so on a busy machine they slow small work tenfold."""
    with _limiting, _thread_pools().limit(limits=1, user_api="blas"):
        yield
