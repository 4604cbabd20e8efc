"""Chosen cells of rows that are known to be well formed, found by a compiled pass."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import content, spans, without
from sketch.arrays import Bytes, Ints
from sketch.kernels.compiler import frozen, kernel
from sketch.kernels.spans import byte_at, find

QUOTE = ord('"')


def cells_of(
    data: Bytes,
    rows: tuple[Ints, Ints],
    delimiter: int,
    quoting: bool,
    chosen: Sequence[int],
    width: int,
) -> list[pa.Array] | None:
    """The `chosen` columns, if each row from its start to its end has `width` cells.

    An empty cell is null, unless it stands in quotes.
    """
    slots = np.full(width, -1)
    slots[chosen] = range(len(chosen))
    places = np.empty((len(chosen), 2, len(rows[0])), np.int64)
    if not _find_cells(data, frozen(rows[0]), frozen(rows[1]), delimiter, quoting, slots, places):
        return None
    return [_column(data, starts, ends, quoting) for starts, ends in places]


def _column(data: Bytes, starts: Ints, ends: Ints, quoting: bool) -> pa.Array:
    if quoting and (quoted := data[starts] == QUOTE).any():
        cells = spans(data, starts + quoted, ends - quoted)
        if QUOTE in content(cells):
            cells = pc.if_else(quoted, pc.replace_substring(cells, '""', '"'), cells)
    else:
        cells = spans(data, starts, ends)
    return without(cells, starts == ends)


@kernel
def _find_cells(
    data: Bytes, starts: Ints, ends: Ints, delimiter: int, quoting: bool, slots: Ints, places: Ints
) -> bool:
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        for slot in slots:
            if at > end:
                return False
            start = at
            # A doubled quote closes one quoted stretch and opens the next.
            while quoting and at < end and byte_at(data, at) == QUOTE:
                at = find(data, at + 1, end, QUOTE, QUOTE) + 1
            at = find(data, at, end, delimiter, delimiter)
            if slot >= 0:
                places[slot, 0, row], places[slot, 1, row] = start, at
            at += 1
        if at <= end:
            return False
    return True
