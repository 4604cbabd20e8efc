"""Conditions such as `status>=500`."""

import re
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT, mask, matches
from app.readers.errors import ReadError, printable, quote
from sketch.arrays import Mask
from sketch.errors import UpdateError
from sketch.kernels.numerals import EXACT, MALFORMED, TOO_LARGE
from sketch.updates import numerals, times

_OPERATOR = re.compile(r"[<>!=]=|!~|[=<>~]")
_COMPARISONS = {
    "=": "equal",
    "!=": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_NUMBER = re.compile(r"[-+]?(?:\d{1,60}\.?\d{0,60}|\.\d{1,60})(?:[eE][-+]?\d\d?)?", re.ASCII)
_MOST_READINGS = 8


@dataclass(frozen=True)
class Condition:
    """A value in quotes is text, even if it looks like a number."""

    operator: str
    written: str

    @cached_property
    def value(self) -> str:
        text = self.written
        is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
        return text[1:-1] if is_quoted and self.compares else text

    @property
    def compares(self) -> bool:
        return self.operator in _COMPARISONS

    @cached_property
    def is_numeric(self) -> bool:
        return self.compares and bool(_NUMBER.fullmatch(self.written))

    def verify(self) -> None:
        try:
            self.on_text(pa.array([""], TEXT))
        except (pa.ArrowException, UnicodeError) as error:
            detail = printable(str(error).removeprefix("Invalid regular expression: ")[:160])
            raise ReadError(
                f"{quote(self.value)} is not valid ({detail})", "correct {where}"
            ) from None

    def on_text(self, cells: pa.Array) -> Mask:
        """A missing value is tested as empty text, but is neither less nor greater than any."""
        if not self.compares:
            found = mask(pc.match_substring_regex(cells.fill_null(""), self.value))
            return found if self.operator == "~" else ~found
        filled = cells.fill_null("") if self.operator in ("=", "!=") else cells
        return self._compare(filled, pa.scalar(self.value, TEXT))

    def on_numbers(self, cells: pa.Array) -> tuple[Mask, Mask]:
        """Which of these texts pass, compared exactly, and which have no order to be judged by."""
        value = Decimal(self.value)
        places = max(-int(value.as_tuple().exponent), 0)
        bound = int("".join(map(str, value.as_tuple().digits)))
        bound *= 10 ** max(int(value.as_tuple().exponent), 0)
        magnitudes, negative, rests = numerals.read(cells.fill_null(""), places)
        beyond = (rests != EXACT) & (magnitudes == bound) | (rests == TOO_LARGE)
        order = np.where(beyond | (magnitudes > bound), 1, np.where(magnitudes < bound, -1, 0))
        for row in np.flatnonzero(rests == TOO_LARGE) if bound >= 2**64 else ():
            order[row] = _order_of_huge(cells[row].as_py(), value)
        negative &= (magnitudes > 0) | (rests != EXACT)
        order = np.where(negative == (value < 0), order, 1) * np.where(negative, -1, 1)
        words = rests == MALFORMED
        passing = np.where(words, self.operator == "!=", self._compare(order, 0))
        if self.operator in ("=", "!=") or not words.any():
            return passing, np.zeros_like(words)
        return passing, words & ~matches(cells.fill_null(""), r" *-? *")

    def on_times(self, cells: pa.Array) -> Mask:
        """Dates or timestamps."""
        try:
            instant = pa.scalar(times.encode(self.value).item(), pa.timestamp("ms"))
        except UpdateError as error:
            raise ReadError(printable(error.reason).rstrip("."), "correct {where}") from None
        passing = self._compare(cells.cast(instant.type, safe=False), instant)
        return passing | mask(cells.is_null()) if self.operator == "!=" else passing

    def _compare(self, cells: object, value: object) -> Mask:
        return mask(getattr(pc, _COMPARISONS[self.operator])(cells, value))


def _order_of_huge(text: str, value: Decimal) -> int:
    try:
        return int(Decimal(text).copy_abs().compare(value.copy_abs()))
    except ArithmeticError:  # An exponent beyond even a Decimal's.
        return 1


def readings(text: str) -> list[tuple[str, Condition]]:
    """Each column and condition that `text` can mean, the longest name first."""
    found = [
        (name, Condition(mark[0].replace("==", "="), text[mark.end() :].strip(" ")))
        for mark in _OPERATOR.finditer(text)
        if (name := text[: mark.start()].strip(" "))
    ]
    if not found:
        raise ReadError(
            f"{quote(text)} is not a condition",
            "give {where} a column, one of = != < <= > >= ~ !~ and a value, in quotes for a shell",
        )
    return found[:_MOST_READINGS][::-1]
