"""Estimates with their intervals: from Algorithm 1 alone, or refined."""

from typing import NamedTuple

import numpy as np

from sketch.arrays import Floats, Ints, Keys
from sketch.counters.array import Counters
from sketch.recovery import algorithm1
from sketch.recovery.noise import Noise
from sketch.recovery.peeling import Peeling
from sketch.recovery.regression import Regression

# The chance that a key's median is so far off that it does not get a closer look.
_REORDER_RISK = 1e-4


class Bounded(NamedTuple):
    """The true total of a key lies from `below` under its estimate to `above` over it."""

    keys: Keys
    totals: Ints
    below: Floats
    above: Floats

    def take(self, chosen: list[int]) -> "Bounded":
        keys, totals, below, above = self
        return Bounded(keys[chosen], totals[chosen], below[chosen], above[chosen])


class Ranking(NamedTuple):
    """The heaviest keys, and the size below which a key may have been missed."""

    heaviest: Bounded
    noise: float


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
    return Ranking(Bounded(found.keys, found.totals, over, under), level)


class Refinement:
    """A peeled sketch, ready to answer: a key's total is what was peeled plus what is left."""

    def __init__(self, counters: Counters) -> None:
        self._peeled = Peeling(counters)
        self._risk = 1 - counters.settings.confidence
        residual, matrix = self._peeled.residual, counters.matrices.identification
        self._noise = Noise(residual)
        self._regression = None
        if matrix and not self._peeled.complete:
            self._regression = Regression(residual, matrix)
        self._bias = self._regression.bias if self._regression else 0.0

        # A key is listed on the word of the estimation matrix, which played no part in naming it.
        found = self._noise.centred(self._peeled.keys)
        found = found._replace(totals=self._peeled.totals + found.totals)
        listed = self._noise.stands_out(found, self._bias)
        self._listed = found.take(listed)
        unlisted = np.abs(found.totals[~listed]).max(initial=0)
        self._level = max(self._noise.ceiling(), float(unlisted)) + self._bias

    @property
    def nbytes(self) -> int:
        residual = self._peeled.residual
        return residual.values.nbytes + residual.estimation.nbytes + 3 * self._peeled.keys.nbytes

    @property
    def exact(self) -> tuple[Keys, Ints] | None:
        """Every key whose total is not zero, and those totals, if they explain all counters."""
        return (self._peeled.keys, self._peeled.totals) if self._peeled.complete else None

    def rank(self, count: int, sign: int) -> Ranking:
        """The `count` heaviest, and all others that a closer look might put among them."""
        listed = self._listed
        best = listed.largest(count, sign)
        if len(best.keys) == 0:
            return Ranking(self.estimate(best.keys), self._level)
        doubt = np.add(*self._noise.reach(best.ones[-1:], _REORDER_RISK))[0] + self._bias
        least = max(abs(int(best.totals[-1])) - int(doubt), 1)
        return Ranking(self.estimate(listed.keys[listed.sizes(sign) >= least]), self._level)

    def widened(self, plain: Ranking) -> Ranking:
        """Algorithm 1's answer, with intervals that reach over the refined ones too.

        Runs of keys can shift every row alike, and the estimation counters alone do not show it.
        """
        keys, totals, below, above = plain.heaviest
        refined = self.estimate(keys)
        shift = refined.totals - totals
        below = np.maximum(below, refined.below - shift)
        above = np.maximum(above, refined.above + shift)
        return Ranking(Bounded(keys, totals, below, above), plain.noise)

    def estimate(self, keys: Keys) -> Bounded:
        """For each key, the median or the regression: whichever has the narrower interval."""
        risk = self._risk / 2  # Either interval may be the one given, so each takes half.
        left = self._noise.centred(keys)
        totals, (above, below) = left.totals, self._noise.reach(left.ones, risk)
        if self._regression:
            below, above = (side + self._regression.median_bias for side in (below, above))
            fitted, margins = self._regression.estimate(keys, risk)
            # Where both carry the same allowance for bias, the regression has far less of it.
            better = (margins - self._bias < (below + above) / 2) & (np.abs(fitted) < 2.0**62)
            rounded = np.rint(np.where(better, fitted, 0))
            totals = np.where(better, rounded.astype(np.int64), totals)
            below = np.where(better, margins + rounded - fitted, below)
            above = np.where(better, margins + fitted - rounded, above)
        return Bounded(keys, totals + self._peeled.totals_of(keys), below, above)
