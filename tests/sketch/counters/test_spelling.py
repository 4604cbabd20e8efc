"""`spell_bytes`. With no room for a table of names, every name here comes from the sums."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketch import (
    CounterOverflowError,
    MismatchError,
    SettingsError,
    Sketch,
    SnapshotError,
    UpdateError,
    WindowedSketch,
)
from sketch.core import engine_of
from sketch.kernels import residues
from sketch.kernels.residues import PRIME
from sketch.settings import Settings
from sketch.updates.batch import Batch

SPELLED = {"key_type": "text", "name_memory": 0, "spell_bytes": 64}


def sketch_of(totals, **others):
    sketch = Sketch(**SPELLED | others)
    sketch.update(totals.keys(), totals.values())
    return sketch


def listed(sketch, **query):
    return {item.key: item.estimate for item in sketch.top(10**6, **query)}


def test_arithmetic_is_that_of_python_integers():
    edges = [0, 1, 2**32 - 1, 2**32, 2**63, PRIME - 2**32, PRIME - 1, 0x9E3779B97F4A7C15]
    pairs = [(x, y) for x in edges for y in edges]
    for factor in edges:
        ours, theirs = np.array(pairs, np.uint64).T.copy()
        residues.add_multiple(ours, theirs, np.uint64(factor))
        assert ours.tolist() == [(x + factor * y) % PRIME for x, y in pairs]


@pytest.mark.parametrize(
    "shape", [{}, {"memory": "1MiB"}, {"scheme": "hybrid"}, {"scheme": "deterministic", "k": 2}]
)
def test_survivors_of_a_mass_deletion_are_named(shape):
    keys = [f"session/{number}" for number in range(10_000)]
    opened = sketch_of(dict.fromkeys(keys, 1), **shape)
    closed = sketch_of(dict.fromkeys(keys[100:], 1), **shape)

    left = Sketch.from_bytes(opened.to_bytes()) - closed

    assert listed(left) == dict.fromkeys(keys[:100], 1)
    assert {item.key for item in left.top(refine=False)} & set(keys[:100])
    assert left.top().advice is None


@settings(max_examples=25)
@given(
    st.dictionaries(
        st.text(max_size=20) | st.text("\0\U0010ffff", max_size=9),
        st.integers(-(2**58), 2**58).filter(bool),
        max_size=20,
    ),
    st.integers(1, 80),
)
def test_exactly_the_names_that_fit_are_spelled(totals, spell_bytes):
    top = sketch_of(totals, k=1, spell_bytes=spell_bytes).top(99)

    fitting = {key: total for key, total in totals.items() if len(key.encode()) <= spell_bytes}
    assert {item.key: item.estimate for item in top if item.key is not None} == fitting
    assert len(top) == len(totals)
    assert (top.advice is None) == (fitting == totals)


def test_crowded_rows_with_long_names_and_totals_that_cancel_are_taken_apart():
    count = Sketch(**SPELLED, memory="256KiB").plan.prime * 2
    totals = {f"{n}".ljust(64 + n % 3 // 2, "x"): (-1) ** n for n in range(count)}

    top = sketch_of(totals, memory="256KiB").top(count)

    assert top.complete
    short = {key: total for key, total in totals.items() if len(key) == 64}
    assert {item.key: item.estimate for item in top if item.key} == short
    assert "longer than 64 bytes" in top.advice


def test_names_that_the_table_has_leave_room_to_spell_the_rest():
    shape = {"k": 100, "memory": "512KiB"}
    totals = {f"account {n}": int(1.02**n) for n in range(1400)}  # More keys than the sums' rows.
    bare = sketch_of(totals, **shape).top(2000)
    assert bare.complete
    assert {item.key for item in bare} - set(totals) == {None}
    assert "too many to spell" in bare.advice

    assert listed(sketch_of(totals, **shape, name_memory=20_000)) == totals


@pytest.mark.parametrize("total", [2**61 - 1, 2**62, 2**32 - 1, 2**63 - 1, 1 - 2**63])
def test_no_total_is_too_awkward_to_divide_by(total):
    assert listed(Sketch.from_bytes(sketch_of({"tea": total}).to_bytes())) == {"tea": total}


def test_batch_whose_sum_wraps_is_spelled_by_its_true_sum():
    sketch = sketch_of({"tea": 1 - 2**63})
    sketch.update(["tea"] * 1000, 2**63 // 1000 + 2**40)
    assert listed(sketch) == {"tea": 1 - 2**63 + 1000 * (2**63 // 1000 + 2**40)}


def test_refused_change_leaves_the_sums_alone():
    sketch = sketch_of({"tea": 2**62})
    with pytest.raises(CounterOverflowError):
        sketch.update(["jam", "tea"], 2**62)
    with pytest.raises(CounterOverflowError):
        sketch += sketch
    assert listed(sketch) == {"tea": 2**62}


def test_fingerprints_without_names_are_refused():
    sketch = Sketch(**SPELLED)
    named = Batch.encode(sketch.settings, ["tea"])
    bare = Batch(named.keys, named.deltas)
    with pytest.raises(UpdateError, match="spell_bytes"):
        engine_of(sketch).apply(bare)
    with pytest.raises(SnapshotError, match="spell_bytes"):
        Batch.from_bytes(sketch.settings, bare.to_bytes())


def test_damaged_sums_give_no_name_rather_than_a_wrong_one():
    sketch, other = sketch_of({"tea": 2}), sketch_of({"tea": 2, "jam": 1})
    engine_of(sketch)._spelling.sums[:] = engine_of(other)._spelling.sums + np.uint64(2)
    assert listed(sketch) == {None: 2}


def test_inexact_answer_says_why_it_cannot_spell():
    top = sketch_of({f"{n}": 1 for n in range(20_000)} | {"heavy": 10**6}, k=1).top(1)
    assert top[0].key is None
    assert "only when the answer is exact" in top.advice


def test_ranges_changes_and_half_lives_of_busy_panes_are_named():
    keys = [f"account {number}" for number in range(5000)]
    window = WindowedSketch("1h", 4, "event", k=1, **SPELLED)
    window.update(keys, 1, "2024-05-17T10:00")
    window.update(keys[1:], -1, "2024-05-17T11:00")
    assert listed(window) == {keys[0]: 1}
    window.update(keys, 2, "2024-05-17T12:00")
    window.update(keys[:-1], 2, "2024-05-17T13:00")
    assert [(item.key, item.estimate) for item in window.changes(last="1h")] == [(keys[-1], -2)]
    window.update(keys[:-1], -3, "2024-05-17T13:00")
    assert listed(window, last="2h", half_life="1h") == {keys[-1]: 1.0}


@pytest.mark.parametrize(
    "shape", [{"k": 1}, {"k": 100}, {"scheme": "hybrid"}, {"scheme": "deterministic"}]
)
def test_64_bytes_add_at_most_a_fifth(shape):
    plain, spelled = Sketch(key_type="text", **shape), Sketch(**SPELLED, **shape)
    added = engine_of(spelled).footprint - engine_of(plain).footprint
    assert spelled.nbytes - plain.nbytes == added > 0
    assert spelled.nbytes <= 1.2 * plain.nbytes


@pytest.mark.parametrize("budget", [2**18, 10**6, 2**22, 2**26])
def test_memory_budget_includes_the_sums(budget):
    assert 0.95 * budget < Sketch(**SPELLED, k=20, memory=budget).nbytes <= budget


def test_setting_is_checked_and_must_agree():
    for bad in {"key_type": "integer"}, {"spell_bytes": -1}, {"spell_bytes": 1025}:
        with pytest.raises(SettingsError, match="spell_bytes"):
            Settings(**SPELLED | bad)
    with pytest.raises(MismatchError, match="spell_bytes"):
        sketch_of({}) - sketch_of({}, spell_bytes=0)
    assert "spell_bytes=64" in repr(sketch_of({}))
