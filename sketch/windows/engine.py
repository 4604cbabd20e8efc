"""The inside of a `WindowedSketch`: its panes under a lock, its clock, and updates that wait."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

from sketch.cells.state import bound_for_singles
from sketch.updates.batch import Batch
from sketch.updates.singles import Singles, usual_time
from sketch.updates.times import now
from sketch.windows.ring import Ring


class _Buffer(NamedTuple):
    """Single updates for the newest pane, which holds the times from `start` up to `end`."""

    singles: Singles
    start: int
    end: int


class WindowEngine:
    """Threads may share one. They read or change `ring` only in `held` or `current`."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.follows_wall_clock = ring.window.clock == "arrival"
        self._buffer: _Buffer | None = None
        self._lock = threading.RLock()

    def admit(self, batch: Batch) -> Batch:
        """The batch as the window takes it at this moment (see `Window.admit`)."""
        return self.ring.window.admit(batch, now())

    def buffer(self, key: object, delta: object, time: object, group: object) -> bool:
        """Keep a single update for later, if it is a usual one and falls in the newest pane."""
        with self._lock:
            window = self.ring.window
            if window.clock == "arrival":
                ms = now() if time is None else None
            elif (ms := usual_time(time)) is not None and ms > now() + window.lead_ms:
                return False
            if ms is None:
                return False
            self._buffer = self._buffer or self._new_buffer()
            if self._buffer is None:
                return False
            singles, start, end = self._buffer
            return start <= ms < end and singles.add(key, delta, group)

    @contextmanager
    def held(self) -> Iterator[Ring]:
        """Lock the ring, apply the updates that wait, and yield it."""
        with self._lock:
            if self._buffer:
                singles, start, _ = self._buffer
                singles.flush(lambda batch: self.ring.apply(batch.at(start)))
                self._buffer = None  # The caller may make another pane the newest.
            yield self.ring

    @contextmanager
    def current(self) -> Iterator[Ring]:
        """Like `held`, but an arrival clock first catches up with the wall clock."""
        with self.held() as ring:
            if self.follows_wall_clock:
                ring.advance(ring.window.index(now()))
            yield ring

    @contextmanager
    def current_with(self, other: Self) -> Iterator[tuple[Ring, Ring]]:
        """The `current` rings of this engine and of the other."""
        # One order for all threads, so that `a += b` cannot deadlock with `b += a`.
        first, second = sorted([self, other], key=id)
        with first.current(), second.current():
            yield self.ring, other.ring

    def _new_buffer(self) -> _Buffer | None:
        """A buffer, unless the newest pane of some tier has yet to have its first update."""
        ring, newest = self.ring, self.ring.newest
        if newest is None:
            return None
        panes = [ring.panes[n] for n in ring.tiers.panes_at(newest) if n in ring.panes]
        if len(panes) < len(ring.tiers):
            return None
        bound, grid = max(pane.bound for pane in panes), ring.window.grid
        if ring.limit is not None:  # Every tier takes the updates, so they share the free bytes.
            bound = bound_for_singles(bound, 0, (ring.limit - ring.size) // len(panes))
        return _Buffer(Singles(ring.settings, bound), grid.start(newest), grid.start(newest + 1))
