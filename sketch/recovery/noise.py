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

# The chance that a list holds a key that is only noise, and a generous count of the chances it
# gets: about one misread key for each identification block falls in the row it was read from.
_FALSE_KEY_RISK = 1e-4
_MISREAD_KEYS = 100


class Noise:
    """The estimation counters, sorted. `centre` is the bias that a binary matrix gives them all."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._sorted = np.sort(counters.estimation)
        self._ones = counters.matrices.estimation.ones
        self._tries = (
            _MISREAD_KEYS if counters.matrices.identification else counters.settings.columns
        )
        self.centre = int(self._sorted[len(self._sorted) // 2])

    @cached_property
    def spread(self) -> float:
        """The mean distance from the centre."""
        return float(np.abs(self._sorted - float(self.centre)).mean())

    def centred(self, keys: Keys) -> Estimates:
        """Phase 2, less the centre. Ask before the counters change."""
        found = algorithm1.estimate(self._counters, keys)
        return found._replace(totals=found.totals - self.centre)

    def reach(self, ones: Ints, risk: float) -> tuple[Floats, Floats]:
        """How far below and above the centre a median of `ones` rows goes, except with `risk`."""
        counts, which = np.unique(ones, return_inverse=True)
        shares = np.array([_tail_share(int(count), risk / 2) for count in counts])
        ranks = (shares * len(self._sorted)).astype(np.int64)[which]
        low, high = (self._sorted[at].astype(np.float64) for at in (ranks, -1 - ranks))
        return self.centre - low, high - self.centre

    def stands_out(self, centred: Estimates, allowance: float = 0) -> Mask:
        """Whether each estimate is too large to be that of a key that was never sent."""
        below, above = self.reach(centred.ones, _FALSE_KEY_RISK / self._tries)
        return (centred.totals < -below - allowance) | (centred.totals > above + allowance)

    def ceiling(self) -> float:
        """About the largest total that can hide here: it would show in half of its rows."""
        rank = min(int(self._ones / 2), len(self._sorted) - 1)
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
