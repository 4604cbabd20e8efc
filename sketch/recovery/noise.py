"""How far a median can stray, judged from the counters themselves.

What the other keys add to a key's row is distributed like a row picked at random. So the counters
are a sample of their own noise, and order statistics give bounds that assume no distribution.
"""

from functools import cached_property, lru_cache
from math import exp, lgamma, log, log1p

import numpy as np

from sketch.arrays import Floats, Ints, Keys, Mask
from sketch.counters.array import Counters
from sketch.recovery import algorithm1
from sketch.recovery.algorithm1 import Estimates

# The chance that a scan of every key lists one that is only noise.
_FALSE_KEY_RISK = 1e-4


class Noise:
    """The estimation counters, less `centre`, the bias that a binary matrix gives them all."""

    def __init__(self, counters: Counters) -> None:
        self.matrix = counters.matrices.estimation
        self._keys = counters.settings.columns
        self.values = counters.estimation.copy()
        self.centre = int(np.partition(self.values, len(self.values) // 2)[len(self.values) // 2])
        # Of Student's t with 5 degrees, whose mean deviation is about its scale. Never quite zero.
        self.scale = 1.1 * float(np.abs(self.values - float(self.centre)).mean()) + 1e-3

    @cached_property
    def _sorted(self) -> Ints:
        return np.sort(self.values)

    @property
    def nbytes(self) -> int:
        return 2 * self.values.nbytes

    def centred(self, keys: Keys) -> Estimates:
        """Phase 2, less the centre."""
        found = algorithm1.medians_of(self.matrix, self.values, keys)
        return found._replace(totals=found.totals - self.centre)

    def reach(self, ones: Ints, risk: float) -> tuple[Floats, Floats]:
        """How far below and above the centre a median of `ones` rows goes, except with `risk`."""
        counts, which = np.unique(ones, return_inverse=True)
        shares = np.array([_tail_share(int(count), risk / 2) for count in counts])
        ranks = (shares * len(self._sorted)).astype(np.int64)[which]
        low, high = (self._sorted[at].astype(np.float64) for at in (ranks, -1 - ranks))
        return self.centre - low, high - self.centre

    def stands_out(self, centred: Estimates) -> Mask:
        """Whether each estimate is too large for a key that was never sent, of all there are."""
        below, above = self.reach(centred.ones, _FALSE_KEY_RISK / self._keys)
        return (centred.totals < -below) | (centred.totals > above)

    def ceiling(self) -> float:
        """About the largest total that can hide here: it would show in half of its rows."""
        rank = min(int(self.matrix.ones / 2), len(self._sorted) - 1)
        return max(
            self.centre - int(self._sorted[rank]), int(self._sorted[-1 - rank]) - self.centre
        )


@lru_cache(maxsize=4096)
def _tail_share(draws: int, risk: float) -> float:
    """The largest share of rows that half of `draws` draws fall in with probability `risk`."""
    ways = {
        hits: lgamma(draws + 1) - lgamma(hits + 1) - lgamma(draws - hits + 1)
        for hits in range((draws + 1) // 2, draws + 1)
    }
    low, high = 0.0, 0.5
    for _ in range(20):
        share = (low + high) / 2
        hit, miss = log(share), log1p(-share)
        chance = sum(exp(way + hits * hit + (draws - hits) * miss) for hits, way in ways.items())
        low, high = (share, high) if chance <= risk else (low, share)
    return low
