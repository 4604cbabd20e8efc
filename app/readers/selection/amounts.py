"""Deltas: the exact product or difference of two columns, and what rounding takes from them."""

import decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT
from app.readers.errors import ReadError, ReadWarning, quote
from app.readers.selection.cells import Cells
from sketch.arrays import Ints, Mask
from sketch.kernels.numerals import EXACT, MALFORMED, TOO_LARGE
from sketch.updates import containers, numerals

_MOST_DECIMALS = 18
_USUAL_PLACES = 0, 2, 4, 8
_EXACTLY = decimal.Context(decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
# The exact value of 1e999999999 - 1 would fill the memory. This one still rounds to the same delta.
_NEARLY = decimal.Context(100, decimal.ROUND_05UP, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=[])


def combined(left: Cells, right: Cells, *, subtracted: bool) -> pa.Array:
    """The product or the difference: in 64 bits where that is exact, and in decimals elsewhere."""
    (a, a_places, a_inexact), (b, b_places, b_inexact) = _scaled(left), _scaled(right)
    if subtracted:
        places = max(a_places, b_places)
        a_unit, b_unit = 10 ** (places - a_places), 10 ** (places - b_places)
        units, size = a * a_unit - b * b_unit, np.abs(a * float(a_unit)) + np.abs(b * float(b_unit))
    else:
        places, units, size = a_places + b_places, a * b, np.abs(a.astype(np.float64) * b)
    result, inexact = pa.array(units), a_inexact | b_inexact | (size >= 2.0**62)
    if places:
        result = result.cast(pa.decimal128(38)).view(pa.decimal128(38, places))
    if not inexact.any():
        return result
    operands = (map(_EXACTLY.create_decimal, _texts(cells, inexact)) for cells in (left, right))
    exact = map(_NEARLY.subtract if subtracted else _EXACTLY.multiply, *operands)
    return pc.replace_with_mask(result.cast(TEXT), inexact, pa.array(map(str, exact), TEXT))


def _texts(cells: Cells, rows: Mask) -> list[str]:
    return [(text or "").strip() for text in cells.values.filter(rows).to_pylist()]


def _scaled(cells: Cells) -> tuple[Ints, int, Mask]:
    """The cells as integers, the decimal places of their unit, and which do not fit exactly."""
    cells.to_text()
    texts = cells.values.fill_null("")
    for places in _USUAL_PLACES:
        magnitudes, negative, rests = numerals.read(texts, places)
        if not ((rests > EXACT) & (rests < TOO_LARGE)).any():
            break
    words = rests == MALFORMED
    cells.flaws.flag(words, lambda row: _no_number(texts[row].as_py()))
    inexact = ((rests != EXACT) | (magnitudes >= 2**63)) & ~words
    units = magnitudes.view(np.int64)
    return np.where(negative, -units, units), places, inexact


def _no_number(text: str) -> ReadError:
    return ReadError(f"delta {quote(text)} is not a finite number", "write it like 3, -1.5 or 2e6")


def units_of(values: pa.Array, decimals: int) -> Ints:
    """Numbers of any type, cut off at `decimals`, and 0 for anything else."""
    cells = Cells("delta", "delta", values)
    cells.to_text()
    magnitudes, negative, rests = numerals.read(cells.values.fill_null(""), decimals)
    units = np.where(rests < TOO_LARGE, magnitudes.view(np.int64), 0)
    return np.where(negative, -units, units)


class Rounding:
    """Counts the deltas that were not 0 until they were rounded."""

    def __init__(self, decimals: int) -> None:
        self._decimals = self._needed = decimals
        self._lost = 0

    def warning(self, zeros: pa.Array) -> ReadWarning | None:
        """The warning for all deltas so far, if any of these `zeros` was rounded away."""
        values = containers.column(zeros, "delta")
        lost = numerals.read(values, self._decimals).rests != EXACT
        if not lost.any():
            return None
        self._lost += int(lost.sum())
        while (
            self._needed < _MOST_DECIMALS and not numerals.read(values, self._needed)[0][lost].all()
        ):
            self._needed += 1
        were, them = ("deltas were", "them") if self._lost > 1 else ("delta was", "it")
        return ReadWarning(
            f"{self._lost} {were} rounded to 0",
            f"{self._needed} decimals keep {them}, and the sketch has {self._decimals}",
        )
