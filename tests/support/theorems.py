"""The conclusions of Theorems 3, 4 and 5, checked against exact totals, and streams to try them on.

A stream is given by its net totals. That loses nothing, because the sketch is linear.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from sketch.core import engine_of
from sketch.recovery import algorithm1

STREAMS = ("sparse", "zipf", "signed", "flat tail", "consecutive", "multiples of P")


class Failures(NamedTuple):
    identification: bool
    estimation: bool
    approximation: bool


def stream(kind, sketch, size, rng):
    """Distinct keys and their totals. The structured streams aim at the sketch's own P."""
    k, universe = sketch.settings.k, sketch.settings.universe
    step = {"consecutive": 1, "multiples of P": sketch.plan.prime or 14 * k}.get(kind)
    if step:
        keys = np.arange(min(size, universe // step), dtype=np.uint64) * np.uint64(step)
    else:
        keys = rng.permutation(np.unique(rng.integers(0, universe, size, dtype=np.uint64)))
    totals = (1e6 * np.arange(1, len(keys) + 1) ** -1.1).astype(np.int64) + 1
    if kind == "sparse":
        return keys[:k], rng.integers(1, 4, k) * rng.choice([-1, 1], k)
    if kind == "signed":
        totals *= rng.choice([-1, 1], len(keys))
    if kind == "flat tail":
        # The k heavy keys are just large enough for Theorem 3 to speak of them.
        totals[:] = 1
        totals[:k] = ceil(4 * (len(keys) - k) / k)
    return keys, totals


def failures(sketch, keys, totals):
    """Which conclusions fail for a sketch of exactly these totals."""
    k, epsilon = sketch.settings.k, sketch.settings.epsilon
    truth = dict(zip(keys.tolist(), totals.tolist(), strict=True))
    sizes = np.sort(np.abs(totals))[::-1]
    tail = int(sizes[ceil(k / epsilon) :].sum())
    allowed = epsilon * tail / k

    counters = engine_of(sketch)._counters
    estimates = {}
    for candidates in algorithm1.candidates(counters):
        found = algorithm1.estimate(counters, candidates)
        estimates.update(zip(found.keys[:, 0].tolist(), found.totals.tolist(), strict=True))
    answer = {item.key: item.estimate for item in sketch.top(refine=False)}
    error = sqrt(sum((truth.get(n, 0) - answer.get(n, 0)) ** 2 for n in truth.keys() | answer))
    best = sqrt(sum(size**2 for size in sizes[k:].tolist()))
    return Failures(
        any(abs(x) >= 4 * allowed and n not in estimates for n, x in truth.items()),
        any(abs(z - truth.get(n, 0)) > allowed for n, z in estimates.items()),
        error > best + 22 * epsilon * tail / sqrt(k),
    )
