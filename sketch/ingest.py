"""Applying a batch by the fastest path. Every path gives the counters of `Counters.scatter`."""

from collections.abc import Iterable, Iterator

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.batch import Batch
from sketch.counters import Counters
from sketch.kernels import accumulate, columns
from sketch.kernels.coalesce import coalesce
from sketch.kernels.combine import Sums
from sketch.kernels.compiler import frozen
from sketch.kernels.lanes import LANES
from sketch.kernels.locate import Rows, locate
from sketch.matrices import DeVore, parts
from sketch.names import NameTable

# Below this many updates, looking for repeats costs more than it can save.
COALESCE_FROM = 256
# Spilling a stage costs about one update for each of its rows.
STAGE_FROM_PER_ROW = 2
# The rows worked out at a time, which bounds scratch memory however many blocks there are.
MAX_LOCATED = 1 << 22


def apply(counters: Counters, batch: Batch, names: NameTable | None) -> None:
    """Add the batch mod 2^64, and offer its names once the counters hold all of it."""
    pieces: Iterable[Sums]
    if len(batch) < COALESCE_FROM:
        pieces = [Sums(batch.keys, batch.deltas, np.arange(len(batch)))]
    else:
        pieces = coalesce(batch.keys, batch.deltas)
    named = []
    for piece in pieces:
        _add(counters, frozen(piece.keys), frozen(piece.deltas))
        if names is not None and batch.names is not None:
            named.append(piece)
    for keys, deltas, places in named:
        names.record(keys[:, 0], deltas, batch.names, places, counters)


def _add(counters: Counters, keys: Keys, deltas: Ints) -> None:
    identification, estimation = counters.matrices
    # The vectors of the last bit tests may reach into the estimation counters that follow them.
    if not isinstance(estimation, DeVore) or estimation.rows < LANES:
        counters.scatter(keys, deltas)
        return
    for first, rows in _sweeps(estimation, keys):
        accumulate.add_totals(counters.estimation[first:], estimation.prime, rows, deltas)
    if isinstance(identification, DeVore):
        _add_bit_tests(counters, identification, keys, deltas)
    elif identification:
        for part in parts(identification, len(keys)):
            ones = identification.columns(keys[part])
            columns.add_bit_tests(counters.identification, *ones, keys[part], deltas[part])


def _add_bit_tests(counters: Counters, matrix: DeVore, keys: Keys, deltas: Ints) -> None:
    bits = counters.settings.bits
    stage = _stage_for(deltas, matrix.prime, bits)
    for first, rows in _sweeps(matrix, keys):
        target = counters.values[first * (1 + bits) :]
        work = target, matrix.prime, bits, rows, keys.view(np.uint32), deltas
        if stage is None:
            accumulate.add_bit_tests(*work)
        else:
            accumulate.stage_bit_tests(*work, stage)


def _stage_for(deltas: Ints, prime: int, bits: int) -> accumulate.Stage | None:
    """The narrowest stage that most deltas will fit. A poor guess costs time, never exactness."""
    per_row = len(deltas) / prime
    if per_row >= STAGE_FROM_PER_ROW:
        sample = np.sort(np.abs(deltas[:: len(deltas) // 64 + 1]))
        gross = per_row * sample[len(sample) * 3 // 4]
        for kind in np.int16, np.int32:
            if gross <= np.iinfo(kind).max:
                return accumulate.new_stage(prime, bits, kind)
    return None


def _sweeps(matrix: DeVore, keys: Keys) -> Iterator[tuple[int, Rows]]:
    """The keys' rows in some blocks at a time, each with the first row of those blocks."""
    step = MAX_LOCATED // (len(keys) + 1)
    for block in range(0, len(matrix.blocks), step):
        yield block * matrix.prime, locate(keys, matrix.powers[block : block + step], matrix.prime)
