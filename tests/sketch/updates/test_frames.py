"""Several columns as one key, and updates that have nulls."""

from datetime import UTC, date, datetime
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sketch import Sketch, UpdateError, WindowedSketch

FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
COLUMNS = {
    "pandas": pd.Series,
    "pandas, nullable": lambda values: pd.Series(values).convert_dtypes(),
    "pandas, categories": lambda values: pd.Series(values, dtype="category"),
    "pandas, objects": lambda values: pd.Series(values).convert_dtypes().astype(object),
    "polars": pl.Series,
    "arrow": pa.array,
    "masked": lambda values: np.ma.array(
        [values[0] if value is None else value for value in values],
        mask=[value is None for value in values],
    ),
    "list": list,
    "iterator": iter,
}


def totals(answer):
    return {item.key: item.estimate for item in answer}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_columns_of_a_frame_are_one_key(frame):
    sketch = Sketch(key_type="text")
    keys = frame({"shop": ["a\tb", "a", "a", "c\\"], "item": ["c", "b\tc", "b\tc", ""]})
    sketch.update(keys, [5, 3, -1, 7])
    assert totals(sketch.top()) == {"a\\tb\tc": 5, "a\tb\\tc": 2, "c\\\\\t": 7}
    assert [item.estimate for item in sketch.estimate(keys)] == [5, 2, 2, 7]


@pytest.mark.parametrize(
    ("part", "text"),
    [
        (pd.Series([12_345_678_901.0]), "12345678901"),
        (pd.Series([2**64 - 1]), "18446744073709551615"),
        (pd.Series([True]), "true"),
        (pd.Series([date(2024, 5, 17)]), "2024-05-17"),
        (pd.Series([datetime(2024, 5, 17, 9, tzinfo=UTC)]), "2024-05-17T09:00:00Z"),
        (pd.Series([UUID(int=7)]), str(UUID(int=7))),
        (pd.Series(["tea"], dtype="category"), "tea"),
        (pl.Series(["tea"], dtype=pl.Categorical), "tea"),
    ],
)
def test_part_of_any_type_is_text_in_a_key_as_in_a_record(part, text):
    frame = (pl if isinstance(part, pl.Series) else pd).DataFrame({"a": ["x"], "b": part})
    plain, with_fields = Sketch(key_type="text"), Sketch(fields=["a", "b"])
    for sketch in plain, with_fields:
        sketch.update(frame)
    assert (plain.top()[0].key, with_fields.top(field="b")[0].key) == (f"x\t{text}", text)


def test_frame_of_one_column_is_that_column_and_a_frame_may_be_the_groups():
    frame = pd.DataFrame({"item": [7, 7], "region": ["n", "s"], "shop": [1, 2]})
    sketch = Sketch(grouped=True)
    sketch.update(frame[["item"]], [5, 3], groups=frame[["region", "shop"]])
    assert {group: totals(top) for group, top in sketch.groups().items()} == {
        "n\t1": {7: 5},
        "s\t2": {7: 3},
    }


def test_list_of_dicts_is_records():
    ours, theirs = Sketch(fields=["a", "b"]), Sketch(fields=["a", "b"])
    ours.update([{"a": 1, "b": "x", "c": []}, {"a": "two"}], [5, 3])
    theirs.update({"a": ["1", "two"], "b": ["x", ""]}, [5, 3])
    assert ours == theirs
    with pytest.raises(UpdateError, match='no column "b"'):
        ours.update([{"a": 1}])


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_null_in_one_part_is_refused_unless_it_is_to_be_skipped(frame):
    sketch, keys = Sketch(key_type="text"), frame({"a": ["x", None, "z"], "b": [1, 2, None]})
    with pytest.raises(UpdateError, match="skip_nulls=True") as refusal:
        sketch.update(keys)
    assert (refusal.value.positions.tolist(), sketch.top()) == ([1, 2], [])
    assert sketch.update(keys, [5, 3, 1], skip_nulls=True) == 2
    assert totals(sketch.top()) == {"x\t1": 5}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_update_with_a_null_in_any_column_is_skipped_and_counted(column):
    sketch = Sketch(key_type="text", grouped=True)
    keys, deltas, groups = ["a", None, "c", "d", "e"], [1, 2, None, 4, 5], [7, 7, 7, None, 7]
    assert sketch.update(column(keys), column(deltas), groups=column(groups), skip_nulls=True) == 3
    assert totals(sketch.top(group="7")) == totals(sketch.top()) == {"a": 1, "e": 5}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_gap_in_a_column_of_numbers_is_refused_as_a_null(column):
    for update in [(column([1, None]), 1), ([1, 2], column([5, None]))]:
        with pytest.raises(UpdateError, match=r"position 1: .* skip_nulls=True"):
            Sketch().update(*update)


@pytest.mark.parametrize("settings", [{"key_type": "text"}, {"fields": ["a", "b"]}])
@pytest.mark.parametrize(
    ("frame", "fix"),
    [
        (pl.LazyFrame({"a": [1], "b": [2]}), "collect it"),
        (pd.DataFrame([[1, 2, 3]], columns=["a", "b", "a"]), 'two columns called "a"'),
        (pa.table([[1], [2], [3]], names=["a", "b", "a"]), 'two columns called "a"'),
    ],
)
def test_frame_whose_columns_cannot_be_taken_is_refused_with_the_fix(frame, fix, settings):
    with pytest.raises(UpdateError, match=fix):
        Sketch(**settings).update(frame)


def test_single_values_may_be_null():
    sketch = Sketch()
    updates = [(None, 1), (1, None), ([1, 2], float("nan")), (1, 5), ([], None)]
    updates += [(pa.scalar(1), np.array(2)), ([1], pl.Series([float("nan")]))]
    assert [sketch.update(*update, skip_nulls=True) for update in updates] == [1, 1, 2, 0, 0, 0, 1]
    assert totals(sketch.top()) == {1: 7}


def test_skipping_nulls_skips_nothing_else_and_keeps_the_positions():
    sketch = Sketch()
    with pytest.raises(UpdateError, match=r'position 3: key "x"'):
        sketch.update([None, 1, None, "x"], skip_nulls=True)
    with pytest.raises(UpdateError, match="differ in length"):
        sketch.update([None, 1], [5], skip_nulls=True)
    assert sketch == Sketch()


def test_record_with_a_null_field_still_counts():
    sketch = Sketch(fields=["a", "b"])
    assert sketch.update({"a": [None, "x"], "b": ["y", "y"]}, [5, None], skip_nulls=True) == 1
    assert totals(sketch.top(field="a")) == {"": 5}


def test_window_counts_the_skipped_with_the_late():
    window = WindowedSketch("1d", 2, "event", key_type="text")
    times = pd.to_datetime(pd.Series(["2024-05-17", None, "2020-01-01", "2024-05-17"]))
    keys = pd.DataFrame({"a": ["x", "x", "x", None], "b": 1})
    assert window.update(keys, 5, times, skip_nulls=True) == 3
    assert totals(window.top()) == {"x\t1": 5}
