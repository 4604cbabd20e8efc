"""Algorithm 1 in plain NumPy, from the paper and with none of the library's recovery code."""

import numpy as np

from sketch.core import engine_of


def algorithm_1(sketch):
    """The top 2k of a DeVore sketch with keys of one word, as {key: estimate}."""
    counters, settings = engine_of(sketch)._counters, sketch.settings
    matrix = counters.matrices.estimation
    rows = counters.identification[counters.identification[:, 0] != 0]
    bits = np.abs(rows[:, 1:]) > np.abs(rows[:, :1] - rows[:, 1:])
    keys = np.unique(bits @ (np.uint64(1) << np.arange(settings.bits, dtype=np.uint64)))
    keys = keys[keys <= settings.columns - 1]

    prime = np.uint64(matrix.prime)
    values = np.zeros((len(keys), len(matrix.blocks)), np.int64)
    for place in reversed(range(matrix.digits)):
        digit = (keys // np.uint64(matrix.prime**place) % prime).astype(np.int64)
        values = (values * matrix.blocks + digit[:, None]) % matrix.prime
    seen = counters.estimation[values + matrix.prime * np.arange(len(matrix.blocks))]
    estimates = np.sort(seen)[:, len(matrix.blocks) // 2]

    best = np.argsort(-np.abs(estimates), kind="stable")[: 2 * settings.k]
    best = best[estimates[best] != 0]
    return dict(zip(keys[best].tolist(), estimates[best].tolist(), strict=True))
