"""Every fast path gives the counters of the plain one, on both sides of each threshold."""

import subprocess
import sys
import threading
import tracemalloc
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch import Sketch, UpdateError
from sketch.counters import adder, ingest
from sketch.counters.array import Counters
from sketch.kernels import coalesce, stage
from sketch.kernels.combine import combine
from sketch.kernels.locate import Locator
from sketch.matrices.primes import digit_count, prime_from
from sketch.settings import Settings
from sketch.updates.batch import Batch

SMALL = Settings(k=1)
SHAPES = {
    "64-bit": SMALL,
    "128-bit": Settings(k=1, key_type="uuid"),
    "32-bit": Settings(k=2, key_type="ipv4"),
    "20-bit": Settings(k=2, universe=10**6),
    "41-bit": Settings(k=1, universe=2**40 + 1),
    "one key": Settings(k=1, universe=1),
    "five keys": Settings(k=1, universe=5),
    "hybrid": Settings(k=1, scheme="hybrid"),
    "hybrid 128-bit": Settings(k=1, scheme="hybrid", key_type="ipv6"),
    "scan": Settings(k=1, scheme="scan", universe=1000),
    "deterministic": Settings(k=1, scheme="deterministic"),
}
DELTAS = {
    "one": lambda rng, n: np.broadcast_to(np.int64(1), n),
    "constant": lambda rng, n: np.broadcast_to(np.int64(-(10**15)), n),
    "signs": lambda rng, n: rng.integers(-1, 2, n),
    "hundreds": lambda rng, n: rng.integers(-300, 900, n),
    "millions": lambda rng, n: rng.integers(-(10**8), 10**6, n),
    "wrapping": lambda rng, n: rng.integers(-(2**63), 2**63, n),
    "every size": lambda rng, n: rng.integers(-(2**63), 2**63, n) >> rng.integers(0, 64, n),
    "rare edges": lambda rng, n: np.where(rng.random(n) < 0.04, rng.choice(EDGES, n), 1),
}
THRESHOLDS = [1, ingest.VECTORS_FROM, 33, ingest.COALESCE_FROM, 6000]
COUNTS = [count - step for count in THRESHOLDS for step in (0, 1)]
EDGES = [sign * 2**bits + step for bits in (7, 15, 31, 32) for sign in (1, -1) for step in (-1, 0)]
EDGES += [-(2**63), 2**63 - 1]


def draw_keys(rng, settings: Settings, count: int, distinct: int):
    last = min(settings.columns, 2**64) - 1
    pool = rng.integers(0, last, (distinct, settings.words), np.uint64, endpoint=True)
    pool[0], pool[-1] = 0, last
    if settings.words == 2:
        pool[::3, 0] = 0  # Keys that differ in their high word alone.
    return pool[rng.integers(0, distinct, count)]


def assert_fast_equals_plain(settings: Settings, keys, deltas, threads=1) -> None:
    fast, plain = Counters(settings), Counters(settings)
    ingest.apply(fast, Batch(keys, deltas), None, threads=threads)
    plain.scatter(keys, deltas)
    assert np.array_equal(fast.values, plain.values)


@pytest.mark.parametrize("shape", SHAPES)
@given(
    count=st.sampled_from(COUNTS),
    distinct=st.sampled_from([1, 3, 300, 50_000]),
    deltas=st.sampled_from(list(DELTAS)),
    seed=st.integers(0, 2**32),
)
def test_fast_paths_equal_the_plain_one(shape, count, distinct, deltas, seed):
    rng, settings = np.random.default_rng(seed), SHAPES[shape]
    keys = draw_keys(rng, settings, count, distinct)
    assert_fast_equals_plain(settings, keys, DELTAS[deltas](rng, count))


@pytest.mark.parametrize("shape", ["64-bit", "128-bit", "20-bit", "41-bit"])
@pytest.mark.parametrize(
    ("deltas", "kind"),
    [("rare edges", np.int8), ("hundreds", np.int16), ("millions", np.int32), ("wrapping", None)],
)
def test_each_stage_is_exact_over_several_spills(shape, deltas, kind):
    rng, settings = np.random.default_rng(1), SHAPES[shape]
    keys, deltas = draw_keys(rng, settings, 60_000, 10**6), DELTAS[deltas](rng, 60_000)
    chosen = stage.Stage.suited_to(deltas, Counters(settings).matrices.estimation.prime)
    assert (chosen and chosen.tests.dtype) == kind
    assert kind is None or chosen.span < len(keys)
    assert_fast_equals_plain(settings, keys, deltas)


@pytest.mark.parametrize("delta", [1, -1, 1000, -(10**8)])
def test_row_that_fills_its_stage_stays_exact(delta):
    # Multiples of P share their row where the block's point is 0, and these share their high bits.
    settings = SHAPES["deterministic"]
    prime = Counters(settings).matrices.estimation.prime
    keys = (np.uint64((2**64 - 1) // prime) - np.arange(5000, dtype=np.uint64)) * np.uint64(prime)
    assert_fast_equals_plain(settings, keys[:, None], np.full(len(keys), delta))


@pytest.mark.parametrize("shape", ["64-bit", "128-bit"])
def test_long_batch_that_turns_from_repeats_to_new_keys_and_back(shape):
    rng, settings = np.random.default_rng(2), SHAPES[shape]
    phases = [(70_000, 50), (3 * coalesce.PIECE, 10**6), (4 * coalesce.PIECE + 1, 150_000)]
    keys = np.concatenate([draw_keys(rng, settings, *phase) for phase in phases])
    assert_fast_equals_plain(settings, keys, DELTAS["hundreds"](rng, len(keys)))


@pytest.mark.parametrize("located", [100, 501, 2 * 501, 5 * 501, 7 * 501])
def test_blocks_may_be_swept_in_any_groups(monkeypatch, located):
    monkeypatch.setattr(adder, "MAX_LOCATED", located)
    rng = np.random.default_rng(3)
    assert_fast_equals_plain(SMALL, draw_keys(rng, SMALL, 500, 500), rng.integers(-9, 9, 500))


def test_large_prime_is_exact():
    rng, settings = np.random.default_rng(4), Settings(k=100, memory=48 * 2**20)
    prime = Counters(settings).matrices.estimation.prime
    assert digit_count(2**64, prime) * prime**2 > 2**31
    keys = draw_keys(rng, settings, 3 * prime, 10**6)
    assert_fast_equals_plain(settings, keys, rng.integers(-2, 5, len(keys)))


def test_strided_and_read_only_columns_are_read_correctly():
    rng = np.random.default_rng(5)
    keys, deltas = draw_keys(rng, SMALL, 4000, 900)[::-2], rng.integers(-9, 9, 6000)[::3]
    keys.setflags(write=False)
    assert_fast_equals_plain(SMALL, keys, deltas)


# On either side of the int32 form's limits, and the largest that 2 GiB of counters allow.
@pytest.mark.parametrize(
    ("near", "bits"),
    [
        *[(near, bits) for near in (2, 3, 251, 2503, 14_000, 15_400) for bits in (64, 128)],
        *[(20_700, 64), (20_750, 64), (32_749, 29), (32_768, 29), (32_768, 15)],
        *[(65_521, 64), (65_537, 64)],
        *[(2**22, 64), (2**21, 128), (2**28 // 25, 47), (2**28, 28)],
    ],
)
def test_rows_equal_big_integer_arithmetic(near, bits):
    rng, prime = np.random.default_rng(6), prime_from(near)
    count = digit_count(2**bits, prime)
    edges = [0, 2**bits - 1, *(prime**d - step for d in range(count) for step in (0, 1))]
    numbers = edges + [int.from_bytes(rng.bytes(16)) % 2**bits for _ in range(60)]
    words = [[n % 2**64, n >> 64][: 1 + (bits > 64)] for n in numbers]
    powers = [[prime - 1] * count, *rng.integers(0, prime, (4, count)).tolist()]
    powers = [[1, *row[1:]] for row in powers]
    rows = Locator(prime).rows(np.array(words, np.uint64), np.array(powers))
    digits = [[n // prime**d % prime for d in range(count)] for n in numbers]
    expected = [[sum(map(int.__mul__, key, row)) % prime for key in digits] for row in powers]
    assert rows[:, : len(numbers)].tolist() == expected


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2), st.integers(-9, 9))), st.booleans())
def test_combining_gives_each_key_once_in_order_of_appearance(updates, wide):
    keys = [(low, high) if wide else (low,) for low, high, _ in updates]
    deltas = [delta for *_, delta in updates]
    totals = Counter()
    for key, delta in zip(keys, deltas, strict=True):
        totals[key] += delta
    sums = combine(np.array(keys, np.uint64).reshape(-1, 1 + wide), np.array(deltas, np.int64))
    assert list(map(tuple, sums.keys.tolist())) == list(totals)
    assert sums.deltas.tolist() == list(totals.values())
    assert sums.places.tolist() == [keys.index(key) for key in totals]


@pytest.mark.parametrize("distinct", [1, 1000, 150_000, 10**6])
def test_coalesced_keys_point_at_themselves(distinct):
    keys = draw_keys(np.random.default_rng(7), SMALL, 600_000, distinct)
    keys[0] = 1
    pieces = list(coalesce.coalesce(keys, np.ones(len(keys), np.int64), placed=True))
    assert all(np.array_equal(keys[piece.places], piece.keys) for piece in pieces)
    assert sum(piece.deltas.sum() for piece in pieces) == len(keys)


@pytest.mark.parametrize(("count", "allowed"), [(1, 2**14), (6_000_000, 32 * 2**20)])
def test_scratch_memory_is_bounded(count, allowed):
    sketch, keys = Sketch(k=100, memory="4MiB"), np.arange(count, dtype=np.uint64)
    sketch.update(keys[:100_000])
    tracemalloc.start()
    sketch.update(keys, threads=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < allowed


def test_threads_on_their_own_sketches_share_nothing():
    keys = draw_keys(np.random.default_rng(8), SMALL, 1_200_000, 10**5)[:, 0]
    whole, shards = Sketch(k=1), [Sketch(k=1) for _ in range(4)]
    whole.update(keys)
    spans = pairwise(range(0, len(keys) + 1, 300_000))
    threads = [
        threading.Thread(target=shard.update, args=(keys[start:end],))
        for shard, (start, end) in zip(shards, spans, strict=True)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sum(shards[1:], shards[0]) == whole


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("deltas", ["signs", "every size"])
def test_threads_on_one_sketch_give_the_plain_counters(monkeypatch, shape, deltas):
    monkeypatch.setattr(ingest, "SHARE", 1000)
    rng, settings = np.random.default_rng(9), SHAPES[shape]
    keys = draw_keys(rng, settings, 30_001, 10**5)
    assert_fast_equals_plain(settings, keys, DELTAS[deltas](rng, len(keys)), threads=4)


def test_every_thread_keeps_its_names(monkeypatch):
    monkeypatch.setattr(ingest, "SHARE", 1000)
    sketch = Sketch(k=2, key_type="text")
    sketch.update(["first"] * 1500 + ["second"] * 1000 + ["third"] * 500, threads=3)
    assert [item.key for item in sketch.top()] == ["first", "second", "third"]
    with pytest.raises(UpdateError, match="threads is 0"):
        sketch.update("first", threads=0)


def test_large_update_needs_no_thread_once_none_can_start():
    program = """
import atexit, numpy, sketch
held = sketch.Sketch(k=1)
atexit.register(lambda: print(held.estimate(0)[0].estimate))
atexit.register(held.update, numpy.zeros(2**20, int), threads=2)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == f"{2**20}\n"
