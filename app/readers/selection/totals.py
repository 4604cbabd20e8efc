"""A spreadsheet's total rows, which would otherwise be the heaviest keys of all."""

import re
from collections import deque

import numpy as np
import pyarrow as pa

from app.readers.arrays import is_text, marking, mask, matches, non_null, rows_with, sizes
from app.readers.errors import ReadError, ReadWarning, quote
from app.readers.records import Records
from sketch.arrays import Ints, Mask

_LABEL = r"(?i) *(?:(?:grand|sub)[ -]?)?(?:totals?|sum|summe|gesamt):? *"
# A subtotal's label names its group, as in "rent Total". So does many a brand, though.
_GROUP_LABEL = r"(?i).+ total|total .+"
_MOST_MISSES = 100
_LEVELS_KEPT = 64
_FIX = "set {totals} to skip to leave such rows out, or to keep to count them"
TOTAL_ROW = ReadError("the row is a total of the rows above it", _FIX)


class TotalRows:
    """Follows the rows of one input, and finds those that are labelled as totals and add up.

    A row adds up if its delta is the sum of the rows since the top or since an earlier total, with
    or without those that have no key, as nearly as their rounding allows. If totals are `skipped`,
    a plain label such as "Total" is enough.
    """

    def __init__(self, *, rounded: bool, skipped: bool) -> None:
        self._rounded, self._skipped = rounded, skipped
        # The count and the two sums of the rows so far, and what they were at the latest totals.
        self._sums = (0, 0, 0)
        self._earlier: deque[tuple[int, int, int]] = deque(maxlen=_LEVELS_KEPT)
        self._last_key: pa.Array = pa.nulls(1)
        # Where labels are ordinary keys, further tests would only find a sum by chance.
        self._misses = {"plain": 0, "group": 0}
        self.warning: ReadWarning | None = None

    def find(self, parts: list[pa.Array], deltas: Ints | None, records: Records) -> Mask:
        """The total rows in the next records, given the columns of their keys."""
        found, parts = np.zeros(records.count, np.bool_), list(filter(is_text, parts))
        if not parts:
            return found
        keys, keyed, start = parts[0], non_null(parts[0]), 0
        plain, grouped = np.logical_or.reduce([_labelled(part) for part in parts])
        plain |= self._labelled_elsewhere(keys, deltas, records)
        found |= plain & self._skipped
        plain &= self._misses["plain"] < _MOST_MISSES
        grouped &= self._misses["group"] < _MOST_MISSES
        for row in np.flatnonzero(plain | grouped).tolist():
            if self._misses[kind := "plain" if plain[row] else "group"] >= _MOST_MISSES:
                continue
            above = (keys[row - 1] if row else self._last_key[0]).as_py()
            names_group = kind == "group" and _is_subtotal_of(str(keys[row]), above)
            if deltas is None:
                found[row] |= (
                    _is_bare(records, row) if plain[row] else names_group and self._skipped
                )
            else:
                self._add(deltas[start:row], keyed[start:row])
                fewest_rows = 1 if names_group or (plain[row] and self._earlier) else 2
                found[row] |= self._adds_up(int(deltas[row]), fewest_rows)
            start = row + int(found[row])
            if found[row]:
                self._earlier.append(self._sums)
                continue
            is_first_plain = plain[row] and deltas is not None and not self._earlier
            self._misses[kind] += _MOST_MISSES if is_first_plain else 1
            if deltas is not None and (plain[row] or names_group) and self.warning is None:
                cause = f"{quote(str(keys[row]))} was counted, as it is no sum of the rows above"
                self.warning = records.locate(ReadWarning(cause, _FIX), row)
        if deltas is not None:
            self._add(deltas[start:], keyed[start:])
        self._last_key = keys[-1:]
        return found

    def _add(self, deltas: Ints, keyed: Mask) -> None:
        (rows, total, keyed_total), more = self._sums, int(deltas.sum())
        keyed_total += more if keyed.all() else int(deltas[keyed].sum())
        self._sums = rows + len(deltas), total + more, keyed_total

    def _adds_up(self, delta: int, fewest_rows: int) -> bool:
        for before in (*reversed(self._earlier), (0, 0, 0)):
            rows, *sums = (now - then for now, then in zip(self._sums, before, strict=True))
            error = min(abs(delta - one) for one in sums)
            if rows >= fewest_rows and error <= (rows + 1 if self._rounded else 0):
                return True
        return False

    def _labelled_elsewhere(self, keys: pa.Array, deltas: Ints | None, records: Records) -> Mask:
        """The rows with an empty key and a label in another column, if they could be totals."""
        found: Mask = sizes(keys) == 0
        if keys.null_count:
            found = np.where(mask(keys.is_null()), self._skipped, found)
        if found.any() and not self._skipped:  # A look at each would be slow, and they are many.
            if deltas is None:
                return np.zeros_like(found)
            gaps = np.abs(2.0 * deltas - self._sums[1] - np.cumsum(deltas, dtype=np.float64))
            found &= (deltas != 0) & (gaps <= self._rounded * (self._sums[0] + len(deltas)))
        for row in np.flatnonzero(found).tolist():
            cells = map(str, records.whole(row).values())
            found[row] = any(re.fullmatch(_LABEL, cell) for cell in cells)
        return found


def _labelled(keys: pa.Array) -> tuple[Mask, Mask]:
    """The keys that are a total's label, and those that could be a subtotal's."""
    starting = rows_with(keys, [b"TtGgSs", b"OoRrEeUu", b"TtAaSsBbMm"])
    rows = np.union1d(starting, rows_with(keys, [b"Tt", b"Oo", b"Tt", b"Aa", b"Ll"], at_end=True))
    plain, grouped = (matches(keys.take(rows), pattern) for pattern in (_LABEL, _GROUP_LABEL))
    return marking(rows[plain], len(keys)), marking(rows[grouped & ~plain], len(keys))


def _is_subtotal_of(label: str, key: str | None) -> bool:
    """Whether `label` has all of `key` as words of its own, as "Total for rent" has "rent"."""
    return bool(key) and f" {key} " in f" {label} "


def _is_bare(records: Records, row: int) -> bool:
    """Whether a row under a header has only numbers and some empty cells after its label.

    With no sum to check, a label in lower case is taken for an ordinary word.
    """
    filled = [str(cell) for cell in records.whole(row).values() if cell]
    has_gaps = not records.heading.unnamed and len(filled) < sum(map(bool, records.heading.names))
    is_word = "".join(filled[:1]).islower()
    return has_gaps and not is_word and not any(cell[0].isalpha() for cell in filled[1:])
