"""Finding the largest jump in a total over time."""

import numpy as np

from sketch.arrays import Floats

JUMP_NOTICE = "no range was given, so this is the largest jump: {}."

# A spike is a rise and then an equal fall, and it is the rise that people ask about.
_WEIGHT_OF_FALLS = 0.75
_LENGTHS = 500  # The most lengths of run that are tried.
# Among this many steps, one at either end with under this share of the next is taken as partial.
_ENOUGH_STEPS, _PARTIAL = 6, 0.9


def largest_jump(totals: Floats) -> range | None:
    """The run of steps that differs most from the equally long run before it, if there are two.

    A difference is divided by the root of the run's length, as its noise grows. The best run is
    then as long as the jump lasted.
    """
    used = np.flatnonzero(totals)
    if len(used) < 2:
        return None
    first, stop = int(used[0]), int(used[-1]) + 1
    if stop - first >= _ENOUGH_STEPS:
        first += bool(abs(totals[first]) < _PARTIAL * abs(totals[first + 1]))
        stop -= bool(abs(totals[stop - 1]) < _PARTIAL * abs(totals[stop - 2]))
    sums, longest = np.concatenate([[0], np.cumsum(totals[first:stop])]), (stop - first) // 2
    best, found = -1.0, None
    lengths = np.geomspace(1, longest, _LENGTHS).round() if longest > _LENGTHS else range(longest)
    for length in sorted({*map(int, lengths), longest} - {0}):
        runs = sums[length:] - sums[:-length]
        jumps = (runs[length:] - runs[:-length]) / np.sqrt(length)
        sizes = np.maximum(jumps, -_WEIGHT_OF_FALLS * jumps)
        if sizes.max() > best:
            start = first + length + int(sizes.argmax())
            best, found = float(sizes.max()), range(start, start + length)
    return found
