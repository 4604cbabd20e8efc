"""The streams that the benchmarks share."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

UPDATES = 10_000_000
KEYS = 1_000_000
SETTINGS = {"k": 100, "memory": "4MiB"}

# The folder of the public data sets credited in benchmarks/README.md; optional.
DATA = Path(os.environ["BENCH_DATA"]) if "BENCH_DATA" in os.environ else None


def random_keys(count: int, seed: int = 0) -> NDArray[np.uint64]:
    return np.random.default_rng([seed, 0]).integers(0, 2**64, count, dtype=np.uint64)


def zipf_ranks(
    exponent: float = 1.1, updates: int = UPDATES, keys: int = KEYS, seed: int = 0
) -> NDArray[np.int64]:
    """Draws from 0 … keys − 1, rank r with weight (r + 1)^−exponent, in random order."""
    rng = np.random.default_rng([seed, 1])
    weights = np.arange(1, keys + 1) ** -exponent
    return rng.permutation(
        np.repeat(np.arange(keys), rng.multinomial(updates, weights / weights.sum()))
    )


def zipf(
    exponent: float = 1.1, updates: int = UPDATES, keys: int = KEYS, seed: int = 0
) -> NDArray[np.uint64]:
    """A Zipf stream over random 64-bit keys."""
    return random_keys(keys, seed)[zipf_ranks(exponent, updates, keys, seed)]
