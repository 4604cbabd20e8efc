"""Guess, verify, subtract, guess again: splitting the counters into known keys and a residual."""

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.counters.array import Counters
from sketch.matrices.constructions import Matrix
from sketch.recovery import algorithm1, evidence, guessing
from sketch.recovery.algorithm1 import Estimates, distinct
from sketch.recovery.noise import Noise
from sketch.recovery.planes import Planes, to_units

_EXACT_ROUNDS = 64
_NOISY_ROUNDS = 16
# A round pays for another if it leaves at most this share of the noise's energy. Less is asked
# where enough rows are empty for an exact answer to be within reach.
_WORTHWHILE, _WORTHWHILE_IF_SPARSE, _SPARSE = 0.25, 0.85, 0.03
# New keys, as a share of those known, that are too few to go on for.
_EXHAUSTED = 0.02
_TO_SPARE = 1.5


class Peeling:
    """At every step, the sketch of `keys` with `totals`, plus `residual`, is the original sketch.

    So a wrong guess loses nothing: it stays in the residual, where a later round takes it back.
    `planes` are the residual's, if it has any that are not empty.
    """

    def __init__(self, counters: Counters) -> None:
        self.residual = counters.copy()
        self.keys: Keys = np.empty((0, counters.settings.words), np.uint64)
        self.totals: Ints = np.empty(0, np.int64)
        self.planes: Planes | None = None
        if counters.matrices.identification:
            self._peel_rows(counters.matrices.identification)
        else:
            self._peel_by_scanning()
            self._tidy()

    @property
    def complete(self) -> bool:
        """Whether the keys explain every counter, so that their totals are exact."""
        return not (self.residual.estimation.any() or self.residual.identification.any())

    def _peel_rows(self, matrix: Matrix) -> None:
        """Guess keys, keep those that their rows bear out, fit them all, and subtract them.

        Each round leaves less noise, and so uncovers lighter keys. The costly guesses are made only
        once the quick ones have stalled, and while a key of the top k could still be hiding.
        """
        residual, room = self.residual, np.empty(self.residual.identification.shape)
        sparse = np.mean(residual.estimation == 0) > _SPARSE
        enough, exhausted = np.inf, False
        for rounds_left in reversed(range(_NOISY_ROUNDS + 1)):
            self._peel_pure_rows()
            self._tidy()
            if self.complete:
                return
            planes = Planes(residual.identification, matrix, room)
            energy = planes.energies.sum()
            stalled = energy >= enough
            if not rounds_left or (stalled and (exhausted or self._is_clear(planes))):
                break
            enough = energy * (_WORTHWHILE_IF_SPARSE if sparse else _WORTHWHILE)

            guesses = [guessing.dominant(residual, planes)]
            if stalled:
                guesses += guessing.plain(residual), guessing.faint(residual, planes)
            new = self._borne_out(np.concatenate(guesses), planes)
            exhausted = stalled and len(new) <= _EXHAUSTED * len(self.keys)
            keys = np.concatenate([self.keys, new])
            self._subtract(keys, to_units(planes.fit(keys)))
        self.planes = planes

    def _is_clear(self, planes: Planes) -> bool:
        """Whether the top k, and some to spare, are heavier than any key that `planes` can hide."""
        clear = np.count_nonzero(np.abs(self.totals) > planes.ceiling)
        return bool(clear >= _TO_SPARE * self.residual.settings.k)

    def _peel_pure_rows(self) -> None:
        """A key alone in a row is known exactly, and taking it out may leave others alone."""
        for _ in range(_EXACT_ROUNDS):
            keys, totals = guessing.alone(self.residual)
            if len(keys) == 0:
                return
            self._subtract(keys, totals)

    def _borne_out(self, guesses: Keys, planes: Planes) -> Keys:
        """The guesses that are new and likely to be keys, the likeliest first."""
        first, _ = distinct(np.concatenate([self.keys, guesses]))
        new = guesses[first[first >= len(self.keys)] - len(self.keys)]
        odds = evidence.log_odds(planes, Noise(self.residual), new, np.zeros(len(new), np.int64))
        order = np.argsort(-odds)
        return new[order[odds[order] > evidence.TO_FIT]]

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

    def _subtract(self, keys: Keys, totals: Ints) -> None:
        keys, totals = keys[totals != 0], totals[totals != 0]
        self.residual.scatter(keys, -totals)
        self.keys = np.concatenate([self.keys, keys])
        self.totals = np.concatenate([self.totals, totals])

    def _tidy(self) -> None:
        """Add up what was taken out for the same key in different rounds."""
        first, numbers = distinct(self.keys)
        totals = np.zeros(len(first), np.int64)
        np.add.at(totals, numbers, self.totals)
        self.keys, self.totals = self.keys[first][totals != 0], totals[totals != 0]
