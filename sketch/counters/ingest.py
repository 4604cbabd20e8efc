"""Applying a batch by the fastest path. Every path gives the counters of `Counters.scatter`."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numba
import numpy as np

from sketch.arrays import INT64_MAX, Ints, Keys
from sketch.counters.adder import Adder
from sketch.counters.array import Counters
from sketch.counters.names import NameTable
from sketch.counters.spelling import Spelling
from sketch.kernels.coalesce import Piece, coalesce
from sketch.kernels.entries import Named
from sketch.updates.batch import Batch

# Below this many updates the plain path is as fast, and spares a first use some compiling.
VECTORS_FROM = 16
# Below this many, looking for repeats costs more than it can save.
COALESCE_FROM = 512
# The fewest updates that are worth a thread.
SHARE = 1 << 18
# Numba counts the cores that this process may use. More threads would mostly wait for their turn.
THREADS: int = min(numba.config.NUMBA_NUM_THREADS, 4)


def apply(
    counters: Counters,
    batch: Batch,
    names: NameTable | None,
    spelling: Spelling | None = None,
    threads: int = 1,
) -> None:
    """Add the batch mod 2^64, and offer its names once the counters hold all of it."""
    # Coalesced deltas may wrap mod 2^64, and the spelling is summed modulo another number.
    summed = len(batch) >= COALESCE_FROM and (spelling is None or batch.gross <= INT64_MAX)
    named = names is not None and batch.names is not None
    threads = min(threads, len(batch) // SHARE)
    turn = threading.Lock()
    added: list[tuple[Batch, Piece]] = []

    def add(share: Batch, to_counters: Callable[[Keys, Ints], None]) -> None:
        whole = [Piece(share.keys, share.deltas, None)]
        for piece in coalesce(share.keys, share.deltas, placed=named) if summed else whole:
            to_counters(piece.keys, piece.deltas)
            if named:
                added.append((share, piece))

    if len(batch) < VECTORS_FROM or not Adder.suits(counters):
        add(batch, counters.scatter)
    elif threads <= 1:
        add(batch, Adder(counters, counters.estimation, turn).add)
    else:
        size = -(-len(batch) // threads)
        totals = np.zeros((threads, len(counters.estimation)), np.int64)
        shares = [batch.take(slice(start, start + size)) for start in range(0, len(batch), size)]
        _side_by_side(threads, lambda i: add(shares[i], Adder(counters, totals[i], turn).add))
        counters.estimation += totals.sum(axis=0)

    # The last pieces have the keys that repeat most, and so set a high bar for the rest.
    for share, (keys, deltas, places) in reversed(added):
        assert names is not None
        names.record(keys[:, 0], deltas, share.names, places, counters)
        if spelling is not None:
            at = slice(None) if places is None else places
            spelling.record(Named.of(keys[:, 0], deltas, share.names, at))


def _side_by_side(count: int, job: Callable[[int], None]) -> None:
    """Do jobs 0 to `count` − 1, on this thread and on others."""
    waiting, helpers = iter(range(count)), []

    def work() -> None:
        for number in waiting:
            job(number)

    with ThreadPoolExecutor(count - 1) as pool:
        with suppress(RuntimeError):  # No thread can start at exit, or at the system's limit.
            for _ in range(count - 1):
                helpers.append(pool.submit(work))
        work()
    for helper in helpers:
        helper.result()
