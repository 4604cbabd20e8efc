import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch import Sketch
from sketch.core import engine_of
from sketch.kernels.decode import medians
from tests.support.textbook import algorithm_1
from tests.support.theorems import STREAMS, failures, stream

SCHEMES = {
    "devore": {"k": 5},
    "hybrid": {"k": 5, "scheme": "hybrid"},
    "scan": {"k": 5, "scheme": "scan", "universe": 2**12},
    "deterministic": {"k": 5, "scheme": "deterministic", "universe": 2**20},
}


def trials(kind, settings, seeds, size=3000):
    for seed in range(seeds):
        sketch = Sketch(seed=seed, **settings)
        keys, totals = stream(kind, sketch, size, np.random.default_rng(seed))
        sketch.update(keys, totals)
        yield sketch, keys, totals


def exact(keys, totals):
    return dict(zip(keys.tolist(), totals.tolist(), strict=True))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_theorems_3_4_and_5_fail_no_more_often_than_allowed(scheme):
    failed = [failures(*trial) for kind in STREAMS for trial in trials(kind, SCHEMES[scheme], 17)]
    assert np.mean(failed, axis=0).max() <= (0 if scheme == "deterministic" else 0.01)


def test_an_undersized_sketch_fails_the_same_check():
    undersized = {"k": 200, "memory": "660KiB"}
    failed = [failures(*trial) for trial in trials("sparse", undersized, 10)]
    assert np.mean(failed, axis=0).min() > 0.5


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("universe", [2**64, 40_000])
def test_unrefined_top_is_algorithm_1_exactly(kind, universe):
    for sketch, _, _ in trials(kind, {"k": 5, "universe": universe}, 2):
        found = [(item.key, item.estimate) for item in sketch.top(refine=False)]
        assert found == list(algorithm_1(sketch).items())


@given(st.lists(st.integers(-5, 5) | st.integers(-(2**63) + 1, 2**63 - 1), min_size=1, max_size=30))
def test_the_median_is_the_middle_value_nearest_zero(values):
    low, high = sorted(values)[(len(values) - 1) // 2], sorted(values)[len(values) // 2]
    found = medians(np.array(values), np.array([0, len(values)]), np.arange(len(values)))
    assert found.tolist() == [min(max(0, low), high)]


@pytest.mark.parametrize("settings", [*SCHEMES.values(), {"k": 200, "memory": "660KiB"}], ids=str)
def test_refined_top_is_exact_with_at_most_k_live_keys(settings):
    for sketch, keys, totals in trials("sparse", settings, 15):
        top = sketch.top()
        assert {item.key: item.estimate for item in top} == exact(keys, totals)
        assert all(item.lower == item.upper for item in top)
        assert (top.noise, top.warning) == (0, None)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", STREAMS[1:])
def test_listed_keys_were_sent_and_intervals_hold_the_truth(scheme, kind):
    held = {"refined": [], "plain": [], "point": []}
    for sketch, keys, totals in trials(kind, SCHEMES[scheme], 8):
        truth = exact(keys, totals)
        refined = sketch.top(50)
        assert {item.key for item in refined} <= truth.keys()
        assert {item.key for item in sketch.top(3)} <= set(keys[:5].tolist())
        answers = refined, sketch.top(refine=False), sketch.estimate(keys[:: len(keys) // 50])
        for outcomes, items in zip(held.values(), answers, strict=True):
            assert all(item.lower <= item.estimate <= item.upper for item in items)
            outcomes += (item.lower <= truth.get(item.key, 0) <= item.upper for item in items)
    for outcomes in held.values():
        # A miss rate of 1%, plus three standard errors.
        assert outcomes.count(False) <= 0.01 * len(outcomes) + 0.3 * len(outcomes) ** 0.5
        assert len(outcomes) >= 8 * 3


def test_refinement_is_far_closer_than_algorithm_1_and_its_intervals_are_tight():
    ((sketch, keys, totals),) = trials("zipf", {"k": 100, "memory": "4MiB"}, 1, size=200_000)
    truth = exact(keys, totals)
    refined, plain = (
        np.median([abs(item.estimate - truth[item.key]) for item in sketch.top(100, refine)])
        for refine in (True, False)
    )
    assert refined < plain / 20
    assert np.median([item.upper - item.lower for item in sketch.top(100)]) < plain / 2


def test_intervals_hold_when_a_run_of_keys_fills_every_row_alike():
    sketch = Sketch(k=5)
    run = np.arange(20 * sketch.plan.prime)
    sketch.update(run, 5)
    assert len(set(engine_of(sketch)._counters.estimation.tolist())) == 1
    assert all(item.lower <= 5 <= item.upper for item in sketch.estimate(run[::50]))
    assert sketch.top().warning


def test_a_key_is_found_though_one_block_puts_the_whole_stream_in_its_row():
    settings = {"k": 10, "scheme": "deterministic", "universe": 2**32}
    ((sketch, keys, totals),) = trials("multiples of P", settings, 1, size=20_000)
    for item, key, total in zip(sketch.top(5), keys[:5], totals[:5], strict=True):
        assert item.key == key
        assert item.lower <= total <= item.upper


@pytest.mark.parametrize("scheme", ["devore", "hybrid"])
def test_unrefined_intervals_hold_when_one_run_of_keys_leaves_and_another_comes(scheme):
    sketch = Sketch(scheme=scheme)
    totals = np.repeat([100, -100], 10 * sketch.plan.prime)
    totals[::1999] += 20_000
    sketch.update(np.arange(len(totals)), totals)
    top = sketch.top(5, refine=False)
    assert len(top) == 5
    assert all(item.estimate != totals[item.key] for item in top)
    assert all(item.lower <= totals[item.key] <= item.upper for item in top)


def test_a_short_list_is_the_head_of_a_long_one_when_many_keys_nearly_tie():
    rng = np.random.default_rng(1)
    totals = rng.integers(1, 20, 300_000)
    totals[:500] = rng.integers(2000, 2100, 500)
    sketch = Sketch()
    sketch.update(rng.integers(0, 2**63, len(totals)), totals)
    assert sketch.top(10) == sketch.top(500)[:10]


def test_what_changed_is_exact_under_a_large_common_background():
    rng = np.random.default_rng(0)
    old = Sketch()
    old.update(rng.integers(0, 2**64, 100_000, dtype=np.uint64), 1000)
    new = old.copy()
    new.update([1, 2], [3, -2])
    assert [(i.key, i.lower, i.upper) for i in (new - old).top()] == [(1, 3, 3), (2, -2, -2)]


def test_a_flat_stream_gives_a_warning_and_no_padding():
    sketch = Sketch(memory="1MiB")
    sketch.update(np.random.default_rng(0).integers(0, 2**64, 200_000, dtype=np.uint64))
    sketch.update(42, 5000)
    top = sketch.top()
    assert [item.key for item in top] == [42]
    assert "Only 1 of the top 10" in top.warning
    assert "more memory" in top.warning
    assert sketch.top(1).warning is None
    assert "too flat" in sketch.top(refine=False).warning


@pytest.mark.parametrize("key_type", ["ipv6", "uuid"])
def test_wide_keys_are_spelled_out_from_noisy_counters(key_type):
    rng = np.random.default_rng(0)
    form = "2001:db8:{}:{}:{}:{}:{}:{}" if key_type == "ipv6" else "{}{}-{}-4000-8000-{}{}{}"
    parts = rng.integers(0x1000, 0x10000, (20_000, 6)).tolist()
    keys = [form.format(*(f"{part:x}" for part in row)) for row in parts]
    sketch = Sketch(key_type=key_type)
    sketch.update(keys)
    sketch.update(keys[:3], [3000, -2000, 1000])
    assert [item.key for item in sketch.top()] == keys[:3]
