"""A spreadsheet's total row, which would otherwise be the heaviest key of all."""

import numpy as np

from app.readers.errors import ReadError
from app.readers.selection.rows import among, first
from sketch.arrays import Mask
from sketch.updates.batch import Batch

_WORDS = ("Total", "Totals", "Grand Total", "Grand total", "Subtotal", "Sum", "Summe", "Gesamt")
TOTAL_LABELS = frozenset(
    spelt + colon for word in _WORDS for spelt in (word, word.upper()) for colon in ("", ":")
)


def total_row() -> ReadError:
    return ReadError(
        "the row is a total of the rows above it", "remove it, or pass over it with {skip_bad}"
    )


class Totals:
    """Follows a table's batches. The first key that reads like "Total" decides for all such keys.

    It is a total if its delta is the sum of the two or more before it, and a key otherwise.
    """

    def __init__(self) -> None:
        self._rows = self._sum = 0
        self._are_totals: bool | None = None

    def find(self, batch: Batch) -> Mask:
        """The total rows of the next batch."""
        if batch.names is None or self._are_totals is False:
            return np.zeros(len(batch), np.bool_)
        labelled = among(batch.names, TOTAL_LABELS)
        if self._are_totals is None:
            row = first(labelled)
            above = batch.deltas[:row]
            self._rows += len(above)
            self._sum += int(above.sum())
            if row is not None:
                self._are_totals = self._rows > 1 and int(batch.deltas[row]) == self._sum
        return labelled & bool(self._are_totals)
