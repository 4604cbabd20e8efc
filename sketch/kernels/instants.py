"""ISO 8601 dates and times in text, read as Unix milliseconds."""

import numpy as np

from sketch.arrays import Bytes, Ints, Mask
from sketch.kernels.compiler import helper, kernel
from sketch.kernels.numerals import LOWER_CASE, MINUS, PLUS, POINT, SPACE, ZERO, digits_end, trimmed

_COLON, _COMMA, _T, _Z, _U, _C = b":,tzuc"
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_TO_1970 = 719_162
_BAD = -(10**15)  # So far below any time that a sum holding it is still recognised.


@helper
def _pair(data: Bytes, at: int, end: int, most: int) -> int:
    """The two digits at `at`, or `_BAD` unless they are there and at most `most`."""
    if digits_end(data, at, min(at + 2, end)) != at + 2:
        return _BAD
    value = 10 * (int(data[at]) - ZERO) + int(data[at + 1]) - ZERO
    return value if value <= most else _BAD


@helper
def _days(year: int, month: int, day: int) -> int:
    if year < 1 or month < 1 or day < 1:
        return _BAD
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    if day > _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (leap and month == 2):
        return _BAD
    past = year - 1
    start = 365 * past + past // 4 - past // 100 + past // 400 - _DAYS_TO_1970
    return int(start + _DAYS_BEFORE[month - 1] + (leap and month > 2) + day - 1)


@helper
def _clock(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Read hh[:mm[:ss[.fff]]], colons optional: its milliseconds, and where it ends."""
    hour, minute, second, milli = _pair(data, at, end, 23), 0, 0, 0
    at += 2
    colon = int(at < end and data[at] == _COLON)
    if colon or digits_end(data, at, end) > at:
        minute = _pair(data, at + colon, end, 59)
        at += colon + 2
        if at < end and (data[at] == _COLON if colon else digits_end(data, at, end) > at):
            second = _pair(data, at + colon, end, 60)
            at += colon + 2
            if at + 1 < end and (data[at] == POINT or data[at] == _COMMA):
                stop = digits_end(data, at + 1, end)
                for i in range(at + 1, at + 4):
                    milli = 10 * milli + (int(data[i]) - ZERO if i < stop else 0)
                at = stop if stop > at + 1 else at
    if min(hour, minute, second) < 0:
        return _BAD, end
    # A leap second stays in the minute that it ends.
    return 60_000 * (60 * hour + minute) + min(1000 * second + milli, 59_999), at


@helper
def _zone(data: Bytes, at: int, end: int) -> int:
    """The milliseconds that take this zone to UTC."""
    if at < end and data[at] == SPACE:
        at += 1
    if at == end or (at + 1 == end and data[at] | LOWER_CASE == _Z):
        return 0
    if data[at] == PLUS or data[at] == MINUS:
        ahead, stop = _clock(data, at + 1, end)
        if ahead < 0 or stop != end:
            return _BAD
        return ahead if data[at] == MINUS else -ahead
    named = at + 3 == end and data[at] | LOWER_CASE == _U and data[at + 1] | LOWER_CASE == _T
    return 0 if named and data[at + 2] | LOWER_CASE == _C else _BAD


@kernel
def read_instants(offsets: Ints, data: Bytes, times: Ints, bad: Mask, local: Mask) -> None:
    """A calendar date, then perhaps a time of day, then a zone unless the time is `local`."""
    for row in range(len(bad)):
        at, end = trimmed(data, offsets[row], offsets[row + 1])
        dash = int(end - at >= 10 and data[at + 4] == MINUS and data[at + 7] == MINUS)
        year = 100 * _pair(data, at, end, 99) + _pair(data, at + 2, end, 99)
        month = _pair(data, at + 4 + dash, end, 12)
        days = _days(year, month, _pair(data, at + 6 + 2 * dash, end, 31))
        at += 8 + 2 * dash
        time = _BAD if days == _BAD else 86_400_000 * days
        stop = end
        if at < end:
            clock, stop = _clock(data, at + 1, end)
            parted = data[at] == SPACE or data[at] | LOWER_CASE == _T
            time += clock + _zone(data, stop, end) if parted else _BAD
        times[row], bad[row], local[row] = time, time < _BAD // 2, stop == end
