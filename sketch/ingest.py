"""Applying a batch by the fastest path. Every path gives the counters of `Counters.scatter`."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.batch import Batch
from sketch.counters import Counters
from sketch.kernels import accumulate, columns
from sketch.kernels.coalesce import Piece, coalesce
from sketch.kernels.compiler import frozen
from sketch.kernels.lanes import LANES
from sketch.kernels.locate import locate
from sketch.kernels.stage import Stage
from sketch.matrices import Bernoulli, DeVore, parts
from sketch.names import NameTable

# Below this many updates, looking for repeats costs more than it can save.
COALESCE_FROM = 512
# The rows worked out at a time, which bounds scratch memory however many blocks there are.
MAX_LOCATED = 1 << 22


def apply(counters: Counters, batch: Batch, names: NameTable | None) -> None:
    """Add the batch mod 2^64, and offer its names once the counters hold all of it."""
    pieces: Iterable[Piece] = [Piece(batch.keys, batch.deltas, None)]
    if len(batch) >= COALESCE_FROM:
        pieces = coalesce(batch.keys, batch.deltas, placed=batch.names is not None)
    added = []
    for piece in pieces:
        _add(counters, frozen(piece.keys), frozen(piece.deltas))
        if names is not None and batch.names is not None:
            added.append(piece)
    if names is not None:
        for keys, deltas, places in added:
            names.record(keys[:, 0], deltas, batch.names, places, counters)


def _add(counters: Counters, keys: Keys, deltas: Ints) -> None:
    identification, estimation = counters.matrices
    # The vectors of the last bit tests may reach into the estimation counters that follow them.
    if isinstance(estimation, Bernoulli) or estimation.rows < LANES:
        counters.scatter(keys, deltas)
    elif isinstance(identification, Bernoulli):
        for part in parts(identification, len(keys)):
            ones = identification.columns(keys[part])
            columns.add_bit_tests(counters.identification, *ones, keys[part], deltas[part])
        _add_blocks(counters, None, estimation, keys, deltas)
    else:
        _add_blocks(counters, identification, estimation, keys, deltas)


def _add_blocks(
    counters: Counters, identification: DeVore | None, estimation: DeVore, keys: Keys, deltas: Ints
) -> None:
    """Both matrices have the same prime, so a key's digits serve all their blocks."""
    prime, bits = estimation.prime, counters.settings.bits
    powers = _powers(identification, estimation)
    tested = len(powers) - len(estimation.powers)
    stage = Stage.suited_to(deltas, prime) if tested else None
    add_bit_tests = stage.add_bit_tests if stage else accumulate.add_bit_tests
    step = MAX_LOCATED // (len(keys) + 1)
    for first in range(0, len(powers), step):
        rows = locate(keys, powers[first : first + step], prime)
        split = max(tested - first, 0)
        if split:
            tests = counters.values[first * prime * (1 + bits) :]
            add_bit_tests(tests, prime, bits, rows[:split], keys, deltas)
        totals = counters.estimation[max(first - tested, 0) * prime :]
        accumulate.add_totals(totals, prime, rows[split:], deltas)


@lru_cache(maxsize=32)
def _powers(*matrices: DeVore | None) -> Ints:
    return np.concatenate([matrix.powers for matrix in matrices if matrix])
