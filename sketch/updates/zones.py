"""Time zones: between Unix milliseconds and local ones, which count what the wall clock shows."""

from bisect import bisect_left
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache, lru_cache, partial
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sketch.arrays import Ints

DAY = 86_400_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# `datetime` ends with the years 1 and 9999, in local time too.
_FIRST, _LAST = -719_160 * DAY, 2_932_895 * DAY


@cache
def known() -> frozenset[str]:
    """The names in the time-zone database, but for those that mean a machine's own setting."""
    return frozenset(available_timezones() - {"localtime", "Factory"})


def offset(zone: str, ms: int) -> int:
    """How far the zone's clocks are ahead of UTC at a time."""
    moment = _EPOCH + min(max(ms, _FIRST), _LAST) * _MILLISECOND
    return (moment.astimezone(ZoneInfo(zone)).utcoffset() or timedelta()) // _MILLISECOND


def from_local(zone: str, local: Ints) -> Ints:
    """When the zone's clocks first reach each local time.

    So a time that comes twice is the first, and one that is skipped is the moment of the jump.
    """
    before, change, after = for_each(local // DAY, partial(_offsets_around, zone)).T
    return np.where(local - before < change, local - before, np.maximum(local - after, change))


@lru_cache(maxsize=1 << 14)
def midnight(zone: str, day: int) -> int:
    """When a local day starts. Days count from 1 January 1970."""
    return int(from_local(zone, np.array([day * DAY]))[0])


def day_of(zone: str, ms: int) -> int:
    """The last local day to have started, even if the clocks have gone back over midnight."""
    day = ms // DAY  # No zone is a whole day from UTC.
    return day - 1 + (ms >= midnight(zone, day)) + (ms >= midnight(zone, day + 1))


def days_of(zone: str, times: Ints) -> Ints:
    """`day_of` each time."""
    days = times // DAY
    this, following = for_each(days, lambda day: (midnight(zone, day), midnight(zone, day + 1))).T
    return days - 1 + (times >= this) + (times >= following)


def for_each(numbers: Ints, work_out: Callable[[int], object]) -> Ints:
    """`work_out` of each number, such as a day, but called once for each distinct one."""
    distinct = np.unique(numbers)
    return np.array(list(map(work_out, distinct.tolist())))[distinct.searchsorted(numbers)]


def _offsets_around(zone: str, day: int) -> tuple[int, int, int]:
    """The offset before a local day, when it changes if it does, and the offset after."""
    # No zone has changed its clocks twice within three days.
    around = range((day - 1) * DAY, (day + 2) * DAY, 1000)
    before, after = offset(zone, around[0]), offset(zone, around[-1])
    at = 0 if before == after else bisect_left(around, True, key=lambda t: offset(zone, t) == after)
    return before, around[at], after
