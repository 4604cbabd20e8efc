from math import log1p

import numba
import numpy as np
import pytest

from sketch.kernels.bernoulli import _guess, survival_table


@numba.njit
def guesses(draws, scale, longest):
    return np.array([_guess(draw, scale, longest) for draw in draws])


@pytest.mark.parametrize("period", [2, 14, 1400, 140_000, 2_000_003])
def test_logarithm_is_right_or_says_that_it_doubts(period):
    survival = survival_table(period, 4 * period)
    rng = np.random.default_rng(period)
    edges = rng.choice(survival[1:-1], 100_000)
    near = edges + rng.choice([-1, 1], len(edges)) * 2 ** rng.integers(0, 46, len(edges))
    anywhere = rng.integers(0, 2**62, 100_000)
    draws = np.concatenate([edges, near.clip(0, 2**62 - 1), [0, 1, 2**32, 2**62 - 1], anywhere])

    exact = np.searchsorted(-survival, -draws) - 1
    found = guesses(draws, np.float32(1 / log1p(-1 / period)), len(survival) - 2)
    sure = found >= 0
    assert np.array_equal(found[sure], exact[sure])
    assert (~found[~sure] <= exact[~sure]).all()
    assert sure[-len(anywhere) :].mean() > 0.99 - period * 2**-16
