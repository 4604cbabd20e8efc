"""The inside of a `Sketch` that keeps exact totals: a state under a lock, and its limit on size."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from sketch.cells import pages
from sketch.cells.cell import Cell
from sketch.cells.fields.state import Fields
from sketch.cells.fields.view import no_fields
from sketch.cells.groups import Groups, growth
from sketch.cells.state import State, bound_for_singles, check_size, dump
from sketch.engine import names_among, no_groups
from sketch.items import GroupTops, Item, Sign, Top
from sketch.updates.batch import Batch, gross
from sketch.updates.singles import MAX_WAITING_BYTES, Singles


class CellEngine:
    """Has the methods of `sketch.engine.Engine`, for a state in place of bare counters.

    Threads may share one. Every change is all or nothing, and one that would take the state's size
    past `limit` is refused, unless that is None.
    """

    def __init__(self, state: State) -> None:
        self.settings = state.settings
        self.limit = self.settings.group_memory if self.settings.grouped else None
        self._state = state
        self._lock = threading.RLock()
        self.singles = Singles(
            self.settings, bound_for_singles(state.bound, state.size, self.limit)
        )

    @property
    def footprint(self) -> int:
        with self.held() as state:
            return state.footprint

    @property
    def size(self) -> int:
        with self.held() as state:
            return state.size

    def peak(self) -> int:
        with self.held() as state:
            return state.peak()

    def to_bytes(self) -> bytes:
        """A snapshot. A single cell is saved as counters, so that it opens as a plain sketch."""
        with self.held() as state:
            return state.counters().to_bytes() if isinstance(state, Cell) else dump(state)

    def apply(self, batch: Batch, threads: int = 1) -> None:
        most = growth(self.settings, batch)
        with self.held(gross(batch.deltas), most):
            self._change(most, lambda state: state.apply(batch))

    def add(self, other: Self, weight: int = 1) -> None:
        self.settings.require_same(other.settings)
        with self._locked_with(other) as theirs, self.held(abs(weight) * theirs.bound, theirs.size):
            self._change(theirs.size, lambda state: state.add(theirs, weight))

    def copy(self) -> Self:
        with self.held() as state:
            twin = type(self)(state.copy())
        twin.limit = self.limit
        return twin

    def same_counters(self, other: Self) -> bool:
        with self._locked_with(other) as theirs:
            return self.settings.same_sketch(other.settings) and self._state.same_counters(theirs)

    def top(
        self, limit: int | None, refine: bool, sign: Sign, group: str | None = None
    ) -> Top[Item]:
        with self.held() as state:
            return state.select(group).top(limit, refine, sign)

    def estimate(self, batch: Batch, *, group: str | None = None) -> list[Item]:
        with self.held() as state:
            return state.select(group).estimate(batch)

    def groups(
        self, limit: int | None, refine: bool, sign: Sign, page: pages.Page
    ) -> GroupTops[Item]:
        with self.held() as state:
            return pages.tops(groups_of(state), limit, refine, sign, page)

    def add_names(self, batch: Batch) -> None:
        """Keep the batch's names of the keys that can be listed, in any group or over all."""
        with self.held() as state:
            needed = state.listable()
            if len(needed):
                state.keep_names(names_among(batch, needed), needed)

    @contextmanager
    def held(self, moved: int = 0, growth: int = 0) -> Iterator[State]:
        """Lock the state, apply the single updates that wait, and yield it.

        The caller may then move its totals by up to `moved`, and add up to `growth` to its size.
        """
        with self._lock:
            # Room is needed for the updates that wait now, and for those that come meanwhile.
            size = self._state.size + MAX_WAITING_BYTES + growth
            bound = bound_for_singles(self._state.bound + moved, size, self.limit)
            self.singles.flush(self._state.apply, bound)
            yield self._state

    def _change(self, growth: int, change: Callable[[State], None]) -> None:
        """Make a change that adds up to `growth` bytes, on a copy if it might pass the limit."""
        if self.limit is None or self._state.size + growth <= self.limit:
            change(self._state)
            return
        draft = self._state.copy()
        change(draft)
        check_size(self._state.size, draft.size, self.limit)
        self._state = draft

    @contextmanager
    def _locked_with(self, other: Self) -> Iterator[State]:
        # One order for everybody, so that a += b beside b += a cannot deadlock.
        first, second = sorted((self, other), key=id)
        with first.held(), second.held():
            yield other._state


def fields_of(state: State) -> Fields:
    """The state of a sketch with fields, for a question that only those can answer."""
    if not isinstance(state, Fields):
        raise no_fields()
    return state


def groups_of(state: State) -> Groups:
    """The state of a grouped sketch, for a question that only those can answer."""
    if not isinstance(state, Groups):
        raise no_groups()
    return state
