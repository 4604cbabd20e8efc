"""Time zones: between Unix milliseconds and local ones, which count what the wall clock shows."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sketch.arrays import Ints

DAY = 86_400_000

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
# `datetime` ends with the years 1 and 9999, in local time too.
_FIRST, _LAST = -719_160 * DAY, 2_932_895 * DAY


@cache
def known() -> frozenset[str]:
    """The names in the time-zone database, but for those that mean a machine's own setting."""
    return frozenset(available_timezones() - {"localtime", "Factory"})


def offset(zone: str, ms: int) -> int:
    """How far the zone's clocks are ahead of UTC at a time."""
    moment = EPOCH + min(max(ms, _FIRST), _LAST) * MILLISECOND
    return (moment.astimezone(ZoneInfo(zone)).utcoffset() or timedelta()) // MILLISECOND


def from_local(zone: str, local: Ints) -> Ints:
    """When the zone's clocks first reach each local time.

    So a time that comes twice is the first, and one that is skipped is the moment of the jump.
    """
    days = np.unique(local // DAY)
    offsets = np.array([_offsets_around(zone, day) for day in days.tolist()], np.int64)
    before, change, after = offsets.reshape(-1, 3).T[:, days.searchsorted(local // DAY)]
    times: Ints = np.where(
        local - before < change, local - before, np.maximum(local - after, change)
    )
    return times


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
    distinct = np.unique(days)
    midnights = from_local(zone, np.concatenate([distinct, distinct + 1]) * DAY).reshape(2, -1)
    this, following = midnights[:, distinct.searchsorted(days)]
    return np.where(times < this, days - 1, days + (times >= following))


def _offsets_around(zone: str, day: int) -> tuple[int, int, int]:
    """The offset before a local day, when it changes if it does, and the offset after."""
    # No zone has changed its clocks twice within three days.
    around = range((day - 1) * DAY, (day + 2) * DAY, 1000)
    before, after = offset(zone, around[0]), offset(zone, around[-1])
    at = 0 if before == after else bisect_left(around, True, key=lambda t: offset(zone, t) == after)
    return before, around[at], after
