"""Applying a batch by the fastest path. Every path gives the counters of `Counters.scatter`."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from sketch.arrays import INT64_MAX, Ints, Keys
from sketch.counters.array import Counters
from sketch.counters.names import NameTable
from sketch.counters.spelling import Spelling
from sketch.kernels import accumulate, columns
from sketch.kernels.coalesce import Piece, coalesce
from sketch.kernels.compiler import frozen
from sketch.kernels.entries import Named
from sketch.kernels.lanes import LANES
from sketch.kernels.locate import Locator
from sketch.kernels.stage import Stage
from sketch.matrices.constructions import Bernoulli, DeVore, Matrix, parts
from sketch.updates.batch import Batch

# Below this many updates the plain path is as fast, and spares a first use some compiling.
VECTORS_FROM = 16
# Below this many, looking for repeats costs more than it can save.
COALESCE_FROM = 512
# The rows worked out at a time, which bounds scratch memory however many blocks there are.
MAX_LOCATED = 1 << 22


def apply(
    counters: Counters, batch: Batch, names: NameTable | None, spelling: Spelling | None = None
) -> None:
    """Add the batch mod 2^64, and offer its names once the counters hold all of it."""
    pieces: Iterable[Piece] = [Piece(batch.keys, batch.deltas, None)]
    # Coalesced deltas may wrap mod 2^64, and the spelling is summed modulo another number.
    if len(batch) >= COALESCE_FROM and (spelling is None or batch.gross <= INT64_MAX):
        pieces = coalesce(batch.keys, batch.deltas, placed=batch.names is not None)
    add = (
        _add_by_vectors if len(batch) >= VECTORS_FROM and _suits_vectors(counters) else _add_plainly
    )
    if names is None or batch.names is None:
        add(counters, pieces)
        return
    pieces = list(pieces)
    add(counters, pieces)
    # The last pieces have the keys that repeat most, and so set a high bar for the rest.
    for keys, deltas, places in reversed(pieces):
        names.record(keys[:, 0], deltas, batch.names, places, counters)
        if spelling is not None:
            at = slice(None) if places is None else places
            spelling.record(Named.of(keys[:, 0], deltas, batch.names, at))


def _suits_vectors(counters: Counters) -> bool:
    # The vectors of the last bit tests may reach into the estimation counters that follow them.
    return isinstance(counters.matrices.estimation, DeVore) and len(counters.estimation) >= LANES


def _add_plainly(counters: Counters, pieces: Iterable[Piece]) -> None:
    for piece in pieces:
        counters.scatter(piece.keys, piece.deltas)


def _add_by_vectors(counters: Counters, pieces: Iterable[Piece]) -> None:
    identification, estimation = counters.matrices
    assert isinstance(estimation, DeVore)
    # DeVore matrices of one sketch share their prime, so a key's digits serve all their blocks.
    locator, powers = Locator(estimation.prime), _powers(identification, estimation)
    for piece in pieces:
        keys, deltas = frozen(piece.keys), frozen(piece.deltas)
        _add_blocks(counters, locator, powers, keys, deltas)
        if isinstance(identification, Bernoulli):
            for part in parts(identification, len(keys)):
                ones = identification.columns(keys[part])
                columns.add_bit_tests(counters.identification, *ones, keys[part], deltas[part])


def _add_blocks(
    counters: Counters, locator: Locator, powers: Ints, keys: Keys, deltas: Ints
) -> None:
    """The blocks of `powers` are any with bit tests, and then those for estimation."""
    prime, bits = locator.prime, counters.settings.bits
    tested = len(powers) - len(counters.estimation) // prime
    stage = Stage.suited_to(deltas, prime) if tested else None
    add_bit_tests = stage.add_bit_tests if stage else accumulate.add_bit_tests
    step = MAX_LOCATED // (len(keys) + 1)
    for first in range(0, len(powers), step):
        rows = locator.rows(keys, powers[first : first + step])
        split = max(tested - first, 0)
        if split:
            tests = counters.values[first * prime * (1 + bits) :]
            add_bit_tests(tests, prime, bits, rows[:split], keys, deltas)
        totals = counters.estimation[max(first - tested, 0) * prime :]
        accumulate.add_totals(totals, prime, rows[split:], deltas)


@lru_cache(maxsize=32)
def _powers(*matrices: Matrix | None) -> Ints:
    return np.concatenate([matrix.powers for matrix in matrices if isinstance(matrix, DeVore)])
