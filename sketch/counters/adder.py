"""Adding updates to the counters with the vector kernels."""

from contextlib import AbstractContextManager
from functools import lru_cache

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.counters.array import Counters
from sketch.kernels import accumulate, columns
from sketch.kernels.compiler import frozen
from sketch.kernels.lanes import LANES
from sketch.kernels.locate import Locator, Rows, row_type
from sketch.kernels.stage import Stage
from sketch.matrices.constructions import Bernoulli, DeVore, Matrix, parts

# The rows worked out at a time, which bounds scratch memory however many blocks there are.
MAX_LOCATED = 1 << 22
# The same for Bernoulli rows with bit tests, each of which needs a copy of its key and delta.
MAX_DRAWN = 1 << 19


class Adder:
    """One thread's way to the counters. It holds `turn` while it writes to the bit tests.

    The estimation counters are few, so threads need not share them: each has its own `totals`.
    """

    def __init__(self, counters: Counters, totals: Ints, turn: AbstractContextManager[object]):
        self._counters, self._totals, self._turn = counters, totals, turn
        estimation = counters.matrices.estimation
        self._locator = Locator(estimation.prime) if isinstance(estimation, DeVore) else None

    @staticmethod
    def suits(counters: Counters) -> bool:
        # The vectors of the last bit tests may reach into the estimation counters that follow them.
        return len(counters.estimation) >= LANES

    def add(self, keys: Keys, deltas: Ints) -> None:
        identification, estimation = self._counters.matrices
        keys, deltas = frozen(keys), frozen(deltas)
        if self._locator:
            self._add_blocks(self._locator, keys, deltas)
        else:
            for part in parts(estimation, len(keys)):
                columns.add_totals(self._totals, *estimation.columns(keys[part]), deltas[part])
        if isinstance(identification, Bernoulli):
            for part in parts(identification, len(keys), MAX_DRAWN):
                self._add_drawn(identification, keys[part], deltas[part])

    def _add_blocks(self, locator: Locator, keys: Keys, deltas: Ints) -> None:
        # DeVore matrices of one sketch share their prime, so a key's digits serve all their blocks:
        # first any with bit tests, and then those for estimation.
        prime, powers = locator.prime, _powers(*self._counters.matrices)
        tested = len(powers) - len(self._totals) // prime
        step = max(MAX_LOCATED // (len(keys) + 1), 1)
        for first in range(0, len(powers), step):
            rows = locator.rows(keys, powers[first : first + step])
            split = max(tested - first, 0)
            if split:
                self._add_bit_tests(first, prime, rows[:split], keys, deltas)
            totals = self._totals[max(first - tested, 0) * prime :]
            accumulate.add_totals(totals, prime, rows[split:], deltas)

    def _add_drawn(self, matrix: Bernoulli, keys: Keys, deltas: Ints) -> None:
        """With an update for each of its ones, the matrix is like a single tall block."""
        drawn = matrix.columns(keys)
        rows = drawn.rows.astype(row_type(matrix.rows))[np.newaxis]
        keys, deltas = frozen(keys.repeat(drawn.ones, axis=0)), frozen(deltas.repeat(drawn.ones))
        self._add_bit_tests(0, matrix.rows, rows, keys, deltas)

    def _add_bit_tests(self, block: int, height: int, rows: Rows, keys: Keys, deltas: Ints) -> None:
        bits = self._counters.settings.bits
        tests = self._counters.values[block * height * (1 + bits) :]
        if stage := Stage.suited_to(deltas, height):
            stage.add_bit_tests(tests, bits, rows, keys, deltas, self._turn)
        else:
            with self._turn:
                accumulate.add_bit_tests(tests, height, bits, rows, keys, deltas)


@lru_cache(maxsize=32)
def _powers(*matrices: Matrix | None) -> Ints:
    return np.concatenate([matrix.powers for matrix in matrices if isinstance(matrix, DeVore)])
