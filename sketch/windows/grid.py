"""The one mapping between times and pane indices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketch.arrays import Ints
from sketch.updates import zones

_HOUR = 3_600_000
_NOON = zones.DAY // 2


class Grid(NamedTuple):
    """Pane i starts i pane lengths after the start of 1970: in UTC, or by the clocks of `zone`.

    With a zone, a pane runs between two readings of its clocks, however long that turns out to be.
    But a pane that divides an hour goes only by the part of the zone's offset that is less than a
    pane. So the hour that comes twice in autumn has panes of its own.
    """

    pane_ms: int
    zone: str | None = None

    @property
    def fits_days(self) -> bool:
        """Whether a pane that spans a local midnight is whole days, as a zone needs."""
        return self.zone is None or self.pane_ms % zones.DAY == 0 or zones.DAY % self.pane_ms == 0

    def pane_at(self, ms: int) -> int:
        """The index of the pane that holds a time."""
        local = ms if self.zone is None else zones.local_at(self.zone, ms, self._modulus)
        return local // self.pane_ms

    def panes_at(self, times: Ints) -> Ints:
        """The index of the pane that holds each time."""
        local = times if self.zone is None else zones.to_local(self.zone, times, self._modulus)
        return local // self.pane_ms

    def start(self, index: int) -> int:
        """The first millisecond of a pane."""
        return index * self.pane_ms if self.zone is None else _local_start(self, index)

    def starts(self, indices: Ints) -> Ints:
        """The `start` of each pane."""
        local = indices * self.pane_ms
        return local if self.zone is None else zones.from_local(self.zone, local, self._modulus)

    def stamp(self, ms: int) -> int:
        """The one time that stands for all those of its pane in a stored batch.

        It is the pane's start or, for local days, half a day later. That is still in the same pane
        if the batch is read under a newer time-zone database, in which midnight has moved.
        """
        return self.start(self.pane_at(ms)) + self._stamp_delay

    def stamps(self, times: Ints) -> Ints:
        """The `stamp` of each time."""
        return self.starts(self.panes_at(times)) + self._stamp_delay

    @property
    def _modulus(self) -> int | None:
        return None if _HOUR % self.pane_ms else self.pane_ms

    @property
    def _stamp_delay(self) -> int:
        return 0 if self.zone is None or self.pane_ms < zones.DAY else _NOON


@lru_cache(maxsize=1 << 14)
def _local_start(grid: Grid, index: int) -> int:
    return int(grid.starts(np.array([index]))[0])
