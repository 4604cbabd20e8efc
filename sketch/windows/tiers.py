"""Which panes a window keeps, and which of them make up a range.

A window has one or more *tiers*, the finest first. Each is a ring of the latest panes of one
length, and takes every update that falls in one of them. So nothing is moved when a pane expires,
and a long pane is the exact sum of the short ones inside it.

Time is counted in *ticks*, which are the indices of the finest tier's panes. `newest` is the tick
that is "now". A pane's *number* is its index times the count of tiers, plus its tier's `level`.
With one tier, then, ticks, indices and numbers are all the same.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sketch.updates.batch import Batch
from sketch.windows.grid import Grid

#: The open panes of each tier: the current one, and the one before, which takes most late arrivals.
OPEN_PANES = 2


class Tier(NamedTuple):
    grid: Grid
    keep: int


class Tiers(tuple[Tier, ...]):
    """Each tier's panes are a whole number of those of the tier before."""

    __slots__ = ()

    @property
    def ticks(self) -> Grid:
        return self[0].grid

    @property
    def pane_count(self) -> int:
        return sum(tier.keep for tier in self)

    def rings(self, newest: int) -> tuple[range, ...]:
        """The indices that each tier keeps."""
        return _rings(self, newest)

    def keeps(self, pane: int, newest: int) -> bool:
        index, level = divmod(pane, len(self))
        return index in self.rings(newest)[level]

    def is_open(self, pane: int, newest: int) -> bool:
        """Whether a pane is recent enough to expect updates. The others are *closed*."""
        index, level = divmod(pane, len(self))
        return index >= self.rings(newest)[level].stop - OPEN_PANES

    def expiry(self, pane: int) -> int:
        """The first `newest` at which a pane is no longer kept."""
        index, level = divmod(pane, len(self))
        return self.first_tick(level, index + self[level].keep)

    def late_from(self, tick: int) -> int:
        """The first `newest` at which an update of this tick is late."""
        return max(map(self.expiry, self.panes_at(tick)))

    def kept(self, newest: int) -> range:
        """The ticks that some tier keeps. An update before them is late."""
        return range(min(self._reaches(newest)), newest + 1)

    def finest_keeping(self, tick: int, newest: int) -> int:
        """The level of the finest tier that reaches back to a kept tick."""
        return next(level for level, reach in enumerate(self._reaches(newest)) if reach <= tick)

    def index_at(self, level: int, tick: int) -> int:
        """The index of a tier's pane that holds a tick.

        A short pane belongs to the long one in which it starts. So panes nest even on a day when a
        zone moves its clocks by part of a pane.
        """
        for finer, coarser in pairwise(self[: level + 1]):
            tick = coarser.grid.pane_at(finer.grid.start(tick))
        return tick

    def first_tick(self, level: int, index: int) -> int:
        """Where a tier's pane starts."""
        for coarser, finer in pairwise(self[level::-1]):
            index = finer.grid.pane_at(coarser.grid.start(index) - 1) + 1
        return index

    def panes_at(self, tick: int) -> list[int]:
        """The numbers of the panes that hold a tick, one of each tier."""
        return [self.index_at(level, tick) * len(self) + level for level in range(len(self))]

    def ticks_of(self, pane: int) -> range:
        index, level = divmod(pane, len(self))
        return range(self.first_tick(level, index), self.first_tick(level, index + 1))

    def widen(self, ticks: range, newest: int) -> tuple[range, int]:
        """The least range around some kept ticks that kept panes make up.

        Also gives the level of the coarsest tier to which an end had to move.
        """
        start_level = self.finest_keeping(ticks.start, newest)
        start = self.first_tick(start_level, self.index_at(start_level, ticks.start))
        for level in range(start_level + 1):
            stop = self.first_tick(level, self.index_at(level, ticks.stop - 1) + 1)
            wide = range(start, min(stop, newest + 1))
            if self.tile(wide, newest) is not None:
                break
        return wide, level if start == ticks.start else start_level

    def tile(self, ticks: range, newest: int, longest_ms: int | None = None) -> list[int] | None:
        """The fewest kept panes that make up just these ticks, oldest first, if any do.

        With `longest_ms`, a longer pane is used only where the shorter ones have expired.
        """
        grid, rings = self.ticks, self.rings(newest)

        def between(start: int, stop: int, level: int) -> list[int] | None:
            if grid.start(start) >= grid.start(stop):
                return []
            if level < 0:
                return None
            ring, before = rings[level], grid.pane_at(grid.start(start) - 1)
            first = max(self.index_at(level, before) + 1, ring.start)
            # The current pane holds nothing beyond the newest tick, however long it is.
            end = ring.stop if stop > newest else self.index_at(level, stop)
            if level and longest_ms is not None and self[level].grid.pane_ms > longest_ms:
                end = min(end, self.index_at(level, min(self._reaches(newest)[:level]) - 1) + 1)
            if first >= end:
                return between(start, stop, level - 1)
            left = between(start, self.first_tick(level, first), level - 1)
            right = between(self.first_tick(level, end), stop, level - 1)
            if left is None or right is None:
                return None
            count = len(self)
            return [*left, *range(first * count + level, end * count + level, count), *right]

        return between(ticks.start, min(ticks.stop, newest + 1), len(self) - 1)

    def timely(self, batch: Batch, newest: int) -> Batch:
        """The updates that are not late, with no more distinct times than there are panes.

        An update whose tick has expired is moved to the start of the finest pane that keeps it.
        """
        assert batch.times is not None
        grid = self.ticks
        if int(batch.times.min()) >= grid.start(self.rings(newest)[0].start):
            return batch
        batch = batch.take(batch.times >= grid.start(self.kept(newest).start))
        assert batch.times is not None
        times, waiting, starts = batch.times.copy(), np.arange(len(batch)), batch.times
        for level, (tier, ring) in enumerate(zip(self, self.rings(newest), strict=True)):
            indices = tier.grid.panes_at(starts)
            is_kept = indices >= ring.start
            if level:
                distinct, which = np.unique(indices[is_kept], return_inverse=True)
                firsts = [grid.start(self.first_tick(level, i)) for i in distinct.tolist()]
                times[waiting[is_kept]] = grid.stamps(np.array(firsts, np.int64))[which]
            waiting, starts = waiting[~is_kept], tier.grid.starts(indices[~is_kept])
        return replace(batch, times=times)

    def _reaches(self, newest: int) -> Sequence[int]:
        """The oldest tick of each tier."""
        return [self.first_tick(level, ring.start) for level, ring in enumerate(self.rings(newest))]


@lru_cache(maxsize=1024)
def _rings(tiers: Tiers, newest: int) -> tuple[range, ...]:
    stops = (tiers.index_at(level, newest) + 1 for level in range(len(tiers)))
    return tuple(range(stop - tier.keep, stop) for stop, tier in zip(stops, tiers, strict=True))
