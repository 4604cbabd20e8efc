"""Algorithm 1 of the paper, written once for every matrix."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sketch.arrays import Ints, Keys, Mask
from sketch.counters.array import Counters
from sketch.kernels.combine import combine
from sketch.kernels.decode import medians, read_keys
from sketch.matrices.constructions import DeVore, Matrix, parts


class Estimates(NamedTuple):
    """Keys, their estimated totals, and how many counters each estimate was drawn from."""

    keys: Keys
    totals: Ints
    ones: Ints

    @classmethod
    def join(cls, *several: Self) -> Self:
        return cls._make(map(np.concatenate, zip(*several, strict=True)))

    def take(self, chosen: Ints | Mask) -> Self:
        return type(self)(self.keys[chosen], self.totals[chosen], self.ones[chosen])

    def sizes(self, sign: int) -> Ints:
        """Magnitudes, but negative for totals that are not of `sign`, unless that is 0."""
        return sign * self.totals if sign else np.abs(self.totals)

    def largest(self, count: int, sign: int = 0, *, ties: bool = False) -> Self:
        """Lines 18 and 19, among the totals of one `sign` unless that is 0.

        A tie at the cut goes to the lower key or, with `ties`, is left for the caller to break.
        """
        sizes = self.sizes(sign)
        least = np.partition(sizes, -count)[-count] if count < len(sizes) else 0
        best = self.take(sizes >= max(int(least), 1))
        return best if ties else best.take(np.lexsort((*best.keys.T, -np.abs(best.totals)))[:count])


def recover(counters: Counters, count: int, sign: int = 0) -> Estimates:
    """Algorithm 1: the `count` entries of largest estimated magnitude (in the paper, 2k)."""
    # Text keys tie by their names, which the counters do not know.
    ties = counters.settings.key_type == "text"
    largest = partial(Estimates.largest, count=count, sign=sign, ties=ties)
    estimated = (largest(estimate(counters, keys)) for keys in candidates(counters, count))
    return largest(Estimates.join(*estimated))


def candidates(counters: Counters, wanted: int = 0) -> Iterator[Keys]:
    """The set S, in pieces: what Phase 1 identifies or, with no matrix for that, every key."""
    identification, estimation = counters.matrices
    if isinstance(identification, DeVore) and counters.settings.scheme == "deterministic":
        # Theorem 1 needs only the keys that more than half of their P rows spell. The P² rows
        # cannot spell 2P of those, so Phase 2 stays within O(P²).
        yield identify(counters, most=max(2 * identification.prime, wanted))
    elif identification:
        yield identify(counters)
    else:
        for part in parts(estimation, counters.settings.columns):
            yield np.arange(part.start, part.stop, dtype=np.uint64)[:, np.newaxis]


def identify(counters: Counters, most: int | None = None) -> Keys:
    """Phase 1: the key that the bit tests spell in each row, or the `most` spelled most often.

    As printed it also reads key 0 from an empty row, and keys beyond N. Those are dropped.
    """
    keys = read(counters, np.flatnonzero(counters.identification[:, 0]))
    keys = keys[in_universe(counters, keys)]
    keys, times, _ = combine(keys, np.ones(len(keys), np.int64))
    return keys if most is None else Estimates(keys, times, times).largest(most).keys


def estimate(counters: Counters, keys: Keys) -> Estimates:
    """Phase 2: the median of the counters that each key touches."""
    return medians_of(counters.matrices.estimation, counters.estimation, keys)


def medians_of(matrix: Matrix, values: Ints, keys: Keys) -> Estimates:
    pieces = []
    for part in parts(matrix, len(keys)):
        columns = matrix.columns(keys[part])
        pieces.append(Estimates(keys[part], medians(values, *columns), columns.ones))
    return Estimates.join(*pieces)


def read(counters: Counters, rows: Ints, background: Ints | None = None) -> Keys:
    """The keys that `rows` spell, once `background` is taken off each of them."""
    if background is None:
        background = np.zeros(counters.identification.shape[1], np.int64)
    return read_keys(counters.identification, rows, background, counters.settings.words)


def in_universe(counters: Counters, keys: Keys) -> Mask:
    return keys[:, 0] <= min(counters.settings.columns, 2**64) - 1


def distinct(keys: Keys) -> tuple[Ints, Ints]:
    """The first position of each different key, and for each key its number among those."""
    order = np.argsort(keys[:, 0]) if keys.shape[1] == 1 else np.lexsort(keys.T)
    ordered = keys[order]
    is_new = np.ones(len(keys), np.bool_)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return np.minimum.reduceat(order, np.flatnonzero(is_new)), numbers
