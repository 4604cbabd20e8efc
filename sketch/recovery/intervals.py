"""Estimates with their intervals: from Algorithm 1 alone, or refined."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from sketch.arrays import INT64_MAX, Floats, Ints, Keys, Mask
from sketch.counters.array import Counters
from sketch.recovery import algorithm1, evidence
from sketch.recovery.doubt import Doubt, doubt_about
from sketch.recovery.noise import Noise
from sketch.recovery.peeling import Peeling
from sketch.recovery.planes import to_units
from sketch.recovery.regression import Fit, Regression

# The chance that a normal variable strays by more than its standard deviation.
_ONE_DEVIATION = 0.32
# A key has up to this many rivals by chance, for each place above it, with no crowd of ties.
_UNCROWDED = 2


class Bounded(NamedTuple):
    """The true total of a key lies from `below` under its estimate to `above` over it."""

    keys: Keys
    totals: Ints
    below: Floats
    above: Floats

    def take(self, chosen: list[int] | Ints | Mask) -> "Bounded":
        keys, totals, below, above = self
        return Bounded(keys[chosen], totals[chosen], below[chosen], above[chosen])


class Ranking(NamedTuple):
    """The heaviest keys, the size below which one may have been missed, and any cause to warn."""

    heaviest: Bounded
    noise: float
    doubt: Doubt | None


def rank_plainly(counters: Counters, count: int, sign: int) -> Ranking:
    """Algorithm 1, with intervals that allow for the bias that it leaves in."""
    found = algorithm1.recover(counters, count, sign)
    noise = Noise(counters)
    below, above = noise.reach(found.ones, 1 - counters.settings.confidence)
    # Selection favours the keys that noise has pushed outward, out of all the candidates.
    candidates = len(counters.identification) or counters.settings.columns
    far_below, far_above = noise.reach(found.ones, (1 - counters.settings.confidence) / candidates)
    below = np.where(found.totals < noise.centre, far_below, below)
    above = np.where(found.totals > noise.centre, far_above, above)
    over, under = np.maximum(noise.centre + above, 0), np.maximum(below - noise.centre, 0)
    level = max(over.max(initial=0), under.max(initial=0))
    sizes = np.sort(np.abs(found.totals))[::-1]
    doubt = doubt_about(sizes, None, level, min(count, counters.settings.k))
    return Ranking(Bounded(found.keys, found.totals, over, under), level, doubt)


class Refinement:
    """A peeled sketch, ready to answer: a key's total is what was peeled plus what is left."""

    def __init__(self, counters: Counters) -> None:
        peeled = Peeling(counters)
        keys, totals, planes = peeled.keys, peeled.totals, peeled.planes
        self._settings, self._keys, self._totals = counters.settings, keys, totals
        self._noise = None if peeled.complete else Noise(peeled.residual)
        self._regression = None
        if self._noise is None:
            listed, self._ceiling = totals != 0, 0.0
        elif planes is None:
            found = self._noise.centred(keys)
            listed = self._noise.stands_out(found._replace(totals=totals + found.totals))
            self._ceiling = self._noise.ceiling()
        else:
            self._regression = Regression(peeled.residual.identification, planes, self._noise, keys)
            listed = evidence.log_odds(planes, self._noise, keys, totals) > evidence.TO_LIST
            # Where a run of keys passes for background, a gap in it passes for a key.
            listed &= np.abs(totals) > self._regression.level
            self._ceiling = max(planes.ceiling, self._regression.level)
        self._level = max(self._ceiling, float(np.abs(totals[~listed]).max(initial=0)))

        bounded, errors = self._bounded(keys[listed], totals[listed])
        order = np.argsort(-np.abs(bounded.totals))
        self._listed = _as_chosen(bounded.take(order), counters.settings.confidence)
        self._errors = errors[order]

    @property
    def exact(self) -> tuple[Keys, Ints] | None:
        """Every key whose total is not zero, with that total, if they explain all the counters."""
        return None if self._noise else (self._keys, self._totals)

    @property
    def nbytes(self) -> int:
        parts = self._keys, self._totals, self._errors, *self._listed, self._noise, self._regression
        return sum(part.nbytes for part in parts if part is not None)

    def rank(self, count: int, sign: int) -> Ranking:
        """The `count` heaviest, and any that tie with the last of them."""
        totals = self._listed.totals
        eligible = np.flatnonzero(sign * totals > 0 if sign else totals)
        sizes = np.abs(totals[eligible])
        doubt = doubt_about(
            sizes, self._errors[eligible], self._level, min(count, self._settings.k)
        )
        chosen = eligible[sizes >= sizes[:count].min(initial=INT64_MAX)]
        return Ranking(self._listed.take(chosen), self._level, doubt)

    def widened(self, plain: Ranking) -> Ranking:
        """Algorithm 1's answer, with intervals that reach over the refined ones too.

        Runs of keys can shift every row alike, and the estimation counters alone do not show it.
        """
        keys, totals, below, above = plain.heaviest
        refined = self.estimate(keys)
        shift = refined.totals - totals
        below = np.maximum(below, refined.below - shift)
        above = np.maximum(above, refined.above + shift)
        return plain._replace(heaviest=Bounded(keys, totals, below, above))

    def estimate(self, keys: Keys) -> Bounded:
        first, numbers = algorithm1.distinct(np.concatenate([self._keys, keys]))
        taken = np.zeros(len(first), np.int64)
        taken[numbers[: len(self._keys)]] = self._totals
        return self._bounded(keys, taken[numbers[len(self._keys) :]])[0]

    def _bounded(self, keys: Keys, taken: Ints) -> tuple[Bounded, Floats]:
        """With standard errors: by regression or, for a key that it cannot serve, by the median."""
        if self._noise is None:
            below, above, errors = np.zeros((3, len(keys)))
            return Bounded(keys, taken, below, above), errors
        risk = 1 - self._settings.confidence
        fit = self._regression.fit(keys, risk) if self._regression else Fit.unknown(len(keys))
        left, errors, unserved = to_units(fit.totals), fit.errors, np.isinf(fit.errors)
        below, above = left - fit.lower, fit.upper - left
        if unserved.any():
            _, left[unserved], ones = self._noise.centred(keys[unserved])
            # A run of keys may have lifted all of DeVore's rows alike, but not beyond the ceiling.
            lift = self._ceiling if self._regression else 0
            # Subtracting medians has left the counters quieter than their noise: halve the risk.
            above[unserved], below[unserved] = np.add(self._noise.reach(ones, risk / 2), lift)
            errors[unserved] = np.add(*self._noise.reach(ones, _ONE_DEVIATION)) / 2
        # Totals are whole numbers, so an interval that holds only one leaves no error.
        return Bounded(keys, taken + left, below, above), errors * (np.maximum(below, above) >= 1)


def _as_chosen(ranked: Bounded, confidence: float) -> Bounded:
    """Stretch intervals towards zero where a key may owe its rank to its error.

    The first few of many near ties are those that noise has favoured. So, after Benjamini and
    Yekutieli, a key's risk is divided by its number of rivals for each place down to its own.
    """
    keys, totals, below, above = ranked
    sizes = np.abs(totals)
    rivals = np.searchsorted(-sizes, np.maximum(below, above) - sizes)
    crowding = rivals / np.arange(1, len(keys) + 1)
    z = NormalDist().inv_cdf((1 - confidence) / 2)
    stretch = np.sqrt(1 + 2 * np.log(np.where(crowding > _UNCROWDED, crowding, 1)) / z**2)
    below = below * np.where(totals > 0, stretch, 1)
    above = above * np.where(totals < 0, stretch, 1)
    return Bounded(keys, totals, below, above)
