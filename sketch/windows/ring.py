"""The kept panes of a window, of all its tiers. Every change to them passes through here."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from operator import methodcaller
from typing import NamedTuple

import pyarrow as pa

from sketch.arrays import Keys
from sketch.cells import state
from sketch.cells.groups import growth
from sketch.cells.state import State
from sketch.errors import CounterOverflowError
from sketch.matrices import planning
from sketch.settings import Settings
from sketch.updates.batch import Batch, gross
from sketch.windows.sums import Sums, Weights
from sketch.windows.window import Window

# A pane keeps exact totals up to this share of its counters' size. Beyond it, applying them to a
# sum would take much longer than adding counters.
_EXACT_SHARE = 2
_REMEMBERED_UNNAMED = 4096


class AbsentPanesError(Exception):
    """The work needs panes that a store has not loaded yet."""

    def __init__(self, panes: set[int]) -> None:
        self.panes = panes


class _Edit(NamedTuple):
    """A change to a pane. It moves the totals by up to `moved`, and adds up to `growth` bytes.

    If `make` only applies a batch, that is given as `updates`, so that cached sums can follow it.
    """

    pane: int
    moved: int
    growth: int
    make: Callable[[State], None]
    updates: Batch | None = None


class Ring:
    """The kept panes that have had updates, by their numbers (see `Tiers`). Not thread-safe.

    Each pane is a `State`. While all of them together take at most `exact_bytes`, they and their
    sums keep exact totals. A change that takes their size past `limit`, if any, is refused.
    """

    def __init__(self, settings: Settings, window: Window, exact_bytes: int = 0) -> None:
        self.settings = settings
        self.window = window
        self.tiers = window.tiers
        self.plan = planning.plan(settings)
        self.newest: int | None = None
        self.panes: dict[int, State] = {}
        # The panes that a store has yet to load. `panes` has only what has come for them since.
        self.absent: set[int] = set()
        self.limit = settings.group_memory if settings.grouped else None
        self._exact_bytes = 0 if settings.grouped else exact_bytes
        # The fingerprints that recent answers could not name, which `add_names` looks for.
        self.unnamed: deque[int] = deque(maxlen=_REMEMBERED_UNNAMED)
        # The names that recent answers had to look for in the panes.
        self.names: dict[int, str] = {}
        self._sums = Sums(settings, self.panes, exact_bytes)

    def copy(self) -> "Ring":
        """A copy of the panes, with no cached sums."""
        self.require(self.absent)
        twin = Ring(self.settings, self.window)
        twin.newest, twin.limit = self.newest, self.limit
        twin.panes.update({number: pane.copy() for number, pane in self.panes.items()})
        return twin

    def advance(self, newest: int) -> None:
        """Move `newest` on, never back. Free the panes that expire, and pack those that close."""
        if self.newest is not None and newest <= self.newest:
            return
        self.newest = newest
        self.drop({number for number in self.panes if not self.tiers.keeps(number, newest)})
        self.absent -= {number for number in self.absent if not self.tiers.keeps(number, newest)}
        for number, pane in self.panes.items():
            if not self.tiers.is_open(number, newest):
                pane.pack()

    def drop(self, numbers: set[int]) -> None:
        self._sums.release(numbers)
        for number in numbers:
            self.panes.pop(number, None)

    def require(self, numbers: Iterable[int]) -> None:
        """Raise `AbsentPanesError` unless these panes can be read."""
        if self.absent and (missing := self.absent.intersection(numbers)):
            raise AbsentPanesError(missing)

    def apply(self, batch: Batch) -> int:
        """Apply timed updates, all or none, and count those that are late."""
        batch.require_groups(self.settings.grouped)
        if batch.times is None or not len(batch):
            return 0
        newest = self._newest_with(self.window.index(int(batch.times.max())))
        timely = self.tiers.timely(batch, newest)
        parts: defaultdict[int, list[Batch]] = defaultdict(list)
        for ms, part in timely.by_time():
            panes = self.tiers.panes_at(self.window.index(ms))
            kept = [number for number in panes if self.tiers.keeps(number, newest)]
            shared = part.combined() if len(kept) > 1 else part  # Once, and not in each pane.
            for number in kept:
                parts[number].append(shared)
        self._commit([self._edit(n, Batch.concat(each)) for n, each in parts.items()], newest)
        return len(batch) - len(timely)

    def add(self, other: "Ring", weight: int) -> None:
        """Add `weight` × `other` pane by pane, all or nothing. The later clock wins."""
        if other.newest is None:
            return
        newest = self._newest_with(other.newest)
        edits = [
            _Edit(number, abs(weight) * pane.bound, pane.size, methodcaller("add", pane, weight))
            for number, pane in other.panes.items()
            if self.tiers.keeps(number, newest)
        ]
        self._commit(edits, newest)

    def put(self, number: int, pane: State) -> None:
        """Set a whole pane, unless it has expired."""
        newest = self._newest_with(self.tiers.ticks_of(number).start)
        self.advance(newest)
        if self.tiers.keeps(number, newest):
            self._sums.release({number})
            if self.tiers.is_open(number, newest):
                pane.unpack()  # So that it is closed in its turn, like one that was filled here.
            self.panes[number] = pane

    def keep_names(self, numbers: Iterable[int], texts: pa.Array, needed: Keys) -> None:
        """Give names of `needed` keys to all these panes, as a later range may have only one."""
        for number in numbers:
            self.panes[number].keep_names(texts, needed)
        self._sums.keep_names(texts, needed)

    def pane(self, number: int) -> State:
        """The pane, or an empty one that is not yet part of the ring."""
        return self.panes.get(number) or self.empty_pane()

    def empty_pane(self) -> State:
        return state.empty(self.settings, max(self._exact_bytes, self.plan.nbytes // _EXACT_SHARE))

    def sum(
        self, label: Hashable, weights: Weights, decimals: int | None = None, named: bool = False
    ) -> State:
        """Σ weights[i] × pane i: the cache's own state, to be neither kept nor changed.

        Unless it is `named`, it may lack the names that panes of counters have.
        """
        try:
            total = self._sums.get(label, weights, named)
        except CounterOverflowError:
            raise CounterOverflowError(
                "the sum of these panes would overflow a 64-bit counter; ask for a shorter range."
            ) from None
        return total.read(self.settings.decimals if decimals is None else decimals)

    @property
    def footprint(self) -> int:
        return self._sums.footprint + sum(pane.footprint for pane in self.panes.values())

    @property
    def size(self) -> int:
        return sum(pane.size for pane in self.panes.values())

    def _edit(self, number: int, updates: Batch) -> _Edit:
        most = 0 if self.limit is None else growth(self.settings, updates)
        return _Edit(number, gross(updates.deltas), most, methodcaller("apply", updates), updates)

    def _newest_with(self, tick: int) -> int:
        return tick if self.newest is None else max(self.newest, tick)

    def _commit(self, edits: list[_Edit], newest: int) -> None:
        """Make all the edits and advance to `newest`, or raise and do neither."""
        drafts = self._drafts(edits, newest)  # After this, nothing can fail.
        self.advance(newest)
        self._sums.release({edit.pane for edit in edits if edit.updates is None} | drafts.keys())
        for number, _, _, make, updates in edits:
            if number in drafts:
                self.panes[number] = drafts[number]
                continue
            if updates is not None:
                self._sums.expect(number, updates)
            self.panes[number] = self._changed(number, self.pane(number), make, newest)
        if self._exact_bytes and self.size > self._exact_bytes:
            self._exact_bytes = 0
            limit_exact = methodcaller("limit_exact", self.plan.nbytes // _EXACT_SHARE)
            for number, pane in self.panes.items():
                self._changed(number, pane, limit_exact, newest)

    def _drafts(self, edits: list[_Edit], newest: int) -> dict[int, State]:
        """Make the edits that might be refused on copies of their panes, and return those."""
        limit, drafts = self.limit, {}
        may_overfill = limit is not None and self.size + sum(edit.growth for edit in edits) > limit
        for number, moved, _, make, _ in edits:
            if may_overfill or not self.pane(number).cannot_overflow(moved):
                drafts[number] = self._changed(number, self.pane(number).copy(), make, newest)
                drafts[number].peak()  # With a tight bound, the next edit may need no copy.
        if limit is not None and may_overfill:
            after = self.panes | drafts
            sizes = (after[number].size for number in after if self.tiers.keeps(number, newest))
            state.check_size(self.size, sum(sizes), limit)
        return drafts

    def _changed(
        self, number: int, pane: State, make: Callable[[State], None], newest: int
    ) -> State:
        """Change a pane. A closed one is packed again at once, so only one is ever unpacked."""
        is_open = self.tiers.is_open(number, newest)
        if is_open:
            pane.unpack()
        make(pane)
        if not is_open:
            pane.pack()
        return pane
