"""The odds that a guess is a key that was sent, and not noise or a misspelling of one.

Each of its rows, in both matrices, is likelier with the key taken out or with it left in, and
multiplies the odds by that ratio. But a misspelling looks like the real key, and shares any one row
with it about once in P times, so no row counts for more than P. Last, the odds are divided among
all the spellings that the same rows would allow.
"""

from math import log

import numpy as np

from sketch.arrays import Floats, Ints, Keys
from sketch.kernels import soft
from sketch.recovery.noise import Noise
from sketch.recovery.planes import Planes

# A false key in the fit costs little, and later rounds take it back. In a list it misleads.
TO_FIT = log(400)
TO_LIST = log(100_000)


def log_odds(planes: Planes, noise: Noise, keys: Keys, subtracted: Ints) -> Floats:
    """`subtracted` is what has already been taken out of the rows for each key."""
    seen, taken = planes.of(keys), subtracted.astype(np.float64)
    left = soft.regress(*seen)[0]
    named = soft.identification_evidence(
        *seen, taken, left, planes.freedom, planes.matrix.ones / planes.matrix.rows
    )
    columns, share = noise.matrix.columns(keys), noise.matrix.ones / noise.matrix.rows
    witnessed = soft.estimation_evidence(
        noise.values, *columns, taken, left, noise.centre, noise.scale, share
    )
    # A run of keys lifts all of DeVore's estimation rows alike, so a key that is absent from the
    # run looks negative in every one of them. Only the bit tests can tell it from a real one.
    totals = taken + left
    could_be_gap = (totals * noise.centre < 0) & (np.abs(totals) <= abs(noise.centre) + 0.5)
    return np.where(could_be_gap & (named < TO_FIT), -np.inf, named + witnessed)
