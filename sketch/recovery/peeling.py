"""Centre, verify, subtract, decode again: splitting the counters into known keys and a residual."""

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.counters.array import Counters
from sketch.kernels.decode import pure_rows
from sketch.recovery import algorithm1
from sketch.recovery.algorithm1 import Estimates, distinct
from sketch.recovery.noise import Noise

_EXACT_ROUNDS = 64
_NOISY_ROUNDS = 16
# Another round is worth its time if the last left at most this share of the noise.
_WORTHWHILE = 0.85
_BACKGROUND_SAMPLE = 255


class Peeling:
    """At every step, the sketch of `keys` with `totals`, plus `residual`, is the original sketch.

    So a wrong guess loses nothing: it stays in the residual, where a later round takes it back.
    """

    def __init__(self, counters: Counters) -> None:
        self.residual = counters.copy()
        self.keys: Keys = np.empty((0, counters.settings.words), np.uint64)
        self.totals: Ints = np.empty(0, np.int64)
        if counters.matrices.identification:
            self._peel_pure_rows()
            self._peel_noisy_rows()
        else:
            self._peel_by_scanning()
        self._tidy()

    @property
    def complete(self) -> bool:
        """Whether the keys explain every counter, so that their totals are exact."""
        return not (self.residual.estimation.any() or self.residual.identification.any())

    def totals_of(self, keys: Keys) -> Ints:
        """What has been taken out for each of `keys`."""
        first, numbers = distinct(np.concatenate([self.keys, keys]))
        totals = np.zeros(len(first), np.int64)
        totals[numbers[: len(self.keys)]] = self.totals
        return totals[numbers[len(self.keys) :]]

    def _peel_pure_rows(self) -> None:
        """A key alone in a row is known exactly, and taking it out may leave others alone."""
        for _ in range(_EXACT_ROUNDS):
            keys, rows = self._verified(pure_rows(self.residual.identification))
            if len(keys) == 0:
                return
            first, _ = distinct(keys)
            self._subtract(keys[first], self.residual.identification[rows[first], 0])

    def _peel_noisy_rows(self) -> None:
        """A key that dominates a row is known roughly, and taking it out uncovers lighter ones."""
        rough, left = self.keys[:0], np.inf
        for _ in range(_NOISY_ROUNDS):
            if self.complete:
                return
            planes = self.residual.identification
            sample = np.sort(planes[:: max(len(planes) // _BACKGROUND_SAMPLE, 1)].T)
            background = sample[:, sample.shape[1] // 2].copy()
            keys, rows = self._verified(np.flatnonzero(planes[:, 0] != background[0]), background)
            first, numbers = distinct(keys)
            keys, totals, _ = Noise(self.residual).centred(keys[first])
            # The other matrix must see at least half of what one of the key's rows does.
            agreed = np.unique(numbers[totals[numbers] / (planes[rows, 0] - background[0]) >= 0.5])
            self._subtract(keys[agreed], totals[agreed])
            rough = np.concatenate([rough, keys[agreed]])
            rough = rough[distinct(rough)[0]]
            noise = Noise(self.residual)
            self._subtract(rough, noise.centred(rough).totals)
            if noise.spread > _WORTHWHILE * left:
                return
            left = noise.spread

    def _peel_by_scanning(self) -> None:
        """Scan once for a generous short list, and let later rounds look only at that."""
        noise, room = Noise(self.residual), len(self.residual.estimation)
        pool = noise.centred(self.keys)
        for keys in algorithm1.candidates(self.residual):
            pool = Estimates.join(pool, noise.centred(keys))
            if len(pool.keys) > 2 * room:
                pool = pool.largest(room)
        known = np.zeros(len(pool.keys), np.bool_)
        for _ in range(_NOISY_ROUNDS):
            noise = Noise(self.residual)
            found = noise.centred(pool.keys)
            known |= noise.stands_out(found)
            changed = found.take(known & (found.totals != 0))
            if len(changed.keys) == 0:
                return
            self._subtract(changed.keys, changed.totals)

    def _verified(self, rows: Ints, background: Ints | None = None) -> tuple[Keys, Ints]:
        """The keys that do fall in the row they were read from, and those rows."""
        matrix = self.residual.matrices.identification
        assert matrix is not None
        keys = algorithm1.read(self.residual, rows, background)
        genuine = algorithm1.in_universe(self.residual, keys) & matrix.holds(keys, rows)
        return keys[genuine], rows[genuine]

    def _subtract(self, keys: Keys, totals: Ints) -> None:
        self.residual.scatter(keys, -totals)
        self.keys = np.concatenate([self.keys, keys])
        self.totals = np.concatenate([self.totals, totals])

    def _tidy(self) -> None:
        """Add up what was taken out for the same key in different rounds."""
        first, numbers = distinct(self.keys)
        totals = np.zeros(len(first), np.int64)
        np.add.at(totals, numbers, self.totals)
        self.keys, self.totals = self.keys[first][totals != 0], totals[totals != 0]
