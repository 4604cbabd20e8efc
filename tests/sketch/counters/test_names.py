"""The table of names: bounded, never wrong, and holding the keys that matter."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch import Sketch
from sketch.core import engine_of
from sketch.counters import ingest
from sketch.counters.array import Counters
from sketch.counters.names import NameTable
from sketch.kernels.compiler import frozen
from sketch.kernels.fingerprint import fingerprints
from sketch.kernels.locate import Locator
from sketch.kernels.weigh import weigh
from sketch.settings import Settings
from sketch.updates.batch import Batch


def texts(prefix: str, count: int, width: int = 0) -> pa.Array:
    numbers = pc.utf8_lpad(pa.array(np.arange(count)).cast(pa.string()), width, "0")
    return pc.binary_join_element_wise(prefix, numbers, "")


def listed(sketch: Sketch, limit: int) -> set[str | None]:
    return {item.key for item in sketch.top(limit)}


def reloaded(sketch: Sketch) -> Sketch:
    return Sketch.from_bytes(sketch.to_bytes())


class Named:
    """Counters and their names, as a sketch holds them."""

    def __init__(self, **settings) -> None:
        self.settings = Settings(key_type="text", **settings)
        self.counters, self.table = Counters(self.settings), NameTable(self.settings)

    def update(self, keys, deltas=1) -> None:
        ingest.apply(self.counters, Batch.encode(self.settings, keys, deltas), self.table)

    def lookup(self, keys: list[str]) -> list[str | None]:
        return self.table.lookup(fingerprints(pa.array(keys, pa.string()), 0)[:, 0])

    def kept(self) -> list[str]:
        return self.table.kept(self.counters)[0].to_pylist()


@given(
    st.lists(st.lists(st.tuples(st.text(max_size=40), st.integers(-5, 5)), min_size=1), max_size=6),
    st.sampled_from([0, 23, 24, 60, 300, 2000]),
)
def test_names_are_right_and_within_the_budget(batches, budget):
    named = Named(k=1, name_memory=budget)
    sent = list({key for batch in batches for key, _ in batch})
    for batch in batches:
        named.update(*map(list, zip(*batch, strict=True)))
        found = named.lookup(sent)
        assert all(name in (key, None) for key, name in zip(sent, found, strict=True))
        assert sum(len(name.encode()) + 24 for name in found if name is not None) <= 2 * budget
        assert sum(len(name.encode()) + 24 for name in named.kept()) <= budget


def test_default_budget_holds_65536_names_of_40_bytes():
    named, keys = Named(), texts("", 65_536, 40)
    named.update(pa.concat_arrays([keys, keys]))
    assert sorted(named.kept()) == keys.to_pylist()
    named.update("x" * 40)
    assert len(named.kept()) == 65_536


@pytest.mark.parametrize(
    ("k", "memory", "batch"), [(10, None, 1000), (10, None, 10**6), (100, "4MiB", 50_000)]
)
def test_new_top_is_named_once_the_1000_heaviest_of_a_million_are_deleted(k, memory, batch):
    keys, order = texts("/page/", 10**6), np.random.default_rng(0).permutation(10**6)
    weights = np.ones(10**6, np.int64)
    weights[:1000], weights[1000:1010], weights[1010:3000] = 10**7, 10**5, 20
    sketch = Sketch(k, key_type="text", memory=memory)
    for start in range(0, 10**6, batch):
        part = order[start : start + batch]
        sketch.update(keys.take(part), weights[part])
    sketch = reloaded(sketch)
    sketch.update(texts("/later/", 300_000))
    sketch.update(keys[:1000], -weights[:1000])
    assert listed(sketch, 10) == set(keys[1000:1010].to_pylist())
    assert None not in engine_of(sketch)._names.lookup(fingerprints(keys[1010:3000], 0)[:, 0])


def test_new_top_of_a_zipf_stream_of_unit_updates_is_named():
    weights = np.maximum(200_000 / np.arange(1, 10**6 + 1), 1).astype(np.int64)
    stream = np.random.default_rng(1).permutation(np.repeat(np.arange(10**6), weights))
    keys, named = texts("user-", 10**6), Named(k=100, memory=2**22)
    for start in range(0, len(stream), 100_000):
        named.update(keys.take(stream[start : start + 100_000]))
    named.update(keys[:1000], -weights[:1000])
    expected = set(keys[1000:1100].to_pylist())
    assert expected <= set(named.kept())


@pytest.mark.parametrize("filler", [100, 5000])
def test_key_that_grows_one_unit_at_a_time_gets_into_a_full_table(filler):
    named = Named(name_memory=3000)
    named.update(texts("old-", 400), 5)
    for step in range(150):
        named.update(pa.concat_arrays([pa.array(["slow"]), texts(f"{step}-", filler)]))
    assert "slow" in named.kept()


@pytest.mark.parametrize("count", [1, 5000])
@pytest.mark.parametrize("together", [False, True])
def test_light_keys_are_named_after_everything_is_deleted(count, together):
    named, heavy = Named(k=100, memory=2**22, name_memory=2**19), texts("heavy-", 60_000)
    light = texts("light-", count)
    named.update(heavy, 10**6)
    if together:
        named.update(pa.concat_arrays([light, heavy]), [1] * count + [-(10**6)] * len(heavy))
    else:
        named.update(heavy, -(10**6))
        named.update(light)
    assert set(light.to_pylist()) <= set(named.kept())


def test_snapshot_of_a_cancelled_stream_holds_no_names():
    named, keys = Named(), texts("gone-", 5000)
    named.update(keys, 3)
    named.update(keys, -3)
    assert named.kept() == []


@pytest.mark.parametrize("sign", [1, -1])
def test_heavy_names_of_both_sides_survive_a_merge_or_subtraction(sign):
    sides = [Sketch(key_type="text", name_memory=20_000) for _ in range(2)]
    for name, side in zip("ab", sides, strict=True):
        side.update(texts(f"{name}-light-", 20_000))
        side.update(texts(f"{name}-heavy-", 5), 5000)
    merged = reloaded(sides[0])
    engine_of(merged).add(engine_of(reloaded(sides[1])), sign)
    assert listed(reloaded(merged), 10) == {f"{name}-heavy-{i}" for name in "ab" for i in range(5)}


def test_huge_names_neither_enter_nor_flush_the_table():
    named, keys = Named(name_memory=80_000), texts("usual-", 2000)
    named.update(keys)
    named.update(["x" * 10**6, "y" * 10_001, "z" * 10_000], 10**9)
    assert sorted(named.kept()) == [*sorted(keys.to_pylist()), "z" * 10_000]


def test_allocation_stays_bounded_as_names_change_length():
    named = Named(k=1, name_memory=2**16)
    for step, width in enumerate([0, 900, 5, 0, 300, 40] * 3):
        named.update(texts(f"{step}", 3000, width), step + 1)
        assert named.table.nbytes <= 4.2 * 2**16


def test_copy_is_independent():
    original = Sketch(key_type="text")
    original.update("a")
    before, twin = original.to_bytes(), original.copy()
    twin.update(["a", "b"], 5)
    assert (original.to_bytes(), listed(twin, 2)) == (before, {"a", "b"})


def test_snapshot_does_not_depend_on_order_while_all_names_fit():
    keys, forward, backward = texts("k", 3000), Sketch(key_type="text"), Sketch(key_type="text")
    forward.update(keys)
    for start in range(2900, -1, -100):
        backward.update(keys[start : start + 100])
    assert forward.to_bytes() == backward.to_bytes()


@pytest.mark.parametrize("blocks", [1, 3, 9])
def test_weights_are_the_median_reading_and_a_credible_tally(blocks):
    rng = np.random.default_rng(blocks)
    counters, centres = rng.integers(-999, 999, (blocks, 101)), rng.integers(-50, 50, blocks)
    keys, tallies = rng.integers(0, 2**40, (1500, 1), np.uint64), rng.integers(-5000, 5000, 1500)
    rows = Locator(101).rows(keys, rng.integers(0, 101, (blocks, 7)))
    readings = np.take_along_axis(counters, rows[:, :1500], 1) - centres[:, None]
    credible = abs(tallies) <= 2 * abs(readings).max(0)
    expected = np.median(readings, 0), tallies * credible
    weights = weigh(rows, frozen(counters), frozen(centres), frozen(tallies))
    assert np.array_equal(weights, np.abs(expected))
