"""Refinement where the noise is high: what it finds, what it must not list, and when it warns."""

import ipaddress
from itertools import product

import numpy as np
import pytest

from sketch import Sketch
from sketch.matrices.constructions import matrices_for

KEYS = 30_000


def zipf_totals(rng, exponent=0.8):
    weights = np.arange(1, KEYS + 1) ** -exponent
    return rng.multinomial(3_000_000, weights / weights.sum())


def random_keys(rng, count=KEYS):
    return rng.integers(0, 2**64, count, dtype=np.uint64).tolist()


def addresses(rng):
    """Hosts in a few networks, so that most bits are alike in all the keys."""
    hosts = rng.permutation(2**18)[:KEYS]
    numbers = np.array([0x0A01, 0x0A02, 0xAC10, 0xC0A8])[hosts >> 16] << 16 | hosts & 0xFFFF
    return [str(ipaddress.IPv4Address(number)) for number in numbers.tolist()]


KINDS = {
    "random": ("integer", random_keys),
    "text": ("text", lambda _: [f"/page/{n}" for n in range(KEYS)]),
    "ranks": ("integer", lambda _: list(range(KEYS))),
    "ids with gaps": ("integer", lambda rng: rng.permutation(2 * KEYS)[:KEYS].tolist()),
    "addresses": ("ipv4", addresses),
}


def counted(keys, totals, **settings):
    sketch = Sketch(k=100, **settings)
    sketch.update(keys, totals)
    return sketch, dict(zip(keys, totals.tolist(), strict=True))


def recall(top, truth):
    cut = sorted(map(abs, truth.values()))[-100]
    return sum(abs(truth.get(item.key, 0)) >= cut for item in top[:100]) / 100


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("memory", "least"), [("352KiB", 0.9), ("512KiB", 0.95)])
def test_a_small_sketch_finds_the_top_100_and_only_keys_that_were_sent(kind, memory, least):
    key_type, make_keys = KINDS[kind]
    recalls, held = [], []
    for seed, signs in enumerate(([1], [1], [-1, 1])):
        rng = np.random.default_rng(seed)
        totals = zipf_totals(rng) * rng.choice(signs, KEYS)
        sketch, truth = counted(make_keys(rng), totals, memory=memory, key_type=key_type, seed=seed)
        top = sketch.top(KEYS)
        assert all(truth.get(item.key) for item in top)
        assert recall(top, truth) >= recall(sketch.top(refine=False), truth)
        recalls.append(recall(top, truth))
        held += (item.lower <= truth[item.key] <= item.upper for item in top)
    assert np.mean(recalls) >= least
    # A miss rate of 1%, plus three standard errors.
    assert held.count(False) <= 0.01 * len(held) + 0.3 * len(held) ** 0.5


def test_keys_are_read_from_the_quiet_rows_of_a_stream_of_near_ties():
    rng = np.random.default_rng(0)
    totals = np.concatenate([rng.integers(20_000, 22_000, 3000), rng.integers(1, 20, KEYS - 3000)])
    sketch, truth = counted(random_keys(rng), totals, memory="1MiB")
    listed = {item.key for item in sketch.top(KEYS)}
    assert len(listed) > 100
    assert listed <= truth.keys()


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_listed_from_noise_alone(seed):
    rng = np.random.default_rng(seed)
    sketch, _ = counted(random_keys(rng), rng.integers(1, 4, KEYS), memory="352KiB", seed=seed)
    assert sketch.top() == []
    assert "Only 0 of the top 100" in sketch.top().warning


@pytest.mark.parametrize(
    ("scheme", "seeds"), [("hybrid", range(50, 70)), ("devore", range(10, 20))]
)
def test_a_key_just_beyond_a_run_of_equal_keys_is_not_listed_as_negative(scheme, seeds):
    for seed in seeds:
        sketch = Sketch(k=3, universe=2**20, scheme=scheme, seed=seed)
        sketch.update(range(700))
        assert {item.key for item in sketch.top(1000)} <= set(range(700))


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_of_near_ties_at_the_cut_gives_a_warning(seed):
    rng = np.random.default_rng(seed)
    totals = np.concatenate([rng.poisson(2000, 3000), rng.integers(1, 60, 3 * KEYS)])
    sketch, truth = counted(random_keys(rng, len(totals)), totals, memory="4MiB", seed=seed)
    top = sketch.top()
    missing = 100 * (1 - recall(top, truth))
    assert len(top) == 200
    assert "may stand in for slightly heavier keys" in top.warning
    assert missing / 2 < int(top.warning.split()[1]) < 2 * missing


def test_a_crowd_of_near_ties_below_the_cut_gives_none():
    rng = np.random.default_rng(0)
    totals = np.concatenate([rng.poisson(2000, 3000), rng.integers(1, 60, 3 * KEYS)])
    totals[:100] += 1000
    sketch, truth = counted(random_keys(rng, len(totals)), totals, memory="4MiB")
    assert (recall(sketch.top(), truth), sketch.top().warning) == (1, None)


def test_intervals_on_consecutive_keys_are_narrower_than_algorithm_1_is_wrong():
    totals = zipf_totals(np.random.default_rng(0))
    sketch, truth = counted(list(range(KEYS)), totals, memory="1MiB")
    width = np.median([item.upper - item.lower for item in sketch.top(100)])
    error = np.median([item.estimate - truth[item.key] for item in sketch.top(100, refine=False)])
    assert width < error / 3


def test_light_keys_are_found_under_totals_too_large_for_a_float():
    rng = np.random.default_rng(0)
    totals = zipf_totals(rng)
    totals[:2] = 2**61 + 1, -(2**60) - 1
    sketch, truth = counted(random_keys(rng), totals, memory="512KiB")
    assert recall(sketch.top(), truth) >= 0.95
    assert all(item.lower <= truth[item.key] <= item.upper for item in sketch.top(2))


@pytest.mark.parametrize("scheme", ["devore", "hybrid"])
def test_a_matrix_holds_a_key_in_just_the_rows_of_its_column(scheme):
    matrix = matrices_for(Sketch(k=1, scheme=scheme).settings).identification
    keys = np.array(random_keys(np.random.default_rng(0), 40), np.uint64)[:, np.newaxis]
    holds = matrix.holds(np.tile(keys, (matrix.rows, 1, 1)), np.arange(matrix.rows))
    columns = matrix.columns(keys)
    ones = set(zip(columns.rows.tolist(), columns.owners.tolist(), strict=True))
    assert holds.ravel().tolist() == [at in ones for at in product(range(matrix.rows), range(40))]
