"""The state of a sketch: M·x, in one flat array."""

from typing import Self

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.kernels.columns import add_bit_tests, add_totals
from sketch.kernels.compiler import frozen
from sketch.matrices import planning
from sketch.matrices.constructions import DeVore, matrices_for, parts
from sketch.settings import Settings


class Counters:
    """`identification[row]` is the row's total, then its sum over the keys with each bit set.

    `estimation[row]` is a total alone. Both are views of `values`. Arithmetic here is modulo 2^64;
    `overflow` decides beforehand that the true result fits.
    """

    def __init__(self, settings: Settings, values: Ints | None = None) -> None:
        shape = planning.shape(settings)
        size = shape.counters(settings.bits)
        split = size - shape.estimation.rows
        self.settings = settings
        self.matrices = matrices_for(settings)
        self.values = np.zeros(size, np.int64) if values is None else values
        self.identification = self.values[:split].reshape(-1, 1 + settings.bits)
        self.estimation = self.values[split:]

    def copy(self) -> Self:
        return type(self)(self.settings, self.values.copy())

    def peak(self) -> int:
        """The largest magnitude."""
        return max(int(self.values.max()), -int(self.values.min()))

    def total(self) -> int | None:
        """The sum of all deltas: a DeVore block holds each once. Bernoulli rows do not tell."""
        matrix = self.matrices.estimation
        return sum(self.estimation[: matrix.prime].tolist()) if isinstance(matrix, DeVore) else None

    def scatter(self, keys: Keys, deltas: Ints) -> None:
        """Add each key's column, times its delta: the plain path that every fast one must equal."""
        identification, estimation = self.matrices
        for part in parts(estimation, len(keys)):
            some, weights = frozen(keys[part]), frozen(deltas[part])
            add_totals(self.estimation, *estimation.columns(some), weights)
            if identification:
                add_bit_tests(self.identification, *identification.columns(some), some, weights)
