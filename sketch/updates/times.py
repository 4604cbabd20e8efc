"""Times and durations, in milliseconds. Times count from the Unix epoch and are rounded down.

A number below 10^11 in magnitude is Unix seconds, and from there up Unix milliseconds: as
seconds that would be after the year 5000. A time with no offset is in UTC, unless a zone is given.
"""

import re
import time
from datetime import date, timedelta, timezone
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.arrays import Ints, Mask
from sketch.kernels.instants import read_instants
from sketch.kernels.numerals import EXACT, MALFORMED, TOO_LARGE
from sketch.updates import containers, numerals, zones

EARLIEST = -62_135_596_800_000  # 0001-01-01
LATEST = 253_402_300_799_999  # The end of 9999-12-31.

FIRST_IN_MILLISECONDS = 10**11
_UNITS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_TERM = re.compile(r"(\d{1,15}(?:\.\d{1,15})?) ?(ms|[wdhms]) ?", re.ASCII)
_UNREADABLE = (
    "is not a time in the years 1 to 9999; "
    "write it like 2024-05-17T09:30:00Z, or as Unix seconds or milliseconds"
)
_AMBIGUOUS = "could be a date or Unix seconds; write a date with hyphens, like 2024-05-17"


def encode(values: Any, zone: str | None = None) -> Ints:
    """Unix milliseconds of each time."""
    times, local = read(values)
    if zone is not None and local.any():
        times[local] = zones.from_local(zone, times[local]).clip(EARLIEST, LATEST)
    return times


def read(values: Any) -> tuple[Ints, Mask]:
    """The milliseconds of each time, and which are local: a date or a clock with no offset."""
    column = containers.column(values, "time")
    ambiguous, local = np.zeros((2, len(column)), bool)
    if isinstance(column, pa.TimestampArray):
        column = column.to_numpy(zero_copy_only=False)
        times, bad = _from_datetimes(column)
    elif isinstance(column, np.ndarray) and column.dtype.kind == "M":
        local[:] = True
        times, bad = _from_datetimes(column)
    elif isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        times, bad = column.astype(np.int64), (column < EARLIEST) | (column > LATEST)
        times[np.abs(times) < FIRST_IN_MILLISECONDS] *= 1000
    elif containers.is_numeric(column):
        times, bad = _from_numerals(column)
    else:
        texts = column if containers.is_text(column) else containers.formatted(column, _format_time)
        times, bad = np.empty(len(texts), np.int64), np.empty(len(texts), bool)
        read_instants(*containers.buffers(texts), times, bad, local)
        local &= ~bad
        unix, not_unix = _from_numerals(texts)
        ambiguous = ~bad & ~not_unix
        times, bad = np.where(bad, unix, times), (bad & not_unix) | ambiguous
    bad |= (times < EARLIEST) | (times > LATEST)
    containers.refuse(bad, "time", column, lambda at: _AMBIGUOUS if ambiguous[at] else _UNREADABLE)
    return times, local


def now() -> int:
    """The wall clock."""
    return time.time_ns() // 1_000_000


def iso(ms: int, zone: str | None = None) -> str:
    """A time in ISO 8601: in UTC, or else as the zone's clocks show it, with their offset."""
    ahead = 0 if zone is None else zones.offset(zone, ms)
    shown = f"{np.datetime_as_string(np.datetime64(ms + ahead, 'ms'))}".removesuffix(".000")
    # `timezone` names itself "UTC", or like "UTC-05:00".
    return shown + (str(timezone(timedelta(milliseconds=ahead))).removeprefix("UTC") or "Z")


def parse_duration(value: object) -> int | None:
    """Milliseconds in `"15m"`, `"1h30m"` or a `timedelta`; None unless whole and above zero."""
    length = Fraction(0)
    if isinstance(value, timedelta):
        length = Fraction(value // timedelta(microseconds=1), 1000)
    elif isinstance(value, str) and len(value) <= 64 and not _TERM.sub("", value):
        length += sum(Fraction(number) * _UNITS[unit] for number, unit in _TERM.findall(value))
    return int(length) if length > 0 and length.denominator == 1 else None


def format_duration(ms: int) -> str:
    """A duration in the largest unit, up to days, that divides it."""
    unit = next(unit for unit, size in _UNITS.items() if unit != "w" and ms % size == 0)
    return f"{ms // _UNITS[unit]}{unit}"


def _from_datetimes(values: NDArray[Any]) -> tuple[Ints, Mask]:
    bad = np.isnat(values)
    if np.can_cast(values.dtype, "datetime64[s]"):  # A coarse unit may overflow milliseconds.
        years = values.astype("datetime64[Y]").view(np.int64)
        bad |= np.abs(years) > 10_000
        values = np.where(bad, np.zeros_like(values), values)
    return values.astype("datetime64[ms]").view(np.int64), bad


def _from_numerals(values: containers.Column) -> tuple[Ints, Mask]:
    thousandths, negative, rests = numerals.read(values, 3)
    unit = np.where(thousandths < 1000 * FIRST_IN_MILLISECONDS, np.uint64(1), np.uint64(1000))
    times, cut = np.divmod(thousandths, unit)
    times = times.view(np.int64)
    floored = np.where(negative, -times - ((cut != 0) | (rests != EXACT)), times)
    return floored, (rests == MALFORMED) | (rests == TOO_LARGE)


def _format_time(value: Any) -> str | None:
    if isinstance(value, np.datetime64):
        times, bad = _from_datetimes(np.array([value]))
        return None if bad[0] else iso(int(times[0])).removesuffix("Z")
    if isinstance(value, date):
        return value.isoformat()
    return numerals.format_number(value)
