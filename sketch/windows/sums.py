"""Weighted sums of panes, kept up to date so that a repeated query adds up almost nothing.

A range weighs its panes 1, a change weighs the earlier ones −1, and a half-life weighs each by
its age. All are exact, so a sum gets to any other weights by adding the differences.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Self

import pyarrow as pa

from sketch.arrays import Keys
from sketch.cells import state
from sketch.cells.cell import Cell
from sketch.cells.state import State
from sketch.errors import CounterOverflowError
from sketch.matrices import planning
from sketch.settings import Settings
from sketch.updates.batch import Batch

Weights = dict[int, int]  # By pane number; never 0.

_CACHE_BYTES = 64 * 2**20
_FEWEST_SUMS, _MOST_SUMS = 4, 8  # One query for changes takes three.
_BACKLOG_PIECES = 256
_UPDATES_AT_ONCE = 1 << 20  # The totals of exact panes are applied this many at a time.


def capacity(settings: Settings) -> int:
    """How many sums a window keeps."""
    largest = settings.group_memory if settings.grouped else planning.plan(settings).nbytes
    return min(max(_CACHE_BYTES // largest, _FEWEST_SUMS), _MOST_SUMS)


class Sum:
    """Σ weights[i] × pane i = the state + the backlog, whenever no method is running.

    Unless it is `named`, it leaves out the names kept by panes of counters. Those take more time
    and memory than the counters do, and an answer needs few of them.
    """

    def __init__(self, settings: Settings, exact_bytes: int, named: bool) -> None:
        self.named = named
        self.weights: Weights = {}
        self.waiting = 0  # The updates in the backlog.
        self._backlog: list[Batch] = []
        self._state = state.empty(settings, exact_bytes)
        self._shifted: State | None = None

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._state, twin._backlog, twin._shifted = self._state.copy(), [*self._backlog], None
        return twin

    def note(self, batch: Batch) -> None:
        """Add weighted updates at the next `reweigh`."""
        self._backlog.append(batch)
        self.waiting += len(batch)
        if len(self._backlog) > _BACKLOG_PIECES:
            self._backlog = [Batch.concat(self._backlog)]

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        self._state.keep_names(texts, needed)

    def reweigh(self, weights: Weights, panes: Mapping[int, State]) -> None:
        """After `CounterOverflowError` the sum is no longer valid."""
        differences = self.differences_to(weights)
        if differences or self.waiting:
            self._shifted = None
        for number, difference in differences.items():
            pane = panes[number]
            if (updates := pane.as_updates(difference)) is not None:
                self.note(updates)
            elif isinstance(pane, Cell) and not self.named:
                self._state.add(pane.without_names(), difference)
            else:
                self._state.add(pane, difference)
            if self.waiting > _UPDATES_AT_ONCE:
                self._flush()
        self._flush()
        self.weights = weights

    def differences_to(self, weights: Weights) -> Weights:
        if weights == self.weights:
            return {}
        numbers = sorted(self.weights.keys() | weights.keys())
        differences = {i: weights.get(i, 0) - self.weights.get(i, 0) for i in numbers}
        return {number: difference for number, difference in differences.items() if difference}

    def read(self, decimals: int) -> State:
        """The same object while nothing changes, so that its recovery is reused too."""
        if decimals == self._state.settings.decimals:
            return self._state
        if self._shifted is None or self._shifted.settings.decimals != decimals:
            self._shifted = self._state.copy(decimals)
        return self._shifted

    @property
    def footprint(self) -> int:
        shifted = 0 if self._shifted is None else self._shifted.footprint
        return self._state.footprint + shifted + sum(batch.nbytes for batch in self._backlog)

    def _flush(self) -> None:
        if self.waiting:
            self._state.apply(Batch.concat(self._backlog))
        self._backlog, self.waiting = [], 0


class Sums:
    """The sums most recently asked for.

    `panes` is the window's own mapping. Call `expect` or `release` before a pane in it changes.
    """

    def __init__(self, settings: Settings, panes: Mapping[int, State], exact_bytes: int) -> None:
        plan = planning.plan(settings)
        self._settings = settings
        self._exact_bytes = exact_bytes
        self._panes = panes
        self._sums: dict[Hashable, Sum] = {}
        self._capacity = capacity(settings)
        # About as many updates as take the time of adding one whole pane.
        self._backlog_limit = 4 * plan.counters // plan.touched + _BACKLOG_PIECES

    def get(self, label: Hashable, weights: Weights, named: bool) -> Sum:
        """The sum with these weights. Queries that slide into one another share a label."""
        label = label, named
        alike = {known: total for known, total in self._sums.items() if total.named == named}
        same = (known for known, total in alike.items() if total.weights == weights)
        total = self._sums.pop(next(same, label), None)
        if total is None or len(total.differences_to(weights)) > len(weights):
            total = _copy_of_nearest(alike.values(), weights)
        if total is None or not self._move(total, weights):
            total = Sum(self._settings, self._exact_bytes, named)
            total.reweigh(weights, self._panes)
        self._sums.pop(label, None)
        self._sums[label] = total
        if len(self._sums) > self._capacity:
            del self._sums[next(iter(self._sums))]
        return total

    def expect(self, number: int, batch: Batch) -> None:
        """Prepare for the pane to take `batch`, which it certainly will.

        A few updates are noted for the next query. With many, it is cheaper to take the pane out
        now and let that query add it again, however much more has come by then. That is not so of a
        packed pane, so there the sum applies what it has noted.
        """
        noted: Batch | None = None
        for label, total in list(self._sums.items()):
            weight = total.weights.get(number)
            if weight is None:
                continue
            are_many = len(batch) + total.waiting > self._backlog_limit
            may_overflow = abs(weight) * batch.gross >= 2**63
            if may_overflow or (are_many and not self._panes[number].is_packed):
                self._withdraw(label, {number})
                continue
            if noted is None:
                noted = batch.copy()
            total.note(noted.scaled(weight))
            if are_many and not self._move(total, total.weights):
                del self._sums[label]

    def release(self, numbers: set[int]) -> None:
        """Take these panes out of every sum, as they are about to change otherwise, or to go."""
        for label in list(self._sums) if numbers else ():
            self._withdraw(label, numbers)

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        """Give names to the sums that hold their own. The others look in the panes."""
        for total in self._sums.values():
            if total.named:
                total.keep_names(texts, needed)

    @property
    def footprint(self) -> int:
        return sum(total.footprint for total in self._sums.values())

    def _withdraw(self, label: Hashable, numbers: set[int]) -> None:
        total = self._sums[label]
        rest = {number: weight for number, weight in total.weights.items() if number not in numbers}
        if len(rest) == len(total.weights):
            return
        if 2 * len(rest) < len(total.weights) or not self._move(total, rest):
            del self._sums[label]

    def _move(self, total: Sum, weights: Weights) -> bool:
        with suppress(CounterOverflowError):
            total.reweigh(weights, self._panes)
            return True
        return False


def _copy_of_nearest(sums: Iterable[Sum], weights: Weights) -> Sum | None:
    """A copy of a sum from which these weights are much nearer than from nothing, if any."""
    differences = {total: len(total.differences_to(weights)) for total in sums}
    nearest = min(differences, key=differences.__getitem__, default=None)
    return nearest.copy() if nearest and 2 * differences[nearest] < len(weights) else None
