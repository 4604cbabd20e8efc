"""The one mapping between times and pane indices."""

from typing import NamedTuple

from sketch.arrays import Ints
from sketch.updates import times, zones


class Grid(NamedTuple):
    """Pane i starts i pane lengths after the start of 1970: in UTC, or by the clocks of `zone`.

    With a zone, `pane_ms` is a whole number of days, and a pane is that many local days, however
    long those turn out to be.
    """

    pane_ms: int
    zone: str | None = None

    def index(self, ms: int) -> int:
        """The pane that holds a time."""
        local = ms if self.zone is None else zones.day_of(self.zone, ms) * zones.DAY
        return local // self.pane_ms

    def indices(self, stamps: Ints) -> Ints:
        """The `index` of each time."""
        if self.zone is not None and len(stamps):
            stamps = zones.days_of(self.zone, stamps) * zones.DAY
        return stamps // self.pane_ms

    def start(self, index: int) -> int:
        """The first millisecond of a pane."""
        local = index * self.pane_ms
        return local if self.zone is None else zones.midnight(self.zone, local // zones.DAY)

    def stamp(self, index: int) -> int:
        """The time that stands for a pane in a stored batch.

        With a zone it is the pane's middle, which stays in the pane if the batch is read under a
        newer time-zone database.
        """
        start = self.start(index)
        if self.zone is None:
            return start
        return min(max((start + self.start(index + 1)) // 2, times.EARLIEST), times.LATEST)

    def stamps(self, indices: Ints) -> Ints:
        """The `stamp` of each pane."""
        if self.zone is None:
            return indices * self.pane_ms
        return zones.for_each(indices, self.stamp)
