"""Whether a list is likely to be missing keys that are heavier than some of its own."""

from math import erfc, sqrt
from typing import NamedTuple

import numpy as np

from sketch.arrays import Floats, Ints

# One swap at the cut is ordinary, and so is this share of a long list.
_ORDINARY_SHARE = 0.04
# Standard errors from the cut, beyond which a key is surely on the right side.
_FAR = 5


class Doubt(NamedTuple):
    """Of the first `wanted` places, `hidden` are empty or no heavier than the noise.

    About `swapped` more belong to keys that were found, but whose estimates fell short of the cut.
    """

    wanted: int
    hidden: int
    swapped: int


def doubt_about(sizes: Ints, errors: Floats | None, noise: float, wanted: int) -> Doubt | None:
    """`sizes` fall, and go on past the cut. Without their standard `errors`, no swap is counted."""
    hidden = wanted - int(np.count_nonzero(sizes[:wanted] > noise)) if noise else 0
    swaps = 0.0
    if errors is not None and len(sizes) > wanted:
        distances = np.abs(sizes - sizes[wanted - 1 : wanted + 1].mean())
        near = distances < _FAR * errors
        # Each key may be on the wrong side of the cut, and it takes two such to make a swap.
        swaps = sum(erfc(z / sqrt(2)) / 2 for z in distances[near] / errors[near]) / 2
    swapped = min(round(swaps), wanted) if swaps > max(_ORDINARY_SHARE * wanted, 1) else 0
    return Doubt(wanted, hidden, swapped) if hidden or swapped else None
