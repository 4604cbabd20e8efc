"""What is recovered from a state with fields: its heaviest values and pairs, and any total."""

from collections.abc import Iterable, Iterator, Sequence, Set
from functools import cached_property
from itertools import product
from math import hypot
from typing import NamedTuple

import numpy as np

from sketch.arrays import Ints, Mask, keys_in
from sketch.cells.cell import Cell
from sketch.cells.fields.state import Fields
from sketch.cells.fields.values import Value, ids_of
from sketch.kernels.pairs import Words
from sketch.updates import forms
from sketch.updates.batch import Batch

#: The records that have one value, or two values of different fields. `term` makes one.
Term = tuple[Value, ...]

_SLICE = 256


def term(*values: Value) -> Term:
    return tuple(sorted(values))


class Total(NamedTuple):
    """An estimate in units. The truth is within `error` of it, at the sketch's confidence."""

    units: int
    error: float


class Listed(NamedTuple):
    """Keys and their totals, by falling magnitude."""

    keys: Words
    totals: Ints

    def take(self, which: Ints | slice) -> "Listed":
        return Listed(self.keys[which], self.totals[which])


class RecoveredCell:
    """One cell, recovered once. Keys whose totals are within `noise` of zero may not be listed."""

    def __init__(self, cell: Cell) -> None:
        exact = cell.as_updates(1)
        if exact is None:
            cell = Cell.of_counters(cell.counters())  # Packed counters are opened only once.
            self._refinement = cell.counters().refinement()
            (keys, totals, _, _), self.noise, _ = self._refinement.rank(2**62, 0)
        else:
            keys, totals, self.noise = exact.keys, exact.deltas, 0.0
        self.cell = cell
        self.listed = Listed(keys[:, 0], totals).take(np.argsort(-np.abs(totals), kind="stable"))

    def estimate(self, keys: Words) -> Iterable[Total]:
        if self.cell.is_exact:
            items = self.cell.estimate(Batch(keys[:, None], np.ones(len(keys), np.int64)))
            return (Total(int(item.estimate), 0.0) for item in items)
        _, totals, below, above = self._refinement.estimate(keys[:, None])
        return map(Total, totals.tolist(), np.maximum(below, above).clip(0).tolist())


class Recovered:
    """The values and pairs that are recovered from a state, which must not change meanwhile.

    A pair's key holds only a 32-bit hash of each value, called a *half*. Halves are looked up among
    the values that this state lists, and those that the `others` do. `unknown` is the largest total
    that was passed over because that failed, or because a name was no longer kept.

    Among a million values, about one in 4,000 has the same half as another, and shares its pairs.
    """

    def __init__(self, state: Fields, *others: "Recovered") -> None:
        self.state = state
        self.unknown = 0
        self._sources = self, *others
        self._totals: dict[Term, Total] = {}

    @cached_property
    def values(self) -> RecoveredCell:
        return RecoveredCell(self.state.values)

    @cached_property
    def pairs(self) -> RecoveredCell:
        return RecoveredCell(self.state.pairs)

    def totals(self, terms: Sequence[Term]) -> list[Total]:
        """The total of each term. One call for many is far quicker than one for each."""
        pieces = {
            wanted: list(product(*(value.pieces() for value in wanted)))
            for wanted in terms
            if wanted not in self._totals
        }
        self._estimate({one for some in pieces.values() for one in some} - self._totals.keys())
        for wanted, some in pieces.items():
            if len(some) > 1:
                units, errors = zip(*(self._totals[one] for one in some), strict=True)
                self._totals[wanted] = Total(sum(units), hypot(*errors))
        return [self._totals[wanted] for wanted in terms]

    def total(self, wanted: Term) -> Total:
        return self._totals.get(wanted) or self.totals([wanted])[0]

    def named_values(self) -> Iterator[tuple[Value, int]]:
        """The listed values that are no IPv4 subnets, heaviest first, each with its total."""
        for some in _slices(self.values.listed):
            yield from self._known(self._named(some.keys), some)

    def ipv4_values(self, field: int | None = None) -> Iterator[tuple[Value, int]]:
        """The listed IPv4 subnets of one field or of all, heaviest first, each with its total."""
        tags, _ = self._split_keys
        wanted = tags < forms.TAGS if field is None else tags >> np.uint64(6) == field
        for some in _slices(self.pairs.listed.take(np.flatnonzero(wanted))):
            yield from self._known(self._ipv4(some.keys), some)

    def partners(self, value: Value) -> Iterator[tuple[Value, int]]:
        """The values that are listed in a pair with `value`, heaviest first, with the pair's total.

        A partner may come once for each of `value.pieces()`.
        """
        seed, (first, second) = self.state.settings.seed, self._split_keys
        ours = forms.halves(ids_of(value.pieces(), seed), seed)
        is_first = np.isin(first, ours)
        at = np.flatnonzero((is_first | np.isin(second, ours)) & (first >= forms.TAGS))
        theirs = np.where(is_first[at], second[at], first[at])
        for some in _slices(Listed(theirs, self.pairs.listed.totals[at])):
            yield from self._known(self._of_halves(some.keys), some)

    def heavy_pairs(self, least: float, most: int) -> list[Term]:
        """Up to `most` of the listed pairs whose totals have a magnitude of `least` or more."""
        (first, second), totals = self._split_keys, self.pairs.listed.totals
        at = np.flatnonzero((first >= forms.TAGS) & (np.abs(totals) >= least))[:most]
        found = zip(self._of_halves(first[at]), self._of_halves(second[at]), strict=True)
        return [term(a, b) for a, b in found if a and b and a.field != b.field]

    def _estimate(self, terms: Set[Term]) -> None:
        """Estimate and remember terms that are counted directly, and not as sums of pieces."""
        seed = self.state.settings.seed
        pairs = [one for one in terms if len(one) == 2]
        subnets = [one for one in terms if len(one) == 1 and one[0].kind == "ipv4"]
        named = [one for one in terms if len(one) == 1 and one[0].kind != "ipv4"]
        if named:
            ids = ids_of([value for (value,) in named], seed)
            self._totals.update(zip(named, self._estimates_in(self.state.values, ids), strict=True))
        if subnets or pairs:
            halves = forms.halves(ids_of([value for one in pairs for value in one], seed), seed)
            ids = ids_of([value for (value,) in subnets], seed)
            keys = np.concatenate([ids, forms.pair_keys(halves[::2], halves[1::2])])
            totals = self._estimates_in(self.state.pairs, keys)
            self._totals.update(zip([*subnets, *pairs], totals, strict=True))

    def _estimates_in(self, cell: Cell, keys: Words) -> Iterable[Total]:
        return (self.values if cell is self.state.values else self.pairs).estimate(keys)

    @cached_property
    def _split_keys(self) -> tuple[Words, Words]:
        """Each listed key of `pairs` as two halves or, for an IPv4 subnet, as tag and address."""
        return forms.parts_of(self.pairs.listed.keys)

    @cached_property
    def _dictionary(self) -> tuple[Words, Words, Mask]:
        """The halves of all listed values in order, their ids, and which are IPv4 subnets."""
        named = [source.values.listed.keys for source in self._sources]
        subnets = [one.pairs.listed.keys[one._split_keys[0] < forms.TAGS] for one in self._sources]
        ids = np.concatenate(named + subnets)
        halves, at = np.unique(forms.halves(ids, self.state.settings.seed), return_index=True)
        return halves, ids[at], at >= sum(map(len, named))

    def _of_halves(self, wanted: Words) -> list[Value | None]:
        halves, ids, is_ipv4 = self._dictionary
        found: dict[int, Value | None] = {}
        at = np.searchsorted(halves, np.unique(wanted))
        at = at[at < len(halves)]
        at = at[keys_in(halves[at], wanted)]
        for read, some in (self._ipv4, at[is_ipv4[at]]), (self._named, at[~is_ipv4[at]]):
            found.update(zip(halves[some].tolist(), read(ids[some]), strict=True))
        return list(map(found.get, wanted.tolist()))

    def _named(self, ids: Words) -> list[Value | None]:
        names: dict[int, str] = {}
        for source in self._sources:
            if len(names) < len(ids):
                names |= source.values.cell.names(ids[:, None])
        return [Value.named(names[one]) if one in names else None for one in ids.tolist()]

    def _ipv4(self, ids: Words) -> list[Value | None]:
        tags, addresses = forms.parts_of(ids)
        return list(map(Value.of_ipv4, tags.tolist(), addresses.tolist()))

    def _known(self, values: list[Value | None], listed: Listed) -> Iterator[tuple[Value, int]]:
        """Pair values with their totals. The total of a value that is None counts as `unknown`."""
        for value, units in zip(values, listed.totals.tolist(), strict=True):
            if value is None:
                self.unknown = max(self.unknown, abs(units))
            else:
                yield value, units


class RecoveredPane(Recovered):
    """For a history, which asks each pane for the same few totals again and again.

    The cells remember those totals until they change, so recovery seldom has to run.
    """

    def _estimates_in(self, cell: Cell, keys: Words) -> Iterable[Total]:
        batch = Batch(keys[:, None], np.ones(len(keys), np.int64))
        each = [batch.take([at]) for at in range(len(keys))]
        if not all(map(cell.has_interval, each)):
            cell.remember_intervals(batch)
        intervals = map(cell.interval, each)
        return (Total(units, max(units - low, high - units)) for units, low, high in intervals)


def _slices(listed: Listed) -> Iterator[Listed]:
    """Cut a list up. Most questions stop after a few keys, and need no names for the rest."""
    for start in range(0, len(listed.keys), _SLICE):
        yield listed.take(slice(start, start + _SLICE))
