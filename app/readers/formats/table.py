"""CSV and its kin: the rows under a known layout."""

import csv
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from app.readers.errors import ReadError, too_long
from app.readers.formats import scanners
from app.readers.formats.layout import Layout
from app.readers.formats.scanners import (
    CELLS,
    END,
    FILLED,
    LINE,
    QUOTED,
    SPANS_LINES,
    START,
    STRAY_QUOTE,
)
from app.readers.options import ReadLimits
from app.readers.selection.columns import fold
from app.readers.selection.rows import Rows, among
from app.readers.selection.totals import TOTAL_LABELS, total_row
from app.readers.transport.text import legible
from sketch.arrays import Ints, Mask

_ROWS_AT_ONCE = 2**16
_QUOTING = 'quote the whole cell and double each " inside it'


def cut_table(blocks: Iterable[bytes], layout: Layout, limits: ReadLimits) -> Iterator[Rows]:
    """Rows from blocks of whole lines."""
    chosen = np.array(list(layout.chosen.values()), np.int64)
    delimiter = ord(layout.model.delimiter)
    padded = layout.model.is_padded and delimiter != scanners.SPACE
    line, text = layout.start + 1, b""
    found = np.empty((_ROWS_AT_ONCE, SPANS_LINES + 1), np.int64)
    cells = np.empty((len(chosen), _ROWS_AT_ONCE, QUOTED + 1), np.int64)
    for block in blocks:
        text += block
        count = _ROWS_AT_ONCE
        while count == _ROWS_AT_ONCE:
            count, used, lines = scanners.split_table(
                *scanners.with_words(text), delimiter, padded, chosen, found, cells
            )
            if count:
                rows = _Block(text, found[:count], cells[:, :count], layout, limits).rows(line)
                if len(rows):
                    yield rows
            line, text = line + lines, text[used:]
        if len(text) > limits.line_bytes:
            raise too_long(limits.line_bytes, line=line)
    if text:
        raise ReadError("a quote opens here and never closes", _QUOTING, line=line)


class _Block:
    """The rows that the scanner `found` in `text`, and their chosen `cells`."""

    def __init__(
        self, text: bytes, found: Ints, cells: Ints, layout: Layout, limits: ReadLimits
    ) -> None:
        self._text, self._found, self._cells = text, found, cells
        self._layout, self._limits = layout, limits

    def rows(self, line: int) -> Rows:
        rows = self._checked(line)
        repeats = self._flag_echoes(rows)
        if not repeats.any():
            return rows
        self._found, self._cells = self._found[~repeats], self._cells[:, ~repeats]
        rows = self._checked(line)
        self._flag_echoes(rows)
        return rows

    def _checked(self, line: int) -> Rows:
        rows = Rows({}, line + self._found[:, LINE])
        self._flag_shapes(rows)
        data = np.frombuffer(self._text, np.uint8)
        for role, cells in zip(self._layout.chosen, self._cells, strict=True):
            for flaw in rows.flaws:
                cells[flaw.rows] = 0  # What a broken row holds is no evidence of anything.
            rows.add_text(role, *scanners.join_cells(data, np.ascontiguousarray(cells)))
            empty = cells[:, START] == cells[:, END]
            if role == "key":
                empty &= cells[:, QUOTED] == 0
            rows.flag(empty, lambda _, role=role: _empty(role))  # type: ignore[misc]
        return rows

    def _flag_shapes(self, rows: Rows) -> None:
        found, limit, names = self._found, self._limits.line_bytes, self._layout.model.names
        rows.flag(found[:, END] - found[:, START] > limit, lambda _: too_long(limit), fatal=True)
        stray = found[:, STRAY_QUOTE] != 0
        # There is no telling how many rows such a quote has swallowed, so it cannot be skipped.
        rows.flag(
            stray & (found[:, SPANS_LINES] != 0),
            lambda _: ReadError("a quote opens here and does not close its cell", _QUOTING),
            fatal=True,
        )
        rows.flag(stray, lambda _: ReadError("text follows a closing quote", _QUOTING))
        fewest = max((index + 1 for index, name in enumerate(names) if name), default=1)
        model = "the header" if self._layout.has_header else f"line {self._layout.model.start + 1}"
        widths = found[:, CELLS].copy()  # `found` is written over before a message is asked for.
        rows.flag(
            (widths < fewest) | (found[:, FILLED] > len(names)),
            lambda row: ReadError(
                f"the row has {widths[row]} cell{'s' * int(widths[row] != 1)}, "
                f"but {model} has {fewest}",
                "quote cells that hold the delimiter, or pass over such rows with {skip_bad}",
            ),
        )

    def _flag_echoes(self, rows: Rows) -> Mask:
        """Find the header come again, as when files are joined; flag a changed one, and totals.

        Only rows whose key is a column's name or a total's label are looked at, each text once.
        """
        model = self._layout.model
        repeats, changed, totals = np.zeros((3, len(rows)), np.bool_)
        if not self._layout.has_header or len(model.filled) < 2:
            return repeats
        header = [fold(name) for name in model.filled]
        cases = (str, str.lower, str.upper, str.title)
        names = {case(name) for name in model.filled + model.cells for case in cases}
        counted = "delta" not in self._layout.chosen
        telling = names | TOTAL_LABELS if counted else names
        for row in np.flatnonzero(among(rows.columns["key"], telling)):
            text = self._text[self._found[row, START] : self._found[row, END]]
            cells = _folded_cells(text, model.delimiter)
            filled = [cell for cell in cells if cell]
            repeats[row] = filled == header
            changed[row] = filled != header and sorted(filled) == sorted(header)
            totals[row] = (
                rows.columns["key"][row].as_py() in TOTAL_LABELS
                and len(filled) < len(header)
                and not any(cell[0].isalpha() for cell in filled[1:])
            )
        rows.flag(changed, lambda _: _changed_header(), fatal=True)
        rows.flag(totals & ~repeats, lambda _: total_row())
        return repeats


@lru_cache(maxsize=16)
def _folded_cells(text: bytes, delimiter: str) -> tuple[str, ...]:
    try:
        cells = next(csv.reader([legible(text)], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return ()
    return tuple(map(fold, cells))


def _empty(role: str) -> ReadError:
    hint = ' (write "" for the empty key)' if role == "key" else ""
    return ReadError(
        f"the {role} is empty", f"fill it in{hint}, or pass over such rows with {{skip_bad}}"
    )


def _changed_header() -> ReadError:
    return ReadError(
        "the header comes again with its columns in another order", "read the files separately"
    )
