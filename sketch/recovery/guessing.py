"""Keys that the rows may hold. A guess counts only if it falls in the row it was read from."""

from functools import cache
from math import sqrt

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.counters.array import Counters
from sketch.kernels import soft
from sketch.kernels.decode import pure_rows
from sketch.matrices.constructions import Bernoulli
from sketch.recovery import algorithm1
from sketch.recovery.planes import Planes, signed, to_units

_MATCHED_ROWS = 1024
_COMPARED_AT_ONCE = 32
# For sums of one, two and three rows: the spellings to try in all, and for any one sum.
_TRIES = 2**15, 2**15, 2**17
_MOST_SPELLINGS = 2**13
# Finding a key's rows in a Bernoulli matrix takes this many times as long as in DeVore's.
_BERNOULLI_COST = 32
# Rows are summed if their mean correlation is this many standard deviations of chance.
_PAIR_ALIKE, _TRIPLE_ALIKE = 3.5, 3.0
_WEAKEST_PLANES = 32
# Of a set of turned planes, in `_spellings`: it admits more than `_MOST_SPELLINGS` sets.
_HIGHEST_COST = 56


def alone(residual: Counters) -> tuple[Keys, Ints]:
    """The keys that have a row to themselves, with their totals."""
    rows = pure_rows(residual.identification)
    keys, which = _genuine(residual, algorithm1.read(residual, rows)[:, np.newaxis], rows)
    first, _ = algorithm1.distinct(keys)
    return keys[first], residual.identification[rows[which[first]], 0]


def dominant(residual: Counters, planes: Planes) -> Keys:
    """The keys that win every bit test of some row, once the background is taken off."""
    rows = np.flatnonzero(planes.energies)
    background = to_units((planes.background + planes.background[0]) / 2)
    return _genuine(residual, algorithm1.read(residual, rows, background)[:, np.newaxis], rows)[0]


def plain(residual: Counters) -> Keys:
    """The same with the background left on, as Algorithm 1 reads.

    Among many keys of about one weight, the rows that can be read are far below the background.
    """
    rows = np.flatnonzero(residual.identification[:, 0])
    return _genuine(residual, algorithm1.read(residual, rows)[:, np.newaxis], rows)[0]


def faint(residual: Counters, planes: Planes) -> Keys:
    """Keys that lose a few bit tests in every row.

    The rows of one key are alike, and their sum has less noise than any of them. The tests that
    are still lost are likely to be among the closest, so those are tried both ways.
    """
    rows = planes.loudest(_MATCHED_ROWS)
    vectors = signed(residual.identification[rows]) - planes.background
    vectors /= planes.energies[rows, np.newaxis]
    cost = _BERNOULLI_COST if isinstance(planes.matrix, Bernoulli) else 1
    guesses = []
    for groups, tries in zip(_groups(planes, rows), _TRIES, strict=True):
        count = min(max(tries // cost // max(len(groups), 1), 1), _MOST_SPELLINGS)
        parents, ranks = _spellings(min(vectors.shape[1], _WEAKEST_PLANES))[:, :count].copy()
        sums = vectors[groups].sum(axis=1)
        spelt = soft.spell(sums, planes.doubts, parents, ranks, residual.settings.words)
        keys, which = _genuine(residual, spelt, rows[groups[:, 0]])
        if groups.shape[1] > 1:
            seconds = rows[groups[which, 1]]
            order = np.argsort(seconds)
            keys, _ = _genuine(residual, keys[order, np.newaxis], seconds[order])
        guesses.append(keys)
    return np.concatenate(guesses)


def _groups(planes: Planes, rows: Ints) -> list[Ints]:
    """Positions in `rows`: each alone, with the one most like it, and with a third like both."""
    first = np.arange(len(rows))
    if len(rows) < 3:
        return [first[:, np.newaxis], np.empty((0, 2), np.int64), np.empty((0, 3), np.int64)]
    alike = planes.correlations(rows)
    second = alike.argmax(axis=1)
    pair = alike[first, second]
    third = np.empty_like(second)
    for start in range(0, len(rows), _COMPARED_AT_ONCE):  # `alike` may be larger than the sketch.
        part = slice(start, start + _COMPARED_AT_ONCE)
        third[part] = (alike[part] + alike[second[part]]).argmax(axis=1)
    triple = (pair + alike[first, third] + alike[second, third]) / 3
    members, chance = np.stack([first, second, third], axis=1), 1 / sqrt(planes.freedom)
    pairs = members[pair > _PAIR_ALIKE * chance, :2]
    triples = members[triple > _TRIPLE_ALIKE * chance]
    return [members[:, :1], _without_repeats(pairs), _without_repeats(triples)]


def _without_repeats(groups: Ints) -> Ints:
    first, _ = algorithm1.distinct(np.sort(groups).astype(np.uint64))
    return groups[np.sort(first)]


@cache
def _spellings(planes: int) -> Ints:
    """The `parents` and `ranks` of `soft.spell`, for the likeliest sets of wrong planes first.

    The log odds of a weak plane grow about in step with its rank, so a set costs the sum of those.
    """
    costs, parents, ranks = np.zeros((3, 1), np.int64)
    for rank in range(planes):
        extended = np.flatnonzero(costs + rank + 2 <= _HIGHEST_COST)
        costs = np.append(costs, costs[extended] + rank + 2)
        parents = np.append(parents, extended)
        ranks = np.append(ranks, np.full(len(extended), rank))
    order = np.argsort(costs, kind="stable")
    return np.stack([np.argsort(order)[parents[order]], ranks[order]])


def _genuine(residual: Counters, keys: Keys, rows: Ints) -> tuple[Keys, Ints]:
    """Each `keys[i, j]` that does fall in `rows[i]`, and its i."""
    matrix = residual.matrices.identification
    assert matrix is not None
    which, spelling = np.nonzero(matrix.holds(keys, rows))
    held = keys[which, spelling]
    possible = algorithm1.in_universe(residual, held)
    return held[possible], which[possible]
