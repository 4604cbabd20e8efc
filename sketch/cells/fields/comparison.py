"""Two states side by side: how far each term moved beyond what growth and chance would explain.

A *term* stands for the records that have one value, or a pair of values. Its *excess* is how far
its total went beyond what the growth of all traffic would have made it. A `sign` is 1 for a rise
and −1 for a fall.
"""

from collections.abc import Iterable, Sequence
from itertools import islice, takewhile
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from sketch.cells.fields.recovered import Recovered, Term, Total
from sketch.cells.fields.state import LOTS, Fields

# A change stands out if it is this many standard deviations of chance, ...
_DEVIATIONS = 6
# ... this many of the sketch's intervals, ...
_INTERVALS = 2
# ... this share of what the term was expected to be, and this share of the smaller total.
_OF_TERM, _OF_TOTAL = 0.03, 0.005
# Beyond this dispersion the amounts are uneven, so one term's may vary far more than the average.
_UNEVEN, _OF_UNEVEN_TERM = 4, 0.33

_CANDIDATES = 3000  # Of each kind: pairs, named values and IPv4 subnets.
# Less than this share of the traffic says nothing of how the whole would have grown.
_LEAST_REST = 0.02
_MEDIAN_DEVIATION = 0.6745  # Of a standard normal variable.


class Movement(NamedTuple):
    """A term's total as growth alone would have made it, and how far it went beyond that."""

    expected: float
    excess: float
    error: float


class Comparison:
    """An earlier state, and its `change`: the later state less the earlier one.

    Neither may be altered while this is in use.
    """

    def __init__(self, before: Recovered, change: Fields) -> None:
        self.before = before
        self.change = Recovered(change, self.before)
        self.total_before = before.state.total()
        self.total_after = self.total_before + change.total()
        self.floor = _OF_TOTAL * min(abs(self.total_before), abs(self.total_after))
        self.dispersion = _dispersion(change, abs(self.total_before) + abs(self.total_after))
        self.growth = self.growth_outside(())

    def candidates(self) -> list[Term]:
        """The values and pairs that changed most."""
        terms = self.change.heavy_pairs(self.floor, _CANDIDATES)
        for listed in self.change.named_values(), self.change.ipv4_values():
            heavy = takewhile(lambda one: abs(one[1]) >= self.floor, listed)
            terms += ((value,) for value, _ in islice(heavy, _CANDIDATES))
        return terms

    def fetch(self, terms: Iterable[Term]) -> None:
        """Estimate many terms at once, which is far quicker than each when it is needed."""
        terms = list(terms)
        self.before.totals(terms)
        self.change.totals(terms)

    def movement(self, term: Term) -> Movement:
        before, change = self.before.total(term), self.change.total(term)
        grown = self.growth - 1
        error = change.error + abs(grown) * before.error
        # What is within the sketch's error of zero must not pass for a little more than zero.
        expected = self.growth * max(abs(before.units), before.error / 2)
        return Movement(expected, change.units - grown * before.units, error)

    def chance(self, expected: float, excess: float) -> float:
        """The standard deviation of the excess of a term, if nothing had caused it."""
        return sqrt(self.dispersion * (abs(expected + excess) + self.growth * expected))

    def threshold(self, moved: Movement) -> float:
        """The least excess that stands out."""
        noise = _DEVIATIONS * self.chance(moved.expected, moved.excess) + _INTERVALS * moved.error
        of_term = _OF_UNEVEN_TERM if self.dispersion > _UNEVEN else _OF_TERM
        return max(noise, of_term * moved.expected, self.floor)

    def without_cause(self, term: Term, sign: float) -> Total:
        """The term's total on the side without the cause: before a rise, or after a fall."""
        before, change = self.before.total(term), self.change.total(term)
        if sign > 0:
            return before
        return Total(before.units + change.units, before.error + change.error)

    def share(self, term: Term, sign: float) -> float:
        """The term's share of all traffic, on the side without the cause."""
        whole = self.total_before if sign > 0 else self.total_after
        return self.without_cause(term, sign).units / whole

    def growth_outside(self, terms: Sequence[Term]) -> float:
        """The factor by which all other traffic grew, or 1 if that may be chance."""
        before = self.total_before - sum(self.without_cause(term, 1).units for term in terms)
        after = self.total_after - sum(self.without_cause(term, -1).units for term in terms)
        if before * after <= 0 or abs(before) < _LEAST_REST * abs(self.total_before):
            return 1.0
        chance = sqrt(self.dispersion * abs(before + after))
        return after / before if abs(after - before) > _DEVIATIONS / 2 * chance else 1.0


def surprise(moved: Movement, slack: float) -> float:
    """The logarithm of the likelihood ratio: high for much change against little background.

    A fall is scored as the rise that would undo it. `slack` is the least background to assume.
    """
    low = max(moved.expected + min(moved.excess, 0), 0) + slack
    return (low + abs(moved.excess)) * log(1 + abs(moved.excess) / low) - abs(moved.excess)


def _dispersion(change: Fields, weight: int) -> float:
    """The variance that a unit of traffic adds by chance: 1 for counts, and more for weights.

    The lots share the records at random, so their changes differ by chance alone. Their median
    deviation is not moved by the few that hold a heavy record.
    """
    lots = change.lot_totals().astype(float)
    deviation = np.median(np.abs(lots - np.median(lots))) / _MEDIAN_DEVIATION
    return max(LOTS * float(deviation) ** 2 / max(weight, 1), 1.0)
