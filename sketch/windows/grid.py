"""The one mapping between times and pane indices."""

from typing import NamedTuple

from sketch.arrays import Ints
from sketch.updates import zones

_NOON = zones.DAY // 2


class Grid(NamedTuple):
    """Pane i starts i pane lengths after the start of 1970: in UTC, or by the clocks of `zone`.

    With a zone, `pane_ms` is a whole number of days, and a pane is that many local days, however
    long those turn out to be.
    """

    pane_ms: int
    zone: str | None = None

    def pane_at(self, ms: int) -> int:
        """The index of the pane that holds a time."""
        local = ms if self.zone is None else zones.day_of(self.zone, ms) * zones.DAY
        return local // self.pane_ms

    def panes_at(self, times: Ints) -> Ints:
        """`pane_at` each time."""
        local = times if self.zone is None else zones.days_of(self.zone, times) * zones.DAY
        return local // self.pane_ms

    def start(self, index: int) -> int:
        """The first millisecond of a pane."""
        local = index * self.pane_ms
        return local if self.zone is None else zones.midnight(self.zone, local // zones.DAY)

    def stamp(self, ms: int) -> int:
        """The one time that stands for all those of its pane in a stored batch.

        It is the pane's start or, with a zone, half a day later. That is still in the same pane if
        the batch is read under a newer time-zone database, in which midnight has moved.
        """
        return self.start(self.pane_at(ms)) + (0 if self.zone is None else _NOON)

    def stamps(self, times: Ints) -> Ints:
        """The `stamp` of each time."""
        starts = self.panes_at(times) * self.pane_ms
        return starts if self.zone is None else zones.from_local(self.zone, starts) + _NOON
