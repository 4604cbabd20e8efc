"""A spreadsheet's total row, which would otherwise be the heaviest key of all."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import first, marking, mask, one_of, sizes
from app.readers.errors import ReadError
from app.readers.records import Records
from sketch.arrays import Ints, Mask

_WORDS = ("Total", "Totals", "Grand Total", "Grand total", "Subtotal", "Sum", "Summe", "Gesamt")
_LABELS = frozenset(
    spelt + colon for word in _WORDS for spelt in (word, word.upper()) for colon in ("", ":")
)


def total_row() -> ReadError:
    return ReadError(
        "the row is a total of the rows above it", "remove it, or pass over it with {skip_bad}"
    )


def labels(parts: list[pa.Array]) -> pa.Array:
    """The first part of each key, or a later one that reads like a total's label."""
    found = parts[0]
    for part in parts[1:]:
        if (labelled := one_of(part, _LABELS)).any():
            found = pc.if_else(labelled, part, found)
    return found


def bare_totals(keys: pa.Array, records: Records) -> Mask:
    """Where no delta is read: the rows with a total's label, then numbers and some empty cells."""
    width = sum(map(bool, records.heading.names))
    labelled = () if records.heading.unnamed else np.flatnonzero(one_of(keys, _LABELS)).tolist()
    found = []
    for row in labelled:
        filled = [str(cell) for cell in records.whole(row).values() if cell]
        if len(filled) < width and not any(cell[0].isalpha() for cell in filled[1:]):
            found.append(row)
    return marking(found, records.count)


class Totals:
    """Follows a table's rows. The first key that reads like "Total" decides for all such keys.

    It is a total if its delta is the sum of the two or more rows above it, with or without those
    that have no key, as nearly as their rounding allows. Otherwise it is a key.
    """

    def __init__(self, *, rounded: bool) -> None:
        self._rounded = rounded
        self._rows = self._sum = self._keyless = 0
        self._are_totals: bool | None = None

    def find(self, keys: pa.Array, deltas: Ints, records: Records) -> Mask:
        """The total rows among the next."""
        if self._are_totals is False:
            return np.zeros(len(keys), np.bool_)
        labelled = one_of(keys, _LABELS)
        if self._are_totals is None:
            labelled |= self._labelled_elsewhere(keys, deltas, records)
            row = first(labelled)
            above = deltas[:row]
            self._rows += len(above)
            self._sum += int(above.sum())
            if keys.null_count:
                self._keyless += int(above[mask(keys.is_null())[:row]].sum())
            if row is not None:
                gap = int(deltas[row]) - self._sum
                least = min(abs(gap), abs(gap + self._keyless))
                self._are_totals = self._rows > 1 and least <= self._rounded * (self._rows + 1)
        return labelled & bool(self._are_totals)

    def _labelled_elsewhere(self, keys: pa.Array, deltas: Ints, records: Records) -> Mask:
        """The rows with an empty key, the sum so far as their delta, and a label elsewhere."""
        found: Mask = mask(keys.is_valid()) & (sizes(keys) == 0)
        if not found.any():
            return found
        above = float(self._sum) + np.cumsum(deltas, dtype=np.float64) - deltas
        gaps = np.abs(deltas - above)
        found &= (deltas != 0) & (gaps <= self._rounded * (self._rows + len(deltas)))
        for row in np.flatnonzero(found).tolist():
            found[row] = not _LABELS.isdisjoint(records.whole(row).values())
        return found
