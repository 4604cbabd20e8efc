"""Conditions such as `status>=500`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import TEXT, marking, mask, matches
from app.readers.errors import ReadError, printable, quote
from sketch.arrays import Ints, Mask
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
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_LIKE_A_QUANTITY = re.compile(r"[-+(]?[$€£]?[.,]?\d")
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

    @cached_property
    def is_time(self) -> bool:
        with suppress(UpdateError):
            return self.compares and bool(_DATE.match(self.written) and self._span(None))
        return False

    @property
    def orders(self) -> bool:
        return self.compares and self.operator not in ("=", "!=")

    @property
    def asks_for_missing(self) -> bool:
        return self.operator in ("=", "!=") and self.written in ("", "null")

    def verify(self) -> None:
        """Refuse what is not valid, and what would be compared as text only by mistake."""
        if self.compares and self.written.startswith(tuple("<>=~")):
            raise ReadError(
                f"{quote(self.operator + self.written[0])} is not an operator",
                "give {where} one of = != < <= > >= ~ !~, or put its value in quotes",
            )
        is_text = not (self.is_numeric or self.is_time)
        if self.orders and is_text and _LIKE_A_QUANTITY.match(self.written):
            raise ReadError(
                f"{quote(self.written)} is neither a number nor a time",
                "give each {where} one value, such as 1234.5 or 2024-05-17, "
                "or put it in quotes to compare as text",
            )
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
        filled = cells if self.orders else cells.fill_null(self.value * self.asks_for_missing)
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
        return self._judged(order, rests == MALFORMED, cells)

    def on_times(self, cells: pa.Array, zone: str | None) -> tuple[Mask, Mask]:
        """Likewise for times, as text or typed. Those with no offset are in `zone`."""
        try:
            start, end = self._span(zone)
        except UpdateError as error:
            raise ReadError(printable(error.reason).rstrip("."), "correct {where}") from None
        rows = np.flatnonzero(mask(cells.is_valid()))
        try:
            instants = times.encode(cells.take(rows), zone)
        except UpdateError as error:
            rows = np.delete(rows, error.positions)
            instants = times.encode(cells.take(rows), zone)
        order = np.zeros(len(cells), np.int64)
        order[rows] = np.where(instants < start, -1, instants >= end)
        return self._judged(order, ~marking(rows, len(cells)), cells)

    def _span(self, zone: str | None) -> tuple[int, int]:
        """The milliseconds that the value covers: a whole day if it is only a date."""
        start = times.encode(self.value, zone).item()
        if _DATE.fullmatch(self.value) and (day := date.fromisoformat(self.value)) < date.max:
            return start, times.encode(str(day + timedelta(1)), zone).item()
        return start, start + 1

    def _judged(self, order: Ints, unordered: Mask, cells: pa.Array) -> tuple[Mask, Mask]:
        """A blank or a dash is a missing value, and so no cause for doubt."""
        passing = np.where(unordered, self.operator == "!=", self._compare(order, 0))
        if not (self.orders and unordered.any()):
            return passing, np.zeros_like(unordered)
        return passing, unordered & ~matches(cells.cast(TEXT).fill_null(""), r" *-? *")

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
