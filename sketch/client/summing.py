"""Summing the equal keys of a long update, so that the service gets each of them once."""

import numpy as np
import pyarrow as pa

from sketch.arrays import INT64_MAX
from sketch.kernels.coalesce import coalesce
from sketch.kernels.combine import Sums, combine
from sketch.updates.batch import Batch, amounts

#: With fewer updates, summing saves less than the request for the sketch's settings costs.
SUM_FROM = 2**16


def summed(updates: pa.Table, batch: Batch, decimals: int) -> pa.Table | None:
    """A row of `updates` for each key and group, with the sum of its deltas.

    `batch` holds the same updates, encoded. Each delta is therefore rounded before it is added, as
    the service would round it. The result is `None` if a sum might overflow, if most rows
    would remain, or if a new column of deltas would take more bytes than are saved.
    """
    if batch.gross > INT64_MAX or (sums := _sums(batch)) is None:
        return None
    rows = updates.select([name for name in updates.column_names if name != "delta"])
    rows = rows.take(sums.places).add_column(1, "delta", amounts(sums.deltas, decimals))
    return rows if rows.nbytes < updates.nbytes else None


def _sums(batch: Batch) -> Sums | None:
    keys = batch.grouped_keys
    if keys.shape[1] > 2:  # These are too wide to coalesce.
        sums = combine(keys, batch.deltas)
        return sums if len(sums.keys) <= len(batch) // 2 else None
    # Coalescing is several times faster than combining, and leaves few repeats for that to find.
    pieces = [*coalesce(keys, batch.deltas, placed=True)]
    if sum(len(piece.keys) for piece in pieces) > len(batch) // 2:
        return None
    # It also drops keys that cancel, and a request needs a row. So the first stays, with nothing.
    first = keys[:1], np.zeros(1, np.int64), np.zeros(1, np.int64)
    keys, deltas, places = map(np.concatenate, zip(first, *pieces, strict=True))
    sums = combine(keys, deltas)
    return sums._replace(places=places[sums.places])
