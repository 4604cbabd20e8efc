"""Dates as spreadsheets write them: 31/01/2024 14:05, 1/31/2024 2:05 PM, 17 May 2024."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import content, first, groups, is_text, marking, mask, matches, non_null
from app.readers.errors import ReadError, quote
from app.readers.selection.cells import Cells
from app.readers.selection.conventions import Convention
from sketch.arrays import Ints, Mask
from sketch.keytext import visible

_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:\.\d+)?)?"
    "[ \u00a0\u202f]?"
    r"(?P<half>[AaPp][Mm])? ?(?P<zone>Z|[-+]\d\d:?\d\d)?)?"
)
_YEAR_LAST = r"(?P<first>\d\d?)(?P<mark>[./-])(?P<next>\d\d?)[./-](?P<year>\d{4})" + _CLOCK
_YEAR_FIRST = r"(?P<year>\d{4})[./-](?P<first>\d\d?)[./-](?P<next>\d\d?)" + _CLOCK
_NOT_ISO = r"\d\d?[./-]\d\d?[./-]\d{4}.*|\d{4}(?:[./]\d+[./]|-\d-|-\d\d-\d\b|.* \d:|.*[Mm]$).*"
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)
}
# "Fri, 17 May 2024", "17-May-2024", a web server's "17/May/2024:09:30:01", and "May 17th, 2024".
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[A-Za-z]{3,9})\.?"
_WITH_NAMES = [
    rf"^(?:[A-Za-z]{{3,9}},? +)?{one}[ /-]+{other},?[ /-]+(?P<year>\d{{4}})"
    r"(?:[:,]| at|\b) *(?P<clock>.*)$"
    for one, other in ((_DAY, _MONTH), (_MONTH, _DAY))
]
_FIX = "set {date_order} to dmy or mdy"


class Dates(Convention):
    """Whether the day or the month comes first. With dots between them it is always the day."""

    def evidence(self, column: Cells) -> tuple[Mask, dict[str, Mask]] | None:
        parts = self._parts(column, _YEAR_LAST)
        if parts is None:
            return None
        leading, following = _numbers(parts["first"]), _numbers(parts["next"])
        dotted = mask(pc.equal(parts["mark"], "."))
        day_first = dotted | ((leading > 12) & (following <= 12))
        month_first = ~dotted & (following > 12) & (leading <= 12)
        ambiguous = ~dotted & (leading <= 12) & (following <= 12) & (leading != following)
        return ambiguous, {"dmy": day_first, "mdy": month_first}

    def rewrite(self, column: Cells) -> None:
        cells = column.values = with_month_numbers(pc.utf8_trim_whitespace(column.values))
        if not matches(cells, _NOT_ISO).any():
            return
        if found := self.evidence(column):
            ambiguous, proofs = found
            if self.reading is None:
                cause = "could have the day or the month first"
                column.flaws.flag(ambiguous, lambda row: _refusal(cells[row], cause), fatal=True)
            else:
                against = proofs["mdy" if self.reading == "dmy" else "dmy"]
                conflict = f"does not fit the order {self.reading} that its column is read in"
                column.flaws.flag(against, lambda row: _refusal(cells[row], conflict))
        for pattern, day_first in (_YEAR_LAST, self.reading == "dmy"), (_YEAR_FIRST, False):
            if (parts := self._parts(column, pattern)) is not None:
                column.values = pc.coalesce(_iso(parts, day_first).cast(cells.type), column.values)

    def _parts(self, column: Cells, pattern: str) -> dict[str, pa.Array] | None:
        """The groups of `pattern`, null in rows that do not match; `None` if none does."""
        cells = pc.utf8_trim_whitespace(column.values).cast(pa.string())
        if not matches(cells, pattern).any():
            return None
        return groups(cells, f"^{pattern}$")


def with_month_numbers(cells: pa.Array) -> pa.Array:
    """`cells`, with each date that has an English month's name written as `2024/5/17`."""
    if content(cells).max(initial=0) < ord("A") or not matches(cells, ".*[A-Za-z]{3}.*").any():
        return cells
    for pattern in _WITH_NAMES:
        parts = groups(cells.cast(pa.string()), pattern)
        named = pc.index_in(pc.ascii_lower(parts["month"]), pa.array(_MONTH_NUMBERS.keys()))
        month = pa.array(map(str, _MONTH_NUMBERS.values())).take(named)
        clock = pc.replace_substring_regex(parts["clock"], " ?(?:GMT|UTC)$", "Z")
        dates = pc.binary_join_element_wise(
            parts["year"], "/", month, "/", parts["day"], " ", clock, ""
        )
        cells = pc.coalesce(pc.ascii_rtrim(dates, " ").cast(cells.type), cells)
    return cells


def utc_offset(times: pa.Array) -> str | None:
    """The zone of a typed column, or the offset of the first time in text, unless that is UTC."""
    zone = getattr(times.type, "tz", None)
    if is_text(times) and (row := first(non_null(times))) is not None:
        found = re.search(r"\d:\d\d[\d.:]* ?([-+]\d\d(?::?\d\d)?)$", times[row].as_py())
        zone = found and found[1]
    return None if not zone or re.fullmatch(r"(?:Etc/)?UTC|[-+0:]+", zone) else visible(zone)


def _refusal(cell: pa.Scalar, cause: str) -> ReadError:
    return ReadError(f"time {quote(cell.as_py())} {cause}", _FIX)


def _two_digits(cells: pa.Array) -> pa.Array:
    return pc.ascii_lpad(cells, 2, "0")


def _numbers(cells: pa.Array) -> Ints:
    return np.asarray(_two_digits(cells).cast(pa.int64()).fill_null(0))


def _iso(parts: dict[str, pa.Array], day_first: bool) -> pa.Array:
    day, month = (parts["first"], parts["next"]) if day_first else (parts["next"], parts["first"])
    hour, half = _numbers(parts["hour"]), pc.ascii_lower(parts["half"])
    hour = hour - 12 * (mask(pc.equal(half, "am")) & (hour == 12))
    hour = hour + 12 * (mask(pc.equal(half, "pm")) & (hour < 12))
    date = pc.binary_join_element_wise(parts["year"], _two_digits(month), _two_digits(day), "-")
    hours, minutes = _two_digits(pa.array(hour).cast(pa.string())), _two_digits(parts["minute"])
    seconds = pc.if_else(pc.equal(parts["second"], ""), ":00", parts["second"])
    return pc.binary_join_element_wise(date, "T", hours, ":", minutes, seconds, parts["zone"], "")


def refuse_serial(column: Cells) -> None:
    """Stop at a first time that is a spreadsheet's count of days, from 1996 to 2064.

    As Unix seconds, every such time would fall on 1 January 1970.
    """
    time = column.values[:1]
    if matches(time, r" *(?:3[5-9]|[45]\d)\d{3}(?:[.,]\d+)? *").any():
        error = ReadError(
            f"time {quote(time[0].as_py())} could be a spreadsheet's count of days or Unix seconds",
            "format the column as dates, like 2024-05-17",
        )
        column.flaws.flag(marking([0], len(column.values)), error, fatal=True)
